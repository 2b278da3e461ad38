//! The best placement on an axis, by asking the search for ever better ones.

use super::budget::Budget;
use super::model::Model;
use super::placement::Placement;
use super::protocol::Shape;
use super::score::{Axis, Scores};
use super::search::{OpenBranches, Search, SearchResult};
use crate::plan::file::MAX_SITES;

/// The steps that each shape gets in the first round. Rounds grow, so that a hard shape does not
/// keep an easy one waiting.
const FIRST_ROUND_STEPS: u64 = 200;
const ROUND_GROWTH: u64 = 8;

#[derive(Clone, Debug)]
pub struct Solution {
    pub best: Option<Placement>,
    /// Set if time ran out. Otherwise `best` is the optimum, and `None` means that no plan exists.
    pub cut: Option<Cut>,
}

/// The axis that was being improved, and a value that no plan is below on it.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub axis: Axis,
    pub floor: f64,
}

/// Remembers what it has found and ruled out, so that related questions are quick.
pub struct Solver<'a> {
    pub model: Model<'a>,
    search: Search<'a>,
    found: Vec<Placement>,
    /// By number of sites.
    ruled_out: Vec<Vec<(Shape, Scores)>>,
    unfinished: Vec<((Shape, Scores), OpenBranches)>,
}

impl<'a> Solver<'a> {
    pub fn new(model: Model<'a>) -> Self {
        let ruled_out = vec![Vec::new(); MAX_SITES + 1];
        Self {
            model,
            search: Search::new(model),
            found: Vec::new(),
            ruled_out,
            unfinished: Vec::new(),
        }
    }

    /// The best placement on `goal`, with ties broken on the other axes.
    pub fn optimize(&mut self, goal: Axis, limits: Scores, budget: &Budget) -> Solution {
        let outcome = self.minimize(&goal.with_tie_breaks(), limits, budget);
        Solution { best: outcome.best.map(|best| self.polish(best, budget)), ..outcome }
    }

    /// Minimizes each axis in turn, holding those before it at their best.
    pub fn minimize(&mut self, axes: &[Axis], mut limits: Scores, budget: &Budget) -> Solution {
        let mut outcome = Solution { best: None, cut: None };
        for axis in axes {
            outcome = self.descend(*axis, limits, budget);
            match &outcome {
                Solution { best: Some(best), cut: None } => {
                    limits = limits.with(*axis, best.scores[*axis]);
                }
                _ => break,
            }
        }
        outcome
    }

    /// Quick guesses halve the distance to the optimum; only a full search just below the best
    /// so far ends it.
    fn descend(&mut self, axis: Axis, limits: Scores, budget: &Budget) -> Solution {
        let known = self.found.iter().filter(|placement| placement.scores.within(&limits));
        let mut best = known.min_by(|a, b| a.scores[axis].total_cmp(&b.scores[axis])).cloned();
        let mut floor = 0.0;
        let mut too_bold = 0.0;
        let mut guessing = false;
        loop {
            let value = best.as_ref().map(|best| best.scores[axis]);
            let so_far = value.map_or("none".into(), |value| axis.show(value));
            let protocol = self.model.protocol.name();
            budget.set_status(format!("lowest {} for {protocol}; {so_far} so far", axis.name()));
            let target = match value {
                Some(value) if value <= 0.0 => return Solution { best, cut: None },
                Some(value) if guessing => value.midpoint(too_bold).min(value.next_down()),
                Some(value) => value.next_down(),
                None => limits[axis],
            };
            match self.find(&limits.with(axis, target), guessing, budget) {
                SearchResult::Found(placement) => {
                    too_bold = if placement.scores[axis] > too_bold { too_bold } else { floor };
                    best = Some(placement);
                    guessing = true;
                }
                SearchResult::Impossible if guessing => {
                    (floor, too_bold, guessing) = (target, target, false)
                }
                SearchResult::GaveUp if guessing => (too_bold, guessing) = (target, false),
                SearchResult::Impossible => return Solution { best, cut: None },
                SearchResult::GaveUp => return Solution { best, cut: Some(Cut { axis, floor }) },
            }
        }
    }

