//! `pando rebuild`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pando::node::admin::SiteControl;
use pando::node::site::health::trouble;
use pando::plan::region::Region;
use pando::protocol::reconfig::catalog::{Group, Stage};
use pando::protocol::site::standing::Standing;
use pando::transport::dial::NotServed;
use pando::transport::network::Network;

use super::probe::{SiteProbe, probe_sites};
use super::terminal::{ProgressMeter, counted, list, note, say, warn};
use crate::config::{Config, Purpose};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the site may lack the sites that it needs before this command gives up.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// The region of the site, which must be running with an empty data directory
    #[arg(long, value_name = "REGION")]
    site: String,
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let (catalog, _) = probe_sites(&network).await;
    let sites: BTreeSet<Region> =
        catalog.members().into_iter().map(|member| member.region).collect();
    let is_meant = |region: &&Region| {
        region.slug() == args.site || args.site.parse().is_ok_and(|it: Region| it == **region)
    };
    let region = sites.iter().find(is_meant).with_context(|| {
        format!("{:?} is not a site; the sites are {}", args.site, list(&sites))
    })?;
    let probes = probe_once_served(&network, region).await;
    let mut empty = Vec::new();
    let mut unreachable = None;
    for SiteProbe { group, site, answer } in probes {
        ensure!(
            group.layouts().all(|(_, layout)| layout.faults > 0 || !layout.sites.contains(&site)),
            "the plan has faults = 0, so the other sites cannot stand in for {region}"
        );
        match answer {
            Ok((_, status)) if status.site.standing == Standing::Voting => {}
            Ok((control, _)) => empty.push((group, control)),
            Err(error) => {
                let member = group.member(site);
                unreachable = Some(
                    error.context(format!("cannot reach {member}; start it with `pando serve`")),
                );
            }
        }
    }
    // Each shard and epoch has a store of its own, and all can be rebuilt at once.
    for (_, control) in &mut empty {
        control.rebuild().await?;
    }
    let had_empty = !empty.is_empty();
    if had_empty && catalog.stage == Stage::Closing {
        warn(
            "a change of plan is in its last stage, and the rebuild may wait for it; if no \
             `pando apply` is running, run it again",
        );
    }
    if had_empty {
        note(format_args!("rebuilding {region} from the other sites"));
    }
    let mut records = 0;
    for (group, control) in empty {
        records += rebuild(region, &group, control).await?;
    }
    match unreachable {
        Some(error) => Err(error),
        None if had_empty => say(&format!(
            "{region} is rebuilt, holds {} and votes again.",
            counted(records, "record")
        )),
        None => say(&format!("{region} has its data and votes; there is nothing to rebuild.")),
    }
}

/// A site that has just started knows only its config's plan. It turns the operator away from a later
/// plan's groups until it has heard of them and opened their stores.
async fn probe_once_served(network: &Network, region: &Region) -> Vec<SiteProbe> {
    let began = Instant::now();
    loop {
        let (_, mut probes) = probe_sites(network).await;
        probes.retain(|probe| probe.member().region == *region && !probe.group.is_unborn);
        let is_turned_away =
            |probe: &SiteProbe| probe.answer.as_ref().is_err_and(|it| it.is::<NotServed>());
        if !probes.iter().any(is_turned_away) || began.elapsed() >= PATIENCE {
            return probes;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Returns how many records the store has in the end.
async fn rebuild(region: &Region, group: &Group, mut control: SiteControl) -> Result<u64> {
    let mut meter = ProgressMeter::new("{wide_bar} {pos}/{len} keys, {eta} left")?;
    let mut last_unblocked = Instant::now();
    loop {
        let status =
            control.rebuild().await.context("lost the site; it goes on by itself once it runs")?;
        if status.site.failure.is_some() || status.disk_is_full {
            bail!(trouble(&status.site, status.disk_is_full, &region.slug()).unwrap_or_default());
        }
        let records = status.site.records;
        let Some(progress) = status.site.rebuild else {
            return Ok(records);
        };
        let total = progress.total_records.max(records);
        // The total is unknown until another site has answered.
        if total > 0 {
            let line = || format!("rebuilding {region}: {records}/{total} keys");
            meter.show(records, total, "", line);
        }
        if progress.waiting_for.is_empty() {
            last_unblocked = Instant::now();
        }
        ensure!(
            last_unblocked.elapsed() < PATIENCE,
            "{region} is waiting for {}; it goes on by itself once `pando status` shows them up",
            list(
                progress.waiting_for.iter().filter_map(|site| group.plan.sites().get(site.index()))
            )
        );
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
