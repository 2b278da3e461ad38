//! What a node measures of its connections with one site.

use std::time::Duration;

use metrics::{Counter, Gauge, counter, gauge};
use quinn::Connection;

use super::local::Local;
use super::tls::identity::Role;
use crate::plan::SiteId;
use crate::plan::region::Region;
use crate::protocol::ids::WallTime;
use crate::protocol::reconfig::catalog::Member;

/// The labels of a metric that a node in `region` keeps about a site.
pub fn peer_labels(region: &Region, role: Role, site: &Member) -> [(&'static str, String); 4] {
    [
        ("region", region.to_string()),
        ("role", role.to_string()),
        ("site", site.region.to_string()),
        ("shard", site.shard.to_string()),
    ]
}

pub struct Meter {
    round_trip: Gauge,
    clock_skew: Gauge,
    /// Sent, then received: the counter, and how much of this connection's bytes it has.
    bytes: [(Counter, u64); 2],
}

impl Meter {
    /// For one connection.
    pub fn new(local: &Local, site: SiteId) -> Self {
        let labels = peer_labels(&local.network.region, local.role, &local.member(site));
        Self {
            round_trip: gauge!("pando_peer_round_trip_seconds", &labels),
            clock_skew: gauge!("pando_peer_clock_skew_seconds", &labels),
            bytes: ["pando_peer_sent_bytes_total", "pando_peer_received_bytes_total"]
                .map(|name| (counter!(name, &labels), 0)),
        }
    }

    pub fn read(&mut self, connection: &Connection) {
        let stats = connection.stats();
        self.round_trip.set(stats.path.rtt);
        for ((counter, counted), total) in
            self.bytes.iter_mut().zip([stats.udp_tx.bytes, stats.udp_rx.bytes])
        {
            counter.increment(total - std::mem::replace(counted, total));
        }
    }

    /// `theirs` is the site's clock as of half a round trip before `ours`.
    pub fn compare_clocks(&self, theirs: WallTime, ours: WallTime, round_trip: Duration) {
        self.clock_skew.set((theirs.plus(round_trip / 2).0 as f64 - ours.0 as f64) / 1e6);
    }
}
