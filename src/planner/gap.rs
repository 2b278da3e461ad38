//! GapVolume (the paper's section 5.1.1): the part of the trade-off space above the lower bound
//! that a protocol cannot reach.

use anyhow::{Context, Result, ensure};

use super::bound::LowerBound;
use super::budget::Budget;
use super::model::Model;
use super::network::Topology;
use super::protocol::ConsensusProtocol;
use super::score::{Axis, Scores};
use super::solver::Solver;

pub const GAP_PROTOCOLS: [ConsensusProtocol; 3] =
    [ConsensusProtocol::Pando, ConsensusProtocol::EPaxos, ConsensusProtocol::RsPaxos];
const MAX_STORAGE: f64 = 7.0;
/// Cells along the read axis, and along the write axis.
const GRID: u32 = 24;

/// For each of [`GAP_PROTOCOLS`], from 0 (it reaches the bound) to 1.
pub fn gap_volumes(
    network: &Topology,
    faults: usize,
    max_sites: usize,
    budget: &Budget,
) -> Result<[f64; 3]> {
    let limits =
        Scores::UNLIMITED.with(Axis::Storage, MAX_STORAGE).with(Axis::Sites, max_sites as f64);
    let bound = LowerBound::new(network, faults);
    let mut solvers =
        GAP_PROTOCOLS.map(|protocol| Solver::new(Model { network, protocol, faults, costs: None }));
    let mut best = |at: usize, axes: &[Axis], limits| {
        let outcome = solvers[at].minimize(axes, limits, budget);
        ensure!(outcome.cut.is_none(), "time ran out; raise --time-limit or lower --max-sites");
        Ok(outcome.best.map(|placement| placement.scores))
    };

    // Each latency runs from its bound to the farthest corner of any protocol's frontier.
    let unmet = "a protocol has no plan; lower --faults, or allow more sites";
    let mut grid = Vec::new();
    for [other, axis] in [[Axis::Write, Axis::Read], [Axis::Read, Axis::Write]] {
        let low = bound.least(axis, &limits).context(unmet)?;
        let mut high = 0.0_f64;
        for order in [[other, Axis::Storage, axis], [Axis::Storage, other, axis]] {
            for at in 0..GAP_PROTOCOLS.len() {
                high = high.max(best(at, &order, limits)?.context(unmet)?[axis]);
            }
        }
        let middle = |cell| low + (high - low) * (f64::from(cell) + 0.5) / f64::from(GRID);
        grid.push((0..GRID).rev().map(middle).collect::<Vec<_>>());
    }

    let mut feasible = 0.0;
    let mut reached = [0.0; 3];
    for (read, write) in grid[0].iter().flat_map(|r| grid[1].iter().map(move |w| (*r, *w))) {
        let cell = limits.with(Axis::Read, read).with(Axis::Write, write);
        let Some(least) = bound.least(Axis::Storage, &cell) else { continue };
        feasible += (MAX_STORAGE - least).max(0.0);
        for (at, reached) in reached.iter_mut().enumerate() {
            let scores = best(at, &[Axis::Storage], cell)?;
            *reached += scores.map_or(0.0, |scores| MAX_STORAGE - scores[Axis::Storage]);
        }
    }
    Ok(reached.map(|reached| if feasible > 0.0 { 1.0 - reached / feasible } else { 0.0 }))
}
