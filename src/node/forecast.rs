//! The latency that the plan should give a sidecar, from the round trips that nodes measure.

use std::collections::BTreeMap;

use super::RoundTrips;
use crate::plan::{Latency, Plan, Region, predict};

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
