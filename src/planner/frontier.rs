//! The trade-off between read latency, write latency and storage.

use super::bound::LowerBound;
use super::budget::Budget;
use super::model::Model;
use super::placement::Placement;
use super::protocol::ConsensusProtocol;
use super::score::{Axis, Scores};
use super::solver::Solver;

/// A curve's read latencies are sampled at this many steps, at most.
const CHART_STEPS: f64 = 100.0;
const TABLE_STEPS: f64 = 8.0;

/// A Pando plan that no other beats on all three axes, and the write latency that others need at
/// its read latency and storage.
pub struct FrontierRow {
    pub placement: Placement,
    pub bound_write_ms: Option<f64>,
    /// In the order of [`ConsensusProtocol::BASELINES`].
    pub baseline_write_ms: Vec<Option<f64>>,
}

/// Read latencies, rising, each with the least that another axis needs from there on.
pub struct Curve {
    /// `None` for the lower bound.
    pub protocol: Option<ConsensusProtocol>,
    pub points: Vec<(f64, f64)>,
}

/// Once a budget is spent, results are plans that exist but may not be the best.
pub struct Frontier<'a> {
    pando: Solver<'a>,
    baselines: Vec<Solver<'a>>,
    bound: LowerBound,
    limits: Scores,
}

impl<'a> Frontier<'a> {
    pub fn new(pando: Solver<'a>, limits: Scores) -> Self {
        let model = pando.model;
        let baselines =
            ConsensusProtocol::BASELINES.map(|protocol| Solver::new(Model { protocol, ..model }));
        let bound = LowerBound::new(model.network, model.faults);
        Self { pando, baselines: baselines.into(), bound, limits }
    }

    /// By storage, then by read latency.
    pub fn rows(&mut self, budget: &Budget) -> Vec<FrontierRow> {
        let mut placements: Vec<Placement> = Vec::new();
        let mut limits = self.limits;
        let mut levels: Vec<f64> = self.pando.shapes(&limits).iter().map(|s| s.storage()).collect();
        levels.sort_by(f64::total_cmp);
        levels.dedup();
        for level in levels {
            budget.set_task(format!("frontier at {}", Axis::Storage.show(level)));
            limits = limits.with(Axis::Storage, level);
            for corner in corners(&mut self.pando, Axis::Write, limits, TABLE_STEPS, budget) {
                let axes = [Axis::Storage, Axis::Sites];
                let at_corner = corner.scores.with(Axis::Sites, limits[Axis::Sites]);
                let leanest = self.pando.minimize(&axes, at_corner, budget).best;
                placements.extend(leanest.filter(|new| !placements.contains(new)));
            }
        }
        let key =
            |it: &Placement| [Axis::Storage, Axis::Read].map(|axis| it.scores[axis].to_bits());
        placements.sort_by_key(key);
        placements.dedup_by_key(|placement| key(placement));
        placements.into_iter().map(|placement| self.compare(placement, budget)).collect()
    }

    fn compare(&mut self, placement: Placement, budget: &Budget) -> FrontierRow {
        let limits = placement
            .scores
            .with(Axis::Write, f64::INFINITY)
            .with(Axis::Sites, self.limits[Axis::Sites]);
        let baseline_write_ms = self.baselines.iter_mut().map(|solver| {
            solver.minimize(&[Axis::Write], limits, budget).best.map(|it| it.scores[Axis::Write])
        });
        FrontierRow {
            baseline_write_ms: baseline_write_ms.collect(),
            bound_write_ms: self.bound.least(Axis::Write, &limits),
            placement,
        }
    }

    /// Write latency or storage against read latency: the bound, Pando, then the baselines.
    pub fn curves(&mut self, axis: Axis, budget: &Budget) -> Vec<Curve> {
        budget.set_task(format!("chart of {}", axis.name()));
        let reads = self.bound.steps.iter().filter(|read| **read <= self.limits[Axis::Read]);
        let bound = reads.filter_map(|read| {
            let least = self.bound.least(axis, &self.limits.with(Axis::Read, *read))?;
            (least <= self.limits[axis]).then_some((*read, least))
        });
        let mut points: Vec<_> = bound.take_while(|_| !budget.is_spent()).collect();
        points.dedup_by(|later, earlier| later.1 > earlier.1 - 1e-6);
        let mut curves = vec![Curve { protocol: None, points }];
        for solver in std::iter::once(&mut self.pando).chain(&mut self.baselines) {
            let corners = corners(solver, axis, self.limits, CHART_STEPS, budget);
            let points = corners.iter().rev().map(|it| (it.scores[Axis::Read], it.scores[axis]));
            curves.push(Curve { protocol: Some(solver.model.protocol), points: points.collect() });
        }
        curves
    }
}

/// Placements that trade `axis` for ever faster reads, from one end of the trade-off to the other.
fn corners(
    solver: &mut Solver,
    axis: Axis,
    mut limits: Scores,
    steps: f64,
    budget: &Budget,
) -> Vec<Placement> {
    let Some(fastest) = solver.minimize(&[Axis::Read], limits, budget).best else {
        return Vec::new();
    };
    let fastest = fastest.scores[Axis::Read];
    let mut corners: Vec<Placement> = Vec::new();
    while let Some(corner) = solver.minimize(&[axis, Axis::Read], limits, budget).best {
        let read = corner.scores[Axis::Read];
        corners.push(corner);
        if read <= fastest {
            break;
        }
        let step = (corners[0].scores[Axis::Read] - fastest) / steps;
        limits = limits.with(Axis::Read, (read - step).min(read.next_down()).max(fastest));
    }
    corners
}
