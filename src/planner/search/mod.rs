//! Finds sites for one shape that keep within given limits, or proves that there are none.
//!
//! The search takes or rejects one site at a time. At each step it restates the limits as demands
//! of the form "so many more of these sites", and turns back if they cannot all be met.

mod cheapest;
mod cover;
mod partial_plan;
mod route;

use super::budget::Budget;
use super::model::Model;
use super::placement::Placement;
use super::protocol::{ConsensusProtocol, Shape};
use super::score::{Axis, Scores, ticks_within};
use super::set::RegionSet;
use cover::{Demand, cover};
use partial_plan::{PartialPlan, SearchQuery};
use route::DelegateRoute;

/// How many of the tightest demands are compared in pairs.
const PAIRED_DEMANDS: usize = 16;

pub enum SearchResult {
    Found(Placement),
    Impossible,
    GaveUp,
}

/// The part of a search that is still to do. It stays valid when limits tighten.
#[derive(Clone)]
pub struct OpenBranches(Vec<PartialPlan>);

pub struct Search<'a> {
    model: Model<'a>,
    /// By front-end, then by delegate.
    routes: Vec<Vec<DelegateRoute>>,
}

impl<'a> Search<'a> {
    pub fn new(model: Model<'a>) -> Self {
        let routes_from = |front_end| {
            let delegates = 0..model.network.regions.len();
            delegates.map(|delegate| DelegateRoute::new(&model, (front_end, delegate))).collect()
        };
        Self { model, routes: (0..model.network.front_ends).map(routes_from).collect() }
    }

    /// Gives up after `steps` steps, or when the budget is spent.
    pub fn run(
        &self,
        shape: Shape,
        limits: &Scores,
        OpenBranches(stack): &mut OpenBranches,
        steps: u64,
        budget: &Budget,
    ) -> SearchResult {
        let network = self.model.network;
        let read_limit = ticks_within(limits[Axis::Read]);
        let readable = (0..network.front_ends).map(|front_end| {
            let sites = network.candidates.iter();
            sites.filter(|site| 2 * network.one_way(front_end, *site) <= read_limit).collect()
        });
        let query = SearchQuery { shape, limits, readable: readable.collect() };
        for node in stack.iter_mut() {
            node.waiting = (0..network.front_ends).collect();
        }
        for _ in (0..steps).take_while(|_| !budget.is_spent()) {
            let Some(mut node) = stack.pop() else { return SearchResult::Impossible };
            let Some((guess, branch)) = self.examine(&query, &mut node) else { continue };
            if guess.len() == shape.sites
                && let Some(placement) = self.model.place(shape, guess, limits)
            {
                stack.push(node);
                return SearchResult::Found(placement);
            }
            if let Some(site) = branch {
                let taken = self.take(node.clone(), site);
                stack.extend([PartialPlan { open: node.open.without(site), ..node }, taken]);
            }
        }
        SearchResult::GaveUp
    }

    pub fn start(&self, shape: Shape) -> OpenBranches {
        let network = self.model.network;
        let front_ends = 0..network.front_ends;
        let delegates = front_ends.clone().map(|at| self.model.delegates(at, network.candidates));
        let root = PartialPlan {
            chosen: network.required,
            open: network.candidates - network.required,
            delegates: delegates.collect(),
            waiting: front_ends.collect(),
        };
        if self.model.protocol != ConsensusProtocol::MultiPaxos {
            return OpenBranches(vec![root]);
        }
        let led_by = |leader| {
            let delegates = vec![RegionSet::of(leader); network.front_ends];
            self.take(PartialPlan { delegates, ..root.clone() }, leader)
        };
        let roots = network.candidates.iter().map(led_by);
        OpenBranches(roots.filter(|root| root.chosen.len() <= shape.sites).collect())
    }

    fn take(&self, node: PartialPlan, site: usize) -> PartialPlan {
        let open = node.open.without(site) & self.model.network.measured[site];
        PartialPlan { chosen: node.chosen.with(site), open, ..node }
    }

