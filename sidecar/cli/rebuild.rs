//! `pando rebuild`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use pando::node::{SiteControl, trouble};
use pando::plan::Region;
use pando::protocol::Standing;

use super::terminal::{list, note, say};
use crate::config::{Config, Purpose};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the site may lack the sites that it needs before this command gives up.
const PATIENCE: Duration = Duration::from_secs(15);
/// Between lines of progress, where there is no terminal for a bar.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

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
    let plan = network.plan.clone();
    let is_meant = |region: &&Region| {
        region.slug() == args.site || args.site.parse().is_ok_and(|it: Region| it == **region)
    };
    let site =
        plan.sites().iter().find(is_meant).and_then(|region| plan.site_id(region)).with_context(
            || format!("{:?} is not a site; the sites are {}", args.site, list(plan.sites())),
        )?;
    let region = plan.region(site);
    ensure!(
        plan.layouts().iter().all(|layout| layout.faults > 0 || !layout.sites.contains(&site)),
        "the plan has faults = 0, so the other sites cannot stand in for {region}"
    );

    let connected = SiteControl::connect(network, site).await;
    let mut control =
        connected.with_context(|| format!("cannot reach {region}; start it with `pando serve`"))?;
    if control.status().await?.site.standing == Standing::Voting {
        return say(&format!("{region} has its data and votes; there is nothing to rebuild."));
    }
    let bar = ProgressBar::new(0)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} keys, {eta} left")?);
    let (mut last_unblocked, mut last_logged) = (Instant::now(), None::<Instant>);
    loop {
        let status =
            control.rebuild().await.context("lost the site; it goes on by itself once it runs")?;
        if status.site.failure.is_some() || status.disk_is_full {
            bail!(trouble(&status.site, status.disk_is_full, &region.slug()).unwrap_or_default());
        }
        let records = status.site.records;
        let Some(progress) = status.site.rebuild else {
            bar.finish_and_clear();
            return say(&format!("{region} is rebuilt, holds {records} records and votes again."));
        };
        let total = progress.total_records.max(records);
        bar.set_length(total);
        bar.set_position(records);
        if bar.is_hidden() && last_logged.is_none_or(|time| time.elapsed() >= LOG_INTERVAL) {
            last_logged = Some(Instant::now());
            note(format_args!("rebuilding {region}: {records}/{total} keys"));
        }
        if progress.waiting_for.is_empty() {
            last_unblocked = Instant::now();
        }
        ensure!(
            last_unblocked.elapsed() < PATIENCE,
            "{region} is waiting for {}; it goes on by itself once `pando status` shows them up",
            list(progress.waiting_for.iter().filter_map(|site| plan.sites().get(site.index())))
        );
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