    /// Any placement within the limits. A guess gets one round.
    fn find(&mut self, limits: &Scores, guessing: bool, budget: &Budget) -> SearchResult {
        let mut shapes = self.shapes(limits);
        // What worked last is the likeliest to work again.
        shapes.sort_by_key(|shape| self.found.last().is_none_or(|last| last.shape != *shape));
        for round in 0..if guessing { 1 } else { u32::MAX } {
            let steps = FIRST_ROUND_STEPS.saturating_mul(ROUND_GROWTH.saturating_pow(round));
            for shape in std::mem::take(&mut shapes) {
                if self.ruled_out[shape.sites].iter().any(|old| implies(old, &(shape, *limits))) {
                    continue;
                }
                let mut branches = self.branches(shape, limits);
                let verdict = self.search.run(shape, limits, &mut branches, steps, budget);
                if !guessing {
                    self.unfinished.retain(|((other, _), _)| *other != shape);
                    self.unfinished.push(((shape, *limits), branches));
                }
                match verdict {
                    SearchResult::Found(placement) => {
                        self.found.retain(|old| !placement.scores.within(&old.scores));
                        self.found.push(placement.clone());
                        return SearchResult::Found(placement);
                    }
                    SearchResult::Impossible => {
                        let failure = (shape, *limits);
                        self.ruled_out[shape.sites].retain(|old| !implies(&failure, old));
                        self.ruled_out[shape.sites].push(failure);
                    }
                    SearchResult::GaveUp if budget.is_spent() => return SearchResult::GaveUp,
                    SearchResult::GaveUp => shapes.push(shape),
                }
            }
            if shapes.is_empty() {
                return SearchResult::Impossible;
            }
        }
        SearchResult::GaveUp
    }

    /// Picks up where a search under looser limits left off.
    fn branches(&self, shape: Shape, limits: &Scores) -> OpenBranches {
        let fits = |old: &(Shape, Scores)| old.0 == shape && implies(old, &(shape, *limits));
        let earlier = self.unfinished.iter().find(|(old, _)| fits(old));
        earlier.map_or_else(|| self.search.start(shape), |(_, branches)| branches.clone())
    }

    /// The shapes within the limits, fewest sites first.
    pub(super) fn shapes(&self, limits: &Scores) -> Vec<Shape> {
        let Model { network, protocol, faults, costs } = self.model;
        let most = (limits[Axis::Sites] as usize).min(MAX_SITES).min(network.candidate_count());
        let mut all = Vec::new();
        for sites in network.required.len().max(1)..=most {
            let mut shapes = protocol.shapes(sites, faults);
            shapes.retain(|shape| shape.storage() <= limits[Axis::Storage]);
            if costs.is_none() {
                // With equal quorums, more data splits only save storage.
                let quorums = |shape: &Shape| (shape.read_quorum, shape.write_quorum);
                shapes.reverse();
                shapes.sort_by_key(quorums);
                shapes.dedup_by_key(|shape| quorums(shape));
            }
            all.extend(shapes);
        }
        all
    }

    /// Scores see only the worst front-end, so many placements tie. This swaps sites while that
    /// helps the other front-ends, or helps when a site is down.
    fn polish(&self, mut best: Placement, budget: &Budget) -> Placement {
        let model = self.model;
        let network = self.model.network;
        let limits = best.scores;
        let strain = |placement: &Placement| {
            (0..network.front_ends).fold((0.0, 0.0), |(usual, degraded), front_end| {
                let up = model.latency(placement, front_end);
                let down = model.latency_with_site_down(placement, front_end).unwrap_or(up);
                (usual + up.read_ms + up.write_ms, degraded + down.read_ms + down.write_ms)
            })
        };
        loop {
            let Placement { shape, sites, .. } = best;
            let mut least = strain(&best);
            for old in (sites - network.required).iter().take_while(|_| !budget.is_spent()) {
                for new in (network.candidates - sites).iter() {
                    if let Some(swapped) = model.place(shape, sites.without(old).with(new), &limits)
                        && strain(&swapped) < least
                    {
                        least = strain(&swapped);
                        best = swapped;
                    }
                }
            }
            if best.sites == sites {
                return best;
            }
        }
    }
}

/// Whether the failure of one shape under its limits means that another fails too.
fn implies((failed, wide): &(Shape, Scores), (shape, narrow): &(Shape, Scores)) -> bool {
    failed.outruns(*shape)
        && [Axis::Read, Axis::Write, Axis::Cost].iter().all(|axis| narrow[*axis] <= wide[*axis])
        && (wide[Axis::Cost].is_infinite() || failed.data_splits >= shape.data_splits)
}
