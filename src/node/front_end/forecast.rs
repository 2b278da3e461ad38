//! The latency that the plan should give a sidecar, from the round trips that nodes measure.

use std::collections::BTreeMap;

use crate::node::driver::RoundTrips;
use crate::plan::Plan;
use crate::plan::latency::{Latency, predict};
use crate::plan::region::Region;

/// One-way delays in milliseconds, by the two regions.
#[derive(Default)]
pub struct Forecast(BTreeMap<(Region, Region), f64>);

impl Forecast {
    /// Takes the round trips from a region to the sites of `plan`. A delegate's are part of a write.
    pub fn note(&mut self, from: &Region, plan: &Plan, round_trips: &RoundTrips) {
        for (to, round_trip) in plan.sites().iter().zip(round_trips) {
            let pair = (from.clone(), to.clone());
            match round_trip {
                Some(time) => self.0.insert(pair, time.as_secs_f64() * 500.0),
                None => self.0.remove(&pair),
            };
        }
    }

    /// The latency of the worst front-end's contended transaction with that site as the leader: the
    /// way there and back, and two rounds to a quorum of the usable sites. It takes only what sites
    /// measure, which every node hears alike, so a front-end without a site is left out.
    pub fn as_leader_ms(&self, plan: &Plan, leader: &Region, usable: &[&Region]) -> f64 {
        let round_trip = |to: &Region| match to == leader {
            true => Some(0.0),
            false => self.0.get(&(leader.clone(), to.clone())).map(|one_way| 2.0 * one_way),
        };
        let mut times: Vec<f64> = usable.iter().filter_map(|site| round_trip(site)).collect();
        times.sort_by(f64::total_cmp);
        let round = times.get(plan.layouts()[0].quorums.phase2 - 1).unwrap_or(&f64::INFINITY);
        2.0 * round + plan.front_ends().filter_map(round_trip).fold(0.0, f64::max)
    }

    /// For keys outside any keyspace.
    pub fn predict(&self, plan: &Plan, region: &Region) -> Option<Latency> {
        let measured =
            |from: &Region, to: &Region| self.0.get(&(from.clone(), to.clone())).copied();
        // A site that the sidecar cannot reach is of no use to it, whoever else does.
        let is_usable = |it: &Region| it == region || measured(region, it).is_some();
        predict(plan, &plan.layouts()[0], region, |a, b| {
            measured(a, b).or_else(|| measured(b, a)).filter(|_| is_usable(a) && is_usable(b))
        })
    }
}
