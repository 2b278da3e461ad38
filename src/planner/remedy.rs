//! The nearest limits that can be met, when the given ones cannot.

use super::budget::Budget;
use super::score::{Axis, Scores};
use super::solver::Solver;

/// How far past the user's limit more sites are tried.
const EXTRA_SITES: f64 = 4.0;

/// Limits to raise together, and the least that each must become.
pub type Remedy = Vec<(Axis, f64)>;

/// One remedy for each limit that binds alone or, if none does, one that raises several. Empty if
/// no plan exists at any latency and storage. A spent budget leaves remedies that work but may
/// not be the nearest.
pub fn remedies(solver: &mut Solver, limits: Scores, budget: &Budget) -> Vec<Remedy> {
    let mut least = |axis, limits| {
        solver.minimize(&[axis], limits, budget).best.map(|placement| placement.scores[axis])
    };
    let axes = [Axis::Storage, Axis::Read, Axis::Write];

    let mut relaxed = Scores::UNLIMITED.with(Axis::Sites, limits[Axis::Sites]);
    let mut together = Remedy::new();
    for axis in axes.into_iter().filter(|axis| limits[*axis].is_finite()) {
        let Some(value) = least(axis, relaxed) else { break };
        relaxed = relaxed.with(axis, value.max(limits[axis]));
        together.extend((value > limits[axis]).then_some((axis, value)));
    }

    let lifted = axes.map(|axis| (axis, f64::INFINITY)).into_iter();
    let lifted = lifted.chain([(Axis::Sites, limits[Axis::Sites] + EXTRA_SITES)]);
    let mut remedies: Vec<Remedy> = lifted
        .filter(|(axis, _)| limits[*axis].is_finite())
        .filter_map(|(axis, most)| Some(vec![(axis, least(axis, limits.with(axis, most))?)]))
        .collect();
    if together.len() > 1 && remedies.iter().all(|remedy| remedy[0].0 == Axis::Sites) {
        remedies.push(together);
    }
    remedies
}
