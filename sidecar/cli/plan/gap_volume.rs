//! `pando plan --gap-volume`.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use pando::planner::access_sets::AccessKind;
use pando::planner::gap::{GAP_PROTOCOLS, gap_volumes};
use pando::planner::network::Topology;
use pando::planner::protocol::ConsensusProtocol;
use pando::rtt::RttTable;
use serde::Serialize;

use super::args::Args;
use super::progress::budget;
use crate::cli::terminal::{list, note, print, table, warn};

/// The paper's Table 1, by kind of access set and then by protocol.
const PAPER: [[f64; 3]; 4] =
    [[0.06, 0.44, 0.52], [0.07, 0.48, 0.59], [0.04, 0.44, 0.53], [0.07, 0.49, 0.48]];

#[derive(Serialize)]
struct GapVolumeReport {
    gap_volume: Vec<GapVolumeRow>,
}

#[derive(Serialize)]
struct GapVolumeRow {
    kind: &'static str,
    access_sets: usize,
    median: BTreeMap<&'static str, f64>,
    #[serde(skip)]
    paper: [f64; 3],
}

pub fn run(args: &Args, rtt: &RttTable, count: usize) -> Result<()> {
    let rules = args.site_rules();
    let regions = rules.allowed(rtt)?;
    let mut rows = Vec::new();
    let mut reported = Instant::now();
    for (kind, paper) in AccessKind::ALL.iter().zip(PAPER) {
        let sets = kind.sample(rtt, &regions, count);
        if sets.is_empty() {
            warn(format_args!("the table's regions make no {} access set", kind.name));
            continue;
        }
        let mut gaps = Vec::new();
        for set in &sets {
            if reported.elapsed().as_secs() >= 2 {
                note(format_args!("{}: {} of {} access sets", kind.name, gaps.len(), sets.len()));
                reported = Instant::now();
            }
            let network = Topology::new(rtt, set, &rules)?;
            let gap =
                gap_volumes(&network, args.faults(), args.max_sites(), &budget(args.time_limit));
            gaps.push(gap.with_context(|| format!("no GapVolume for {}", list(set)))?);
        }
        let medians = GAP_PROTOCOLS.iter().enumerate().map(|(at, protocol)| {
            (protocol.name(), median(gaps.iter().map(|gap| gap[at]).collect()))
        });
        rows.push(GapVolumeRow {
            kind: kind.name,
            access_sets: sets.len(),
            median: medians.collect(),
            paper,
        });
    }
    ensure!(
        !rows.is_empty(),
        "found no access set; GapVolume tells continents by AWS, Azure and Google Cloud region \
         names, so give a table that uses them"
    );
    let report = GapVolumeReport { gap_volume: rows };
    print(args.json, &report, || report.text())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
}

impl GapVolumeReport {
    fn text(&self) -> String {
        let names = GAP_PROTOCOLS.map(ConsensusProtocol::name);
        let rows = self.gap_volume.iter().map(|row| {
            let pairs = names.iter().zip(row.paper);
            let cells = pairs.map(|(name, paper)| format!("{:.2} ({paper:.2})", row.median[name]));
            [row.kind.to_owned(), row.access_sets.to_string()].into_iter().chain(cells).collect()
        });
        format!(
            "{}\nMedian GapVolume, with the paper's in brackets; 0 means at the lower bound.\n\
             Volumes are summed on a grid. The bound errs low: it allows any number of sites, and \
             relaying.",
            table(1, &[&["front-ends", "sets"], &names[..]].concat(), rows)
        )
    }
}
