//! Times the exact search on random sets of four front-ends, and fails if a target is missed.
//!
//!     cargo bench --bench planner -- ROUND_TRIP_FILE

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pando::plan::region::Region;
use pando::planner::budget::Budget;
use pando::planner::cost::{Costs, Workload};
use pando::planner::model::Model;
use pando::planner::network::{SiteRules, Topology};
use pando::planner::prices::Prices;
use pando::planner::protocol::ConsensusProtocol;
use pando::planner::score::{Axis, Scores};
use pando::planner::solver::Solver;
use pando::rtt::RttTable;
use rand::prelude::*;

const ACCESS_SETS: usize = 20;
const FRONT_ENDS: usize = 4;
const ANY: f64 = f64::INFINITY;

/// The goal, then the limits on read, write and storage.
const QUESTIONS: [(Axis, [f64; 3]); 5] = [
    (Axis::Read, [ANY, 300.0, 3.0]),
    (Axis::Read, [ANY, 200.0, 3.0]),
    (Axis::Write, [120.0, ANY, 3.0]),
    (Axis::Storage, [150.0, 300.0, ANY]),
    (Axis::Cost, [150.0, 300.0, ANY]),
];

fn main() -> Result<()> {
    let Some(path) = std::env::args().skip(1).find(|arg| !arg.starts_with('-')) else {
        eprintln!("skipped: name a round-trip file of 25 regions or more (see docs/planner.md)");
        return Ok(());
    };
    let started = Instant::now();
    let table = RttTable::load(Path::new(&path))?;
    let reading = started.elapsed();
    let all = table.regions().len();
    ensure!(all >= 25, "{path} has {all} regions; the benchmark needs 25");
    println!("read {all} regions in {reading:.0?}");

    let mut met = true;
    for (regions, target) in [(25, Duration::from_secs(1)), (all, Duration::from_secs(10))] {
        for (goal, limits) in QUESTIONS {
            let mut rng = StdRng::seed_from_u64(1);
            let runs = (0..ACCESS_SETS).map(|_| {
                let sites: Vec<_> = table.regions().sample(&mut rng, regions).cloned().collect();
                let front_ends: Vec<_> = sites.sample(&mut rng, FRONT_ENDS).cloned().collect();
                solve(&table, &sites, &front_ends, goal, limits)
            });
            let mut times = runs.collect::<Result<Vec<_>>>()?;
            times.sort();
            let (median, worst) = (times[ACCESS_SETS / 2], times[ACCESS_SETS - 1]);
            met &= reading + worst < target;
            println!(
                "{regions} regions, least {} within {limits:?}: median {median:.0?}, worst \
                 {worst:.0?}, target {target:?}",
                goal.name()
            );
        }
    }
    ensure!(met, "a target was missed");
    Ok(())
}

fn solve(
    table: &RttTable,
    sites: &[Region],
    front_ends: &[Region],
    goal: Axis,
    [read, write, storage]: [f64; 3],
) -> Result<Duration> {
    let started = Instant::now();
    let only = sites.iter().map(Region::to_string).collect();
    let network = Topology::new(table, front_ends, &SiteRules { only, ..<_>::default() })?;
    let costs =
        Costs::new(&network, Workload::DEFAULT, &Prices::new(Prices::DEFAULT_STORAGE_PER_GB_MONTH));
    let costs = (goal == Axis::Cost).then_some(&costs);
    let limits = Scores::UNLIMITED
        .with(Axis::Read, read)
        .with(Axis::Write, write)
        .with(Axis::Storage, storage)
        .with(Axis::Sites, 7.0);
    let model = Model { network: &network, protocol: ConsensusProtocol::Pando, faults: 1, costs };
    std::hint::black_box(Solver::new(model).optimize(goal, limits, &Budget::unlimited()));
    Ok(started.elapsed())
}
