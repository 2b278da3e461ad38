//! The gauges that both roles keep, over all their groups.

use std::collections::BTreeMap;

use metrics::gauge;

use super::driver::RoundTrips;
use crate::protocol::clock_check::ClockVerdict;
use crate::protocol::ids::GroupId;
use crate::protocol::reconfig::catalog::{Catalog, Member, Stage};
use crate::transport::meter::peer_labels;
use crate::transport::network::Network;
use crate::transport::tls::identity::Role;

pub struct Gauges {
    network: Network,
    role: Role,
    reachable: BTreeMap<Member, bool>,
}

impl Gauges {
    pub fn new(network: Network, role: Role) -> Self {
        Self { network, role, reachable: BTreeMap::new() }
    }

    /// `spare_sites` is `None` for a site that does not vote.
    pub fn publish<'a>(
        &mut self,
        catalog: &Catalog,
        spare_sites: Option<i32>,
        links: impl Iterator<Item = (GroupId, &'a RoundTrips)>,
    ) {
        let region = &self.network.region;
        let labels = [("region", region.to_string()), ("role", self.role.to_string())];
        let layouts = catalog.serving().flat_map(|group| group.layouts());
        let faults = layouts.map(|(_, layout)| layout.faults).min().unwrap_or(0);
        gauge!("pando_spare_sites", &labels).set(spare_sites.map_or(f64::NAN, f64::from));
        let verdict = self.network.clock.now().verdict;
        gauge!("pando_clock_wrong", &labels).set(u8::from(verdict == ClockVerdict::Wrong));
        gauge!("pando_tolerated_faults", &labels).set(faults as f64);
        gauge!("pando_plan_epoch", &labels[..1]).set(catalog.newest().epoch.0);
        gauge!("pando_plan_changing", &labels[..1]).set(u8::from(catalog.stage != Stage::Settled));

        let mut reachable = BTreeMap::new();
        for (group, round_trips) in links {
            let Some(group) = catalog.group(group).filter(|group| !group.is_unborn) else {
                continue;
            };
            for site in group.sites() {
                *reachable.entry(group.member(site)).or_insert(true) &=
                    round_trips[site.index()].is_some();
            }
        }
        reachable.retain(|member, _| self.role != Role::Site || *member != self.network.member());
        for (member, is_up) in
            reachable.iter().filter(|(it, now)| self.reachable.get(it) != Some(now))
        {
            gauge!("pando_site_reachable", &peer_labels(region, self.role, member))
                .set(u8::from(*is_up));
        }
        // The exporter cannot drop a series.
        for gone in self.reachable.keys().filter(|member| !reachable.contains_key(member)) {
            for name in [
                "pando_site_reachable",
                "pando_peer_round_trip_seconds",
                "pando_peer_clock_skew_seconds",
            ] {
                gauge!(name, &peer_labels(region, self.role, gone)).set(f64::NAN);
            }
        }
        self.reachable = reachable;
    }
}
