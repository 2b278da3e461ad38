//! The least that a plan in the making can cost.

use super::partial_plan::{PartialPlan, SearchQuery};
use crate::plan::file::MAX_SITES;
use crate::planner::cost::{Costs, Micros};
use crate::planner::score::Axis;
use crate::planner::set::RegionSet;

/// Drops the delegates and open sites that are too dear, and returns the open sites, cheapest
/// first. `None` if every way to finish the node is over the limit.
pub fn narrow(costs: &Costs, query: &SearchQuery, node: &mut PartialPlan) -> Option<Vec<usize>> {
    let shape = query.shape;
    let slots = shape.sites - node.chosen.len();
    let too_dear = |transfer| costs.dollars(shape, transfer) > query.limits[Axis::Cost];
    let front_ends = 0..node.delegates.len();

    // First as if each front-end could choose the remaining sites for itself.
    let delegates = node.delegates.iter().fold(RegionSet::default(), |all, some| all | *some);
    let mut spreading = [0; RegionSet::CAPACITY];
    for delegate in delegates.iter() {
        spreading[delegate] = least_sum(node, slots, |site| costs.write_hop(delegate, site));
    }
    let write = |from, delegate| costs.handover(shape, (from, delegate)) + spreading[delegate];
    let mut alone = 0;
    let mut favourites = Vec::new();
    let mut thresholds = Vec::new();
    for from in front_ends.clone() {
        let favourite =
            node.delegates[from].iter().min_by_key(|delegate| write(from, *delegate))?;
        let prices = |sites: RegionSet, count| {
            smallest((sites & query.readable[from]).iter().map(|s| costs.read_hop(s, from)), count)
        };
        let both = [prices(node.chosen, shape.sites), prices(node.open, slots)].concat();
        let reads = smallest(both.into_iter(), shape.read_quorum);
        alone += write(from, favourite) + reads.iter().sum::<Micros>();
        favourites.push(favourite);
        thresholds.push(*reads.iter().max()?);
    }
    if too_dear(alone) {
        return None;
    }
    for (from, favourite) in favourites.iter().enumerate() {
        let others = alone - write(from, *favourite);
        let delegates = node.delegates[from].iter();
        node.delegates[from] = delegates.filter(|d| !too_dear(others + write(from, *d))).collect();
    }

    // Then with one price for each site: what all favourites pay to write to it, less what it
    // saves readers below their thresholds. Any favourites and thresholds give a true bound.
    let switches = front_ends.clone().map(|from| {
        let extra = |delegate| {
            let hop = |by, site| costs.write_hop(by, site);
            costs.handover(shape, (from, delegate))
                + least_sum(node, slots, |site| hop(delegate, site) - hop(favourites[from], site))
        };
        let mut extras: Vec<_> = node.delegates[from].iter().map(|d| (extra(d), d)).collect();
        extras.sort_unstable();
        extras
    });
    let switches: Vec<Vec<(Micros, usize)>> = switches.collect();
    let switching: Micros = switches.iter().map(|extras| extras[0].0).sum();
    let mut ranked: Vec<(Micros, usize)> = Vec::new();
    for _ in 0..2 {
        let price = |site: usize| -> Micros {
            let share = |from: usize| {
                let saving = (thresholds[from] - costs.read_hop(site, from)).max(0);
                let saving = if query.readable[from].contains(site) { saving } else { 0 };
                costs.write_hop(favourites[from], site) - saving
            };
            front_ends.clone().map(share).sum()
        };
        ranked = node.open.iter().map(|site| (price(site), site)).collect();
        ranked.sort_unstable();
        let added = ranked.get(..slots)?;
        let sites = added.iter().fold(node.chosen, |sites, (_, site)| sites.with(*site));
        let together = switching
            + thresholds.iter().sum::<Micros>() * shape.read_quorum as Micros
            + sites.iter().map(price).sum::<Micros>();
        if too_dear(together) {
            return None;
        }
        for (delegates, extras) in node.delegates.iter_mut().zip(&switches) {
            let affordable =
                extras.iter().take_while(|it| !too_dear(together - extras[0].0 + it.0));
            *delegates = *delegates & affordable.map(|(_, delegate)| *delegate).collect();
        }
        let displaced = added.last().map_or(0, |(price, _)| *price);
        ranked.retain(|(price, _)| !too_dear(together - displaced + price));
        node.open = ranked.iter().map(|(_, site)| *site).collect();
        for (from, threshold) in thresholds.iter_mut().enumerate() {
            let prices = (sites & query.readable[from]).iter().map(|s| costs.read_hop(s, from));
            *threshold = smallest(prices, shape.read_quorum).into_iter().max().unwrap_or(0);
        }
    }
    Some(ranked.into_iter().map(|(_, site)| site).collect())
}

fn smallest(prices: impl Iterator<Item = Micros>, count: usize) -> Vec<Micros> {
    let mut prices: Vec<Micros> = prices.collect();
    if count < prices.len() {
        prices.select_nth_unstable(count);
        prices.truncate(count);
    }
    prices
}

/// The lowest total of `price` over the sites of a finished plan.
fn least_sum(node: &PartialPlan, slots: usize, price: impl Fn(usize) -> Micros) -> Micros {
    // The hottest loop of a search for dollars, so it keeps its few best in place, in order.
    let best = &mut [Micros::MAX; MAX_SITES][..slots];
    for price in node.open.iter().map(&price) {
        if best.last().is_some_and(|worst| price < *worst) {
            let at = best.partition_point(|better| *better <= price);
            best.copy_within(at..slots - 1, at + 1);
            best[at] = price;
        }
    }
    node.chosen.iter().map(&price).chain(best.iter().copied()).sum()
}
