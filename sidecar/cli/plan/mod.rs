//! `pando plan`.

pub mod args;
mod best;
mod chart;
mod destination;
mod frontier;
mod gap_volume;
mod impossible;
mod progress;
mod report;

use anyhow::{Result, ensure};
use pando::planner::network::Topology;

use super::terminal::{list, warn};
use args::Args;

pub fn run(args: Args) -> Result<()> {
    let table = crate::cli::load_rtt(args.rtt.as_deref())?;
    if let Some(sets) = args.gap_volume {
        return gap_volume::run(&args, &table, sets.into());
    }
    let network = Topology::new(&table, &args.from, &args.site_rules())?;
    if !network.left_out.is_empty() {
        warn(format_args!(
            "left out, for lack of a round trip to every front-end and required site: {}",
            list(&network.left_out)
        ));
    }
    if network.has_gaps() {
        warn("some regions have no round trip to each other, so no plan has both as sites");
    }
    check_site_count(&args, &network)?;
    if args.frontier {
        frontier::run(&args, &table, &network)
    } else {
        best::run(&args, &table, &network)
    }
}

fn check_site_count(args: &Args, network: &Topology) -> Result<()> {
    let faults = args.faults();
    let most = args.max_sites();
    let least = 2 * faults + 1;
    let usable = network.candidate_count();
    ensure!(
        usable >= least,
        "--faults {faults} needs {least} sites, but only {usable} regions can be sites; lower \
         --faults, or measure or allow more regions"
    );
    ensure!(
        most >= least,
        "--faults {faults} needs {least} sites; lower it, or raise --max-sites to {least}"
    );
    let required = network.required_count();
    ensure!(
        most >= required,
        "--require names {required} sites, but a plan may have only {most}; require fewer, or raise --max-sites"
    );
    Ok(())
}
