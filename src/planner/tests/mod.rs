mod bound;
mod brute_force;
mod money;
mod optima;

use rand::prelude::*;

use super::access_sets::AccessKind;
use super::bound::LowerBound;
use super::budget::Budget;
use super::continent::Continent;
use super::cost::{Costs, Workload};
use super::frontier::Frontier;
use super::gap::gap_volumes;
use super::model::Model;
use super::network::{SiteRules, Topology};
use super::placement::Placement;
use super::prices::Prices;
use super::protocol::{ConsensusProtocol, Shape};
use super::remedy::remedies;
use super::score::{Axis, Scores};
use super::solver::Solver;
use crate::plan::region::Region;
use crate::rtt::RttTable;
use crate::rtt::pairs::PairTable;

const WORKLOAD: Workload = Workload {
    data_gb: 50.0,
    object_bytes: 1000.0,
    reads_per_second: 400.0,
    writes_per_second: 100.0,
};

fn regions(names: &str) -> Vec<Region> {
    names.split(',').map(|name| name.parse().unwrap()).collect()
}

fn network(table: &RttTable, front_ends: &str) -> Topology {
    Topology::new(table, &regions(front_ends), &SiteRules::default()).unwrap()
}

fn pando(network: &Topology, faults: usize) -> Model<'_> {
    Model { network, protocol: ConsensusProtocol::Pando, faults, costs: None }
}

fn best(model: Model, goal: Axis, limits: Scores) -> Option<Placement> {
    let outcome = Solver::new(model).optimize(goal, limits, &Budget::unlimited());
    assert!(outcome.cut.is_none());
    outcome.best
}

/// Points on a plane with noise, or pure noise. Small whole numbers make ties common.
fn random_table(rng: &mut StdRng, size: usize, gap_chance: f64) -> RttTable {
    let points: Vec<(f64, f64)> = (0..size).map(|_| rng.random()).collect();
    let (scale, noise) = *[(200.0, 20), (20.0, 3), (0.0, 150)].choose(rng).unwrap();
    let mut figures = Vec::new();
    for (a, b) in (0..size).flat_map(|a| (0..a).map(move |b| (a, b))) {
        let distance = (points[a].0 - points[b].0).hypot(points[a].1 - points[b].1);
        if b < 4 || !rng.random_bool(gap_chance) {
            figures.push((
                a,
                b,
                (distance * scale).round() + f64::from(rng.random_range(1..=noise)),
            ));
        }
    }
    let regions = (0..size).map(|at| format!("r{at}").parse().unwrap()).collect();
    RttTable::new(PairTable { regions, figures })
}
