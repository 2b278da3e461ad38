//! `pando serve`

use std::path::PathBuf;

use anyhow::Result;
use pando::input::text::read_text;
use pando::rtt::RttTable;
use pando::transport::emulator::impairments::Wan;
use tracing::info;

use crate::config::{Config, Purpose};
use crate::process::{Process, bind_tcp, bind_udp};
use crate::reload::Files;

#[derive(clap::Args)]
pub struct Args {
    /// The node's config. A variable such as PANDO_SIDECAR_LISTEN overrides its sidecar.listen
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub async fn run(args: Args) -> Result<()> {
    let Config {
        network,
        certificates,
        plan,
        emulated_wan_file,
        metrics_listen,
        site,
        sidecar,
        ..
    } = Config::load(&args.config, Purpose::Serve)?;
    let http =
        metrics_listen.map(|address| bind_tcp("the metrics", address, "change metrics_listen"));
    let socket = site.as_ref().map(|site| bind_udp(site.listen)).transpose()?;
    let listener =
        sidecar.as_ref().map(|it| bind_tcp("the Redis", it.listen, "change sidecar.listen"));
    let listener = listener.transpose()?;
    let http = http.transpose()?;

    let mut process = Process::start(http, sidecar.as_ref().map(|it| it.slo).unwrap_or_default())?;
    tokio::spawn(certificates.keep_current(network.credentials.clone(), network.region.clone()));
    if let Some((file, wan)) = emulated_wan_file.zip(network.wan.clone()) {
        let config = Files { texts: [read_text(&args.config)?], paths: [args.config] };
        tokio::spawn(follow_impairments(config, wan.clone()));
        tokio::spawn(file.follow("round trips", move |[text]| {
            let table = RttTable::parse(text)?;
            table.require(&plan.regions()).map(|()| wan.set_round_trips(table))
        }));
    }
    if let Some((site, socket)) = site.zip(socket) {
        let address = site.listen;
        process.add_site(network.clone(), site, socket).await?;
        info!(region = network.region.as_str(), %address, "serving as a site");
    }
    if let Some((sidecar, listener)) = sidecar.zip(listener) {
        let (region, memory_mib) = (network.region.as_str(), sidecar.memory_bytes >> 20);
        info!(region, address = %sidecar.listen, memory_mib, "serving Redis");
        process.add_sidecar(network, sidecar, listener);
    }
    process.run().await;
    Ok(())
}

/// Of a changed config, only `[emulate]` takes effect.
async fn follow_impairments(config: Files<1>, wan: Wan) {
    let [path] = config.paths.clone();
    let renew = |_: &_| {
        let renewed = Config::load(&path, Purpose::Serve)?.network.wan;
        wan.set_impairments(renewed.map(|it| it.impairments()).unwrap_or_default());
        Ok(())
    };
    config.follow("[emulate] settings", renew).await;
}
