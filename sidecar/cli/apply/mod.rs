//! `pando apply`

mod preflight;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pando::node::front_end::FrontEndNode;
use pando::node::front_end::call::Call;
use pando::plan::Plan;
use pando::protocol::reconfig::catalog::{Member, Stage};
use pando::protocol::reconfig::mover::{Advance, MoveError, Mover, OperatorPort, read_catalog};
use pando::rtt::RttTable;
use pando::transport::network::Network;
use serde::Serialize;

use super::estimate::Estimate;
use super::key_sample::KeySample;
use super::probe::{connect, measured_round_trips, probe_sites};
use super::terminal::{ProgressMeter, counted, list, note, print, warn};
use super::{describe, load_rtt};
use crate::config::{Config, Purpose};
use preflight::{check_new_groups, check_sites};

/// How long the mover may get nowhere before the command gives up.
const PATIENCE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// The plan to move to, or - for standard input
    #[arg(long, value_name = "FILE")]
    plan: PathBuf,
    /// Only show what would move, its cost, and the latency before and after
    #[arg(long)]
    dry_run: bool,
    /// Round trips for --dry-run [default: those measured, then the built-in table]
    #[arg(long, value_name = "FILE", requires = "dry_run")]
    rtt: Option<PathBuf>,
    /// How fast values are moved; a key counts as at least 4 KiB
    #[arg(long, value_name = "N", default_value_t = 4 << 20, value_parser = clap::value_parser!(u64).range(4096..))]
    bytes_per_second: u64,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct ApplyReport {
    epoch: u32,
    /// By this run. Sidecars move the keys that they need first.
    moved_keys: u64,
    moved_bytes: u64,
    safe_to_turn_off: Vec<Member>,
}

pub async fn run(args: Args) -> Result<()> {
    let Config { mut network, plan: configured, emulated_wan, .. } =
        Config::load(&args.config, Purpose::Administer)?;
    let plan =
        Plan::load(if args.plan == Path::new("-") { "/dev/stdin".as_ref() } else { &args.plan })?;
    let given_rtt = args.rtt.as_deref().map(|it| load_rtt(Some(it))).transpose()?;
    let node = connect(&network).await?;
    let (catalog, _) = read_catalog(&node.port).await?;
    let addressed = plan.with_addresses(|site| network.address(site).ok());
    let is_under_way =
        |plan: &Plan| catalog.stage > Stage::Preparing && catalog.newest().file() != plan.file();
    // Another change that has begun to move keys is finished first.
    let base = if catalog.stage > Stage::Preparing {
        catalog.enter(Stage::Settled)
    } else {
        (*catalog).clone()
    };
    if addressed.as_ref().map_or(catalog.stage > Stage::Preparing, is_under_way) {
        warn(format_args!(
            "the change to epoch {} is unfinished, and comes first",
            catalog.newest().epoch.0
        ));
    }

    if args.dry_run {
        let measured = measured_round_trips(&probe_sites(&network).await.1);
        let built_in = RttTable::built_in();
        let tables: Vec<&RttTable> =
            given_rtt.iter().chain(emulated_wan.as_ref()).chain([&measured, &built_in]).collect();
        let is_resumed = addressed.as_ref().is_ok_and(|it| it.file() == catalog.newest().file());
        let proposed = if is_resumed { (*catalog).clone() } else { base.propose(&plan)? };
        let sample = KeySample::take(&node.queries).await?;
        let estimate = Estimate::of(&sample, catalog.settled(), &proposed, &tables);
        return print(args.json, &estimate, || {
            format!("{}\n{}", describe(&plan), estimate.render())
        });
    }

    let plan =
        addressed.context("give the plan [addresses], or add the site with `pando init --join`")?;
    if plan.file() != catalog.newest().file() {
        network.addresses.extend(plan.file().addresses.clone());
        check_sites(&network, &base, &base.propose(&plan)?).await?;
    }
    let mut applied = move_to(&node, &network, plan.clone(), args.bytes_per_second).await?;
    let catalog = node.port.catalog();
    // A sidecar learns of the end from any site that has.
    probe_sites(&network).await;
    applied.epoch = catalog.newest().epoch.0;
    applied.safe_to_turn_off = catalog.retired.clone();
    if configured.sites().iter().any(|site| plan.site_id(site).is_none()) {
        warn(
            "put the new plan in every config before you turn sites off: a sidecar that starts learns it only from the sites that its config names",
        );
    }
    print(args.json, &applied, || {
        let retired = match list(&applied.safe_to_turn_off) {
            names if names.is_empty() => names,
            names => format!("No longer needed, and safe to turn off: {names}"),
        };
        format!(
            "Epoch {} is in effect: {}This run moved {}.\n{retired}",
            applied.epoch,
            describe(&plan),
            counted(applied.moved_keys, "key")
        )
    })
}

async fn move_to(
    node: &FrontEndNode<Call>,
    network: &Network,
    plan: Plan,
    bytes_per_second: u64,
) -> Result<ApplyReport> {
    const STEPS: u64 = 1000;
    let console = &node.port;
    let mut mover = Mover::new(console, plan, bytes_per_second);
    let mut applied = ApplyReport::default();
    let mut meter = ProgressMeter::new("{msg} {wide_bar} {percent}%, {eta} left")?;
    let mut stuck_since = None;
    let mut last_stage = Stage::Settled;
    loop {
        match mover.advance().await {
            Ok(Advance::Done) => return Ok(applied),
            Ok(Advance::Staged) => {}
            Ok(Advance::Prepared) => {
                check_new_groups(network, &KeySample::take(&node.queries).await?).await?
            }
            Ok(Advance::Moved { keys, bytes, share }) => {
                applied.moved_keys += keys as u64;
                applied.moved_bytes += bytes;
                let message = format!("{} moved", counted(applied.moved_keys, "key"));
                meter.show((share * STEPS as f64) as u64, STEPS, &message, || {
                    format!("{message}, {:.0}% of this stage", share * 100.0)
                });
            }
            Err(MoveError::Refused(reason)) => bail!(reason),
            Err(setback) => {
                ensure!(
                    stuck_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE,
                    "the change is stuck, {setback}. The data is safe; once `pando status` shows the sites up, run this again"
                );
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            }
        }
        stuck_since = None;
        let stage = console.catalog().stage;
        if std::mem::replace(&mut last_stage, stage) != stage {
            meter.clear();
            note(match stage {
                Stage::Settled => "the earlier change is finished",
                Stage::Preparing => "setting up the new plan's sites",
                Stage::Moving => "moving the keys",
                Stage::Draining => "waiting for writes under the old plan to end",
                Stage::Closing => "checking that no key is left",
            });
        }
    }
}
