//! Whether a few more sites can meet a list of demands at once.
//!
//! Sites that serve the same demands are interchangeable here, which spares the search from
//! trying each of a city's data centres in turn.

use std::cmp::Reverse;

use super::partial_plan::PartialPlan;
use crate::planner::set::RegionSet;

/// Only the tightest demands are checked. Leaving one out never loses a plan.
const MAX_DEMANDS: usize = 32;
const MAX_STEPS: usize = 2000;

/// At least `count` of `sites` must be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Demand {
    pub sites: RegionSet,
    pub count: usize,
}

impl Demand {
    /// What is left to do if the finished plan must have `count` of `sites`.
    pub fn remaining(sites: RegionSet, count: usize, node: &PartialPlan) -> Self {
        Self { sites: sites & node.open, count: count.saturating_sub((sites & node.chosen).len()) }
    }

    /// Holds whenever one of the two does.
    pub fn or(self, other: Self) -> Self {
        Self { sites: self.sites | other.sites, count: self.count.min(other.count) }
    }

    /// The sites that both demands must share, if only `slots` can be added.
    pub fn overlap(self, other: Self, slots: usize) -> Self {
        let count = (self.count + other.count).saturating_sub(slots);
        Self { sites: self.sites & other.sites, count }
    }

    pub fn slack(self) -> isize {
        self.sites.len() as isize - self.count as isize
    }
}

/// Sites that serve the same demands, which `serves` has a bit for.
#[derive(Clone, Copy)]
struct DemandClass {
    serves: u32,
    sites: RegionSet,
}

/// At most `slots` sites that look likely to meet the demands; `None` only if no sites can.
pub fn cover(demands: &[Demand], open: RegionSet, slots: usize) -> Option<RegionSet> {
    let demands = &demands[..demands.len().min(MAX_DEMANDS)];
    let mut classes = vec![DemandClass { serves: 0, sites: open }];
    let mut counts = [0; MAX_DEMANDS];
    for (bit, demand) in demands.iter().enumerate() {
        counts[bit] = demand.count as u8;
        for at in 0..classes.len() {
            let DemandClass { serves, sites } = classes[at];
            let inside = DemandClass { serves: serves | 1 << bit, sites: sites & demand.sites };
            if inside.sites == sites {
                classes[at] = inside;
            } else if !inside.sites.is_empty() {
                classes[at].sites = sites - demand.sites;
                classes.push(inside);
            }
        }
    }
    extend(classes, counts, slots, &mut 0)
}

fn extend(
    mut classes: Vec<DemandClass>,
    counts: [u8; MAX_DEMANDS],
    slots: usize,
    steps: &mut usize,
) -> Option<RegionSet> {
    let unmet = || (0..MAX_DEMANDS).filter(|bit| counts[*bit] > 0);
    let mask: u32 = unmet().map(|bit| 1 << bit).sum();
    *steps += 1;
    if mask == 0 || *steps > MAX_STEPS {
        return Some(RegionSet::default());
    }
    let urgent: u32 =
        unmet().filter(|bit| usize::from(counts[*bit]) >= slots).map(|b| 1 << b).sum();
    classes.retain_mut(|class| {
        class.serves &= mask;
        class.serves != 0 && class.serves & urgent == urgent && !class.sites.is_empty()
    });
    classes.sort_by_key(|class| Reverse(class.serves.count_ones()));

    let each_site = classes.iter().flat_map(|class| class.sites.iter().map(|_| class.serves));
    let supply: u32 = each_site.take(slots).map(u32::count_ones).sum();
    if supply < counts.iter().map(|count| u32::from(*count)).sum()
        || counts.iter().any(|count| usize::from(*count) > slots)
    {
        return None;
    }
    let servers = |bit: &usize| classes.iter().filter(|class| class.serves >> bit & 1 == 1).count();
    let scarcest = unmet().min_by_key(servers)?;
    while let Some(at) = classes.iter().position(|class| class.serves >> scarcest & 1 == 1) {
        let DemandClass { serves, sites } = classes[at];
        let site = sites.first()?;
        let mut rest = classes.clone();
        rest[at].sites = sites.without(site);
        let left = std::array::from_fn(|bit| counts[bit] - (serves >> bit & 1) as u8);
        if let Some(added) = extend(rest, left, slots - 1, steps) {
            return Some(added.with(site));
        }
        // A site that serves no more than the one that failed would fail too.
        classes.retain(|class| class.serves & !serves != 0);
    }
    None
}
