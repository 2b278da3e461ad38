//! The latency that the plan should give a sidecar, from the round trips that nodes measure.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::plan::{Latency, Plan, Region, SiteId, predict};

#[derive(Default)]
pub struct Forecast {
    /// By site: its round trips, by site. A delegate's are part of a write.
    pub of_sites: BTreeMap<SiteId, Vec<Option<Duration>>>,
}

impl Forecast {
    /// For keys outside any keyspace. `own` has the sidecar's round trips, by site.
    pub fn predict(
        &self,
        plan: &Plan,
        region: &Region,
        own: &[Option<Duration>],
    ) -> Option<Latency> {
        let measured = |from: &Region, to: &Region| {
            let round_trips =
                if from == region { own } else { self.of_sites.get(&plan.site_id(from)?)? };
            Some((*round_trips.get(plan.site_id(to)?.index())?)?.as_secs_f64() * 500.0)
        };
        // A site that the sidecar cannot reach is of no use to it, whoever else does.
        let is_usable = |it: &Region| it == region || measured(region, it).is_some();
        predict(plan, &plan.layouts()[0], region, |a, b| {
            measured(a, b).or_else(|| measured(b, a)).filter(|_| is_usable(a) && is_usable(b))
        })
    }
}
