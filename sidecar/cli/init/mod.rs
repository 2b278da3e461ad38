//! `pando init`

mod helm;
mod join;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use pando::plan::Plan;
use pando::plan::region::{Address, Region};
use pando::protocol::reconfig::catalog::Member;
use pando::storage::directory::FIRST_START;
use pando::transport::tls::identity::{Identity, Role};
use serde::Serialize;
use serde_json::json;
use toml::Table;

use super::deployment::{self, ADMIN_CONFIG, Deployment, shard_name};
use super::terminal::{print, table};
use super::{describe, load_rtt};
use join::Existing;

#[derive(clap::Args)]
pub struct Args {
    /// The plan file
    #[arg(long, value_name = "FILE")]
    plan: PathBuf,
    /// Where to write the deployment's files
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Add the nodes that the plan needs to the deployment that is already in DIR
    #[arg(long, conflicts_with = "emulate_wan")]
    join: bool,
    /// The first loopback port; each node takes two [default: 7000, or past those in use]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    base_port: Option<u16>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    shard: Option<u8>,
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

    let existing = args.join.then(|| Existing::load(&out)).transpose()?;

    let sites = plan
        .sites()
        .iter()
        .flat_map(|region| plan.shards().map(move |it| (Role::Site, region, it)));
    let name = |&(role, region, shard): &(Role, &Region, u8)| {
        format!("{role}-{}", shard_name(region, shard))
    };
    // A release's `helm test` needs a sidecar, even where no app does.
    let clients = if args.helm { plan.regions() } else { plan.front_ends().cloned().collect() };
    let mut members: Vec<_> =
        sites.chain(clients.iter().map(|region| (Role::Sidecar, region, 0))).collect();
    members.retain(|member| existing.as_ref().is_none_or(|it| !it.has_node(&name(member))));
    let base_port =
        args.base_port.or(existing.as_ref().and_then(|it| it.free_port)).unwrap_or(7000);
    ensure!(
        usize::from(base_port) + 2 * members.len() <= 1 << 16,
        "{} nodes need {} ports; choose a lower --base-port",
        members.len(),
        2 * members.len()
    );
    let port_of = |member: usize| base_port + 2 * member as u16;
    let mut addresses = existing.as_ref().map(|it| it.addresses.clone()).unwrap_or_default();
    addresses.extend(plan.file().addresses.clone());
    for (member, (_, region, _)) in members.iter().enumerate().filter(|(_, it)| it.0 == Role::Site)
    {
        let loopback = Address { host: "127.0.0.1".into(), port: port_of(member) };
        addresses.entry((*region).clone()).or_insert(loopback);
    }

    let mut deployment = match &existing {
        Some(existing) => existing.extend(&plan, &addresses)?,
        None => Deployment::new(
            &format!("{:016x}", rand::random::<u64>()),
            &plan,
            &addresses,
            wan.as_ref(),
        )?,
    };
    let mut nodes = Vec::new();
    for (member, (role, region, shard)) in members.into_iter().enumerate() {
        let name = name(&(role, region, shard));
        let port = port_of(member);
        let metrics_port = port_of(member) + 1;
        let data_dir = (role == Role::Site).then(|| format!("data/{name}"));
        let section = match &data_dir {
            Some(data_dir) => {
                // A site that joins is enlisted by `pando apply`, and a chart's by `pando start`.
                if !args.join && !args.helm {
                    deployment.add_file(format!("{data_dir}/{FIRST_START}"), String::new());
                }
                let listen = listen_for(&addresses[region].of_shard(shard)?);
                let mut section =
                    deployment::table([("listen", listen), ("data_dir", data_dir.clone())]);
                section
                    .as_table_mut()
                    .filter(|_| shard > 0)
                    .map(|it| it.insert("shard".into(), shard.into()));
                section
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
            shard: (role == Role::Site && plan.file().shards > 1).then_some(shard),
            config: out.join(format!("{name}.toml")),
            redis_port: data_dir.is_none().then_some(port),
            data_dir: data_dir.map(|path| out.join(path)),
            metrics_port,
        });
    }
    let helm_directory = helm::directory(&out, args.join);
    if args.helm {
        helm::add_files(&mut deployment, &helm_directory, &plan)?;
    }
    let data_dirs: Vec<_> = nodes.iter().filter_map(|node| node.data_dir.clone()).collect();
    deployment.write_new(&out, &data_dirs)?;
    if let Some(existing) = existing.filter(|_| plan.file().addresses.is_empty()) {
        existing.record_addresses(&addresses)?;
    }

    let admin_config = out.join(ADMIN_CONFIG);
    let summary = json!({ "admin_config": admin_config, "nodes": nodes });
    print(args.json, &summary, || match args.helm {
        true => helm_instructions(args, &plan, &nodes, &out.join(helm_directory)),
        false => instructions(args, &plan, &nodes, &admin_config),
    })
}

fn helm_instructions(args: &Args, plan: &Plan, nodes: &[Node], directory: &Path) -> String {
    let new = nodes.iter().filter(|node| node.role == Role::Sidecar).map(|node| {
        let file = directory.join(format!("{}.install.yaml", node.region.slug()));
        format!("  helm install pando helm/pando -f {} -f values.yaml\n", file.display())
    });
    let installs = match String::from_iter(new) {
        none if none.is_empty() => {
            format!("Each region's values are in {}.\n", directory.display())
        }
        commands => format!("Run one of these in each new region's cluster:\n{commands}"),
    };
    let next = match args.join {
        true => "Then move to the plan with `pando apply`.".into(),
        false => format!(
            "{} gets the operator's pod, and starts the deployment once all sites answer.",
            helm::operators_region(plan)
        ),
    };
    format!("{}\n{installs}{next} docs/kubernetes.md has the rest.", describe(plan))
}

fn instructions(args: &Args, plan: &Plan, nodes: &[Node], admin_config: &Path) -> String {
    let rows = nodes.iter().map(|node| {
        vec![
            format!(
                "{} {}",
                node.role,
                Member { region: node.region.clone(), shard: node.shard.unwrap_or(0) }
            ),
            format!("pando serve --config {}", node.config.display()),
            node.redis_port.map_or("-".into(), |port| port.to_string()),
            node.metrics_port.to_string(),
        ]
    });
    let next =
        if args.join { format!("apply --plan {}", args.plan.display()) } else { "status".into() };
    format!(
        "{}\n{}\nStart the nodes in any order, then: pando {next} --config {}",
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
