//! `pando init`

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use pando::plan::{Address, Plan, Region};
use pando::storage::FIRST_START;
use pando::transport::{Identity, Role};
use serde::Serialize;
use serde_json::json;
use toml::Table;

use super::deployment::{self, ADMIN_CONFIG, Deployment};
use super::terminal::{print, table};
use super::{describe, helm, load_rtt, warn_of_unused_settings};

#[derive(clap::Args)]
pub struct Args {
    /// The plan file
    #[arg(long, value_name = "FILE")]
    plan: PathBuf,
    /// Where to write the deployment's files
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The first loopback port; each node takes two
    #[arg(long, value_name = "N", default_value_t = 7000, value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,
    /// Make each node delay its packets by the times in this round-trip table
    #[arg(long, value_name = "RTT_FILE")]
    emulate_wan: Option<PathBuf>,
    /// Also write each region's values and Secrets for the Helm chart
    #[arg(long)]
    helm: bool,
    /// Print the nodes as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Node {
    role: Role,
    region: Region,
    config: PathBuf,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_dir: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    redis_port: Option<u16>,
    metrics_port: u16,
}

pub fn run(args: &Args) -> Result<()> {
    let plan = Plan::load(&args.plan)?;
    let wan = args.emulate_wan.as_deref().map(|path| load_rtt(Some(path))).transpose()?;
    wan.as_ref().map(|table| table.require(&plan.regions())).transpose()?;
    let out = std::path::absolute(&args.out)?;
    ensure!(
        out.to_str().is_some(),
        "the path {} is not UTF-8; choose another --out",
        out.display()
    );

    let sites = plan.sites().iter().map(|region| (Role::Site, region));
    let members: Vec<_> =
        sites.chain(plan.front_ends().map(|region| (Role::Sidecar, region))).collect();
    ensure!(
        usize::from(args.base_port) + 2 * members.len() <= 1 << 16,
        "{} nodes need {} ports; choose a lower --base-port",
        members.len(),
        2 * members.len()
    );
    let port_of = |member: usize| args.base_port + 2 * member as u16;
    let addresses = plan.sites().iter().enumerate().map(|(member, site)| {
        let loopback = Address { host: "127.0.0.1".into(), port: port_of(member) };
        plan.file().addresses.get(site).cloned().unwrap_or(loopback)
    });
    let addresses: Vec<Address> = addresses.collect();

    let id = format!("{:016x}", rand::random::<u64>());
    let mut deployment = Deployment::new(&id, &plan, &addresses, wan.as_ref())?;
    let mut nodes = Vec::new();
    for (member, (role, region)) in members.into_iter().enumerate() {
        let name = format!("{role}-{}", region.slug());
        let (port, metrics_port) = (port_of(member), port_of(member) + 1);
        let data_dir = (role == Role::Site).then(|| format!("data/{name}"));
        let section = match &data_dir {
            Some(data_dir) => {
                deployment.add_file(format!("{data_dir}/{FIRST_START}"), String::new());
                deployment::table([
                    ("listen", listen_for(&addresses[member])),
                    ("data_dir", data_dir.clone()),
                ])
            }
            None => deployment::table([("listen", format!("127.0.0.1:{port}"))]),
        };
        let config = Table::from_iter([
            ("region".into(), region.as_str().into()),
            ("metrics_listen".into(), format!("127.0.0.1:{metrics_port}").into()),
            (role.to_string(), section),
        ]);
        deployment.add_config(&name, &identities(role, region), config)?;
        nodes.push(Node {
            role,
            region: region.clone(),
            config: out.join(format!("{name}.toml")),
            redis_port: data_dir.is_none().then_some(port),
            data_dir: data_dir.map(|path| out.join(path)),
            metrics_port,
        });
    }
    if args.helm {
        helm::add_files(&mut deployment, &id, &plan)?;
    }
    let data_dirs: Vec<_> = nodes.iter().filter_map(|node| node.data_dir.clone()).collect();
    deployment.write_new(&out, &data_dirs)?;
    warn_of_unused_settings(&plan);

    let admin_config = out.join(ADMIN_CONFIG);
    let summary = json!({ "admin_config": admin_config, "nodes": nodes });
    print(args.json, &summary, || match args.helm {
        true => format!(
            "{}\nEach region's values and Secrets are in {}; docs/kubernetes.md says how to install them.",
            describe(&plan),
            out.join(helm::DIRECTORY).display()
        ),
        false => instructions(&plan, &nodes, &admin_config),
    })
}

fn instructions(plan: &Plan, nodes: &[Node], admin_config: &Path) -> String {
    let rows = nodes.iter().map(|node| {
        vec![
            format!("{} {}", node.role, node.region),
            format!("pando serve --config {}", node.config.display()),
            node.redis_port.map_or("-".into(), |port| port.to_string()),
            node.metrics_port.to_string(),
        ]
    });
    format!(
        "{}\n{}\nStart the nodes in any order, then: pando status --config {}",
        describe(plan),
        table(2, &["NODE", "START IT WITH", "REDIS PORT", "METRICS PORT"], rows),
        admin_config.display()
    )
}

/// A site may serve its own region's clients too. A sidecar's certificate never lets it vote.
fn identities(role: Role, region: &Region) -> Vec<Identity> {
    let roles = [role].into_iter().chain((role == Role::Site).then_some(Role::Sidecar));
    roles.map(|role| Identity { role, region: region.clone() }).collect()
}

fn listen_for(Address { host, port }: &Address) -> String {
    match host.parse() {
        Ok(IpAddr::V4(ip)) if ip.is_loopback() => format!("{ip}:{port}"),
        Ok(IpAddr::V6(ip)) if ip.is_loopback() => format!("[{ip}]:{port}"),
        Ok(IpAddr::V6(_)) => format!("[::]:{port}"),
        _ if host == "localhost" => format!("127.0.0.1:{port}"),
        _ => format!("0.0.0.0:{port}"),
    }
}