    /// A promising way to finish the node and the site to decide next, unless it is hopeless.
    fn examine(
        &self,
        query: &SearchQuery,
        node: &mut PartialPlan,
    ) -> Option<(RegionSet, Option<usize>)> {
        let slots = query.shape.sites - node.chosen.len();
        let mut demands = self.narrow(query, node, slots)?;
        let thrifty = match self.model.costs {
            Some(costs) => cheapest::narrow(costs, query, node)?,
            None => Vec::new(),
        };
        let added = cover(&demands, node.open, slots)?;
        let spare = thrifty.iter().copied().chain(node.open.iter());
        let guess = spare.fold(node.chosen | added, |sites, site| {
            if sites.len() < query.shape.sites { sites.with(site) } else { sites }
        });

        demands.truncate(PAIRED_DEMANDS);
        let overlaps = demands.iter().enumerate().flat_map(|(at, first)| {
            demands[..at].iter().map(|second| first.overlap(*second, slots))
        });
        let all = demands.iter().copied().chain(overlaps).filter(|demand| demand.count > 0);
        let scarce = all.min_by_key(|demand| demand.sites.len()).map_or(node.open, |it| it.sites);
        let mut preferred = thrifty.into_iter().chain(added.iter()).chain(scarce.iter());
        Some((guess, preferred.find(|site| (scarce & node.open).contains(*site))))
    }

    /// Drops the open sites and delegates that no plan can use, and returns the unmet demands,
    /// tightest first.
    fn narrow(
        &self,
        query: &SearchQuery,
        node: &mut PartialPlan,
        slots: usize,
    ) -> Option<Vec<Demand>> {
        if slots == 0 {
            node.open = RegionSet::default();
        }
        loop {
            let quorum = query.shape.read_quorum;
            let reads = query.readable.iter().map(|near| Demand::remaining(*near, quorum, node));
            let mut demands: Vec<Demand> = reads.collect();
            node.open = usable(&demands, node.open, slots)?;
            for front_end in node.waiting.iter() {
                demands.extend(self.write_demands(query, node, front_end)?);
            }
            let before = node.open;
            node.open = usable(&demands, node.open, slots)?;
            if node.open == before {
                demands.retain(|demand| demand.count > 0);
                demands.iter_mut().for_each(|demand| demand.sites = demand.sites & before);
                demands.sort_unstable_by_key(|demand| (demand.slack(), *demand));
                demands.dedup();
                return Some(demands);
            }
        }
    }

    /// What the front-end needs whichever delegate it ends up with.
    fn write_demands(
        &self,
        query: &SearchQuery,
        node: &mut PartialPlan,
        from: usize,
    ) -> Option<Vec<Demand>> {
        let limit = ticks_within(query.limits[Axis::Write]);
        let at_hand = node.delegates[from] & node.chosen.with(from);
        let others = (node.delegates[from] & node.open).without(from);
        let mut merged: Option<[Demand; 3]> = None;
        node.delegates[from] = at_hand | others;
        for delegate in at_hand.iter().chain(others.iter()) {
            let Some([mut larger, smaller]) =
                self.routes[from][delegate].needs(query.shape, node, limit)
            else {
                node.delegates[from] = node.delegates[from].without(delegate);
                continue;
            };
            let itself =
                Demand { sites: RegionSet::of(delegate), count: others.contains(delegate).into() };
            if larger.count == 0 {
                larger = itself;
            }
            // With dollars at stake, a delegate that is fast enough may still be too dear.
            if larger.count == 0 && self.model.costs.is_none() {
                node.waiting = node.waiting.without(from);
                return Some(Vec::new());
            }
            let needs = [larger, smaller, itself];
            merged = Some(merged.map_or(needs, |all| std::array::from_fn(|i| all[i].or(needs[i]))));
        }
        merged.map(Vec::from)
    }
}

/// The open sites that remain once every demand that claims all the slots has had its way.
fn usable(demands: &[Demand], open: RegionSet, slots: usize) -> Option<RegionSet> {
    let claims = demands.iter().filter(|demand| demand.count == slots && slots > 0);
    let open = claims.fold(open, |open, demand| open & demand.sites);
    let can_meet = |demand: &Demand| demand.count <= slots.min((demand.sites & open).len());
    (open.len() >= slots && demands.iter().all(can_meet)).then_some(open)
}
