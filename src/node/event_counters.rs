//! Counts the protocol's notes, and warns of those that need an operator.

use std::time::{Duration, Instant};

use metrics::{Counter, counter};
use tracing::warn;

use crate::plan::region::Region;
use crate::protocol::event::ProtocolEvent;
use crate::transport::tls::identity::Role;

const EVENT_NAMES: [(ProtocolEvent, &str); 24] = [
    (ProtocolEvent::ReadRequest, "read_request"),
    (ProtocolEvent::Hedge, "hedge"),
    (ProtocolEvent::CachedBody, "cached_body"),
    (ProtocolEvent::LeasedRead, "leased_read"),
    (ProtocolEvent::StaleRead, "stale_read"),
    (ProtocolEvent::FastWrite, "fast_write"),
    (ProtocolEvent::FastRead, "fast_read"),
    (ProtocolEvent::WideRead, "wide_read"),
    (ProtocolEvent::ReadThroughWrite, "read_through_write"),
    (ProtocolEvent::Phase1b, "phase1b"),
    (ProtocolEvent::WriteBack, "write_back"),
    (ProtocolEvent::Conflict, "conflict"),
    (ProtocolEvent::DelegateFallback, "delegate_fallback"),
    (ProtocolEvent::RoundCommitted, "round_committed"),
    (ProtocolEvent::RoundLost, "round_lost"),
    (ProtocolEvent::JobForwarded, "job_forwarded"),
    (ProtocolEvent::SeriesRecovered, "series_recovered"),
    (ProtocolEvent::ClockAhead, "clock_ahead"),
    (ProtocolEvent::CorruptSplit, "corrupt_split"),
    (ProtocolEvent::Repaired, "key_repaired"),
    (ProtocolEvent::Erased, "tombstone_erased"),
    (ProtocolEvent::PageFetch, "page_fetch"),
    (ProtocolEvent::PageRepaired, "page_repaired"),
    (ProtocolEvent::PageCollected, "page_collected"),
];

pub struct EventCounters {
    counters: Vec<(ProtocolEvent, Counter)>,
    next_warning: Instant,
}

impl EventCounters {
    pub fn new(region: &Region, role: Role) -> Self {
        let counters = EVENT_NAMES.map(|(event, name)| {
            let labels = [
                ("region", region.to_string()),
                ("role", role.to_string()),
                ("event", name.into()),
            ];
            (event, counter!("pando_protocol_events_total", &labels))
        });
        Self { counters: counters.into(), next_warning: Instant::now() }
    }

    pub fn count(&mut self, event: ProtocolEvent) {
        self.counters.iter().filter(|(it, _)| *it == event).for_each(|(_, it)| it.increment(1));
        let warning = match event {
            ProtocolEvent::ClockAhead => {
                "refused a node whose clock is far ahead of ours; check both clocks"
            }
            ProtocolEvent::CorruptSplit => {
                "found a corrupt split, which will be repaired; check the disk"
            }
            _ => return,
        };
        if Instant::now() >= self.next_warning {
            self.next_warning = Instant::now() + Duration::from_secs(10);
            warn!("{warning}");
        }
    }
}
