//! `pando dev`

use std::collections::BTreeMap;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pando::plan::Plan;
use pando::plan::file::PlanFile;
use pando::plan::latency::predict;
use pando::plan::region::{Address, Region};
use pando::rtt::RttTable;
use pando::storage::directory::FIRST_START;
use pando::transport::emulator::impairments::{Impairments, Wan};
use pando::transport::network::Network;
use pando::transport::tls::credentials::Credentials;
use pando::transport::tls::identity::{Identity, Role};
use pando::usage::Slo;
use tracing::warn;

use super::deployment::{ADMIN_CONFIG, Deployment, shard_name};
use super::terminal::{say, table};
use super::{describe, in_ms, load_rtt};
use crate::certificates::publish_expiries;
use crate::config::{SidecarConfig, SiteConfig};
use crate::process::{Process, bind_tcp, bind_udp};
use crate::telemetry::Readiness;

const DEPLOYMENT: &str = "dev";
const READY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// The first region's Redis port; the other regions follow it
    #[arg(long, default_value_t = 6379, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// A plan file [default: six sites in the US, Europe and Asia]
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    /// A round-trip table [default: thirteen Azure regions]
    #[arg(long, value_name = "FILE")]
    rtt: Option<PathBuf>,
    /// Where the data is kept between runs
    #[arg(long, value_name = "DIR", default_value = "pando-data")]
    data: PathBuf,
    /// Run without emulated distance
    #[arg(long)]
    no_delay: bool,
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub async fn run(args: Args) -> Result<()> {
    let plan = args.plan.as_deref().map_or_else(|| Ok(Plan::demo()), Plan::load)?;
    let plan = Plan::new(PlanFile { addresses: <_>::default(), ..plan.file().clone() })?;
    let wan = emulated_wan(&args, &plan)?;
    let mut listeners = Vec::new();
    for offset in 0..plan.front_ends().count() as u16 {
        let port =
            args.port.checked_add(offset).context("the ports run out; choose a lower --port")?;
        listeners.push(bind_tcp(
            "the Redis",
            loopback(port),
            "pass another first port, such as --port 7379",
        )?);
    }
    let bind_http = |port| bind_tcp("the metrics", loopback(port), "try again");
    let http = bind_http(args.port.checked_add(1000).unwrap_or(0)).or_else(|_| bind_http(0))?;
    let metrics_address = http.local_addr()?;
    let mut sockets = Vec::new();
    let mut addresses = BTreeMap::new();
    for region in plan.sites() {
        let first = bind_udp(loopback(0))?;
        let address = Address { host: "127.0.0.1".into(), port: first.local_addr()?.port() };
        sockets.push((region, 0, first));
        for shard in plan.shards().skip(1) {
            sockets.push((region, shard, bind_udp(address.of_shard(shard)?.to_string().parse()?)?));
        }
        addresses.insert(region.clone(), address);
    }

    // Nothing outlives a run but the sites' data, so the certificates are new each time.
    let deployment = Deployment::new(DEPLOYMENT, &plan, &addresses, wan.as_ref())?;
    let network = |role, region: &Region| {
        let issued = deployment.authority.issue(&[Identity { role, region: region.clone() }])?;
        let credentials = Credentials::new(
            &deployment.authority.own.certificate,
            &issued.certificate,
            &issued.key,
        )?;
        publish_expiries(&credentials, region);
        let mut network =
            Network::new(DEPLOYMENT.into(), region.clone(), plan.clone(), credentials);
        network.addresses = addresses.clone();
        network.wan = wan.clone().map(|table| Wan::new(table, Impairments::default()));
        anyhow::Ok(network)
    };
    let sites_dir = prepare_data(&args.data, &plan).with_context(|| {
        format!("cannot keep the data in {}; pass another --data", args.data.display())
    })?;
    let mut process = Process::start(Some(http), Slo::default())?;
    for (region, shard, socket) in sockets {
        let config =
            SiteConfig::new(socket.local_addr()?, sites_dir.join(shard_name(region, shard)));
        let mut network = network(Role::Site, region)?;
        network.shard = shard;
        process.add_site(network, config, socket).await?;
    }
    for (region, listener) in plan.front_ends().zip(listeners) {
        let config = SidecarConfig::new(listener.local_addr()?);
        process.add_sidecar(network(Role::Sidecar, region)?, config, listener);
    }
    deployment.write(&args.data)?;

    let trouble = process.trouble();
    let banner = banner(&args, &plan, wan.as_ref(), metrics_address);
    tokio::spawn(async move {
        let began = Instant::now();
        while trouble(Readiness::Whole).is_some() && began.elapsed() < READY_TIMEOUT {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        say(&match trouble(Readiness::Whole) {
            None => format!("Pando is ready: {banner}"),
            Some(trouble) => format!("Pando is not ready: {trouble}\n{banner}"),
        })
    });
    process.run().await;
    Ok(())
}

fn emulated_wan(args: &Args, plan: &Plan) -> Result<Option<RttTable>> {
    if args.no_delay {
        return Ok(None);
    }
    let table = load_rtt(args.rtt.as_deref())?;
    match table.require(&plan.regions()) {
        Err(error) if args.rtt.is_none() => {
            warn!("running without delay, since {error:#}");
            Ok(None)
        }
        checked => checked.map(|()| Some(table)),
    }
}

/// Returns the directory of the sites' directories. Only a wholly new one lets them vote at once.
fn prepare_data(data: &Path, plan: &Plan) -> Result<PathBuf> {
    let sites = data.join("sites");
    let staged = data.join("sites.new");
    if fs::read_dir(&sites).map_or(true, |mut entries| entries.next().is_none()) {
        let is_taken = [ADMIN_CONFIG, "keys", "common"].iter().any(|name| data.join(name).exists());
        let is_ours = fs::read_to_string(data.join(ADMIN_CONFIG))
            .is_ok_and(|config| config.contains(&format!("deployment = {DEPLOYMENT:?}")));
        anyhow::ensure!(is_ours || !is_taken, "it holds the files of another deployment");
        for name in
            plan.sites().iter().flat_map(|site| plan.shards().map(|it| shard_name(site, it)))
        {
            fs::create_dir_all(staged.join(&name))?;
            fs::write(staged.join(name).join(FIRST_START), "")?;
        }
        fs::rename(staged, &sites)?;
    } else if let Ok(earlier) = Plan::load(&data.join("common/plan.toml")) {
        anyhow::ensure!(
            earlier.fingerprint() == plan.fingerprint(),
            "it holds the data of another plan"
        );
    }
    Ok(sites)
}

fn banner(args: &Args, plan: &Plan, wan: Option<&RttTable>, metrics: SocketAddr) -> String {
    let mut rows = Vec::new();
    for (offset, region) in plan.front_ends().enumerate() {
        let one_way_ms = |a: &Region, b: &Region| wan.map_or(Some(0.0), |wan| wan.one_way_ms(a, b));
        let latency = predict(plan, &plan.layouts()[0], region, one_way_ms);
        rows.push(vec![
            region.to_string(),
            format!("redis-cli -p {}", usize::from(args.port) + offset),
            in_ms(latency.map(|it| it.read_ms)),
            in_ms(latency.map(|it| it.write_ms)),
        ]);
    }
    format!(
        "{}\n{}\nData:    {}\nMetrics: http://{metrics}/metrics\n\
         Status:  pando status --config {}\nStop it with Ctrl-C.",
        describe(plan),
        table(
            2,
            &["REGION", "CONNECT WITH", "PREDICTED READ", "PREDICTED WRITE"],
            rows.into_iter()
        ),
        args.data.display(),
        args.data.join(ADMIN_CONFIG).display(),
    )
}
