//! Counts the protocol's notes, and warns of those that need an operator.

use std::time::{Duration, Instant};

use metrics::{Counter, counter};
use tracing::warn;

use crate::plan::Region;
use crate::protocol::Note;
use crate::transport::Role;

const NOTES: [(Note, &str); 21] = [
    (Note::ReadRequest, "read_request"),
    (Note::Hedge, "hedge"),
    (Note::CachedBody, "cached_body"),
    (Note::LeasedRead, "leased_read"),
    (Note::StaleRead, "stale_read"),
    (Note::FastWrite, "fast_write"),
    (Note::FastRead, "fast_read"),
    (Note::WideRead, "wide_read"),
    (Note::ReadThroughWrite, "read_through_write"),
    (Note::Phase1b, "phase1b"),
    (Note::WriteBack, "write_back"),
    (Note::Conflict, "conflict"),
    (Note::DelegateFallback, "delegate_fallback"),
    (Note::RoundCommitted, "round_committed"),
    (Note::RoundLost, "round_lost"),
    (Note::JobForwarded, "job_forwarded"),
    (Note::SeriesRecovered, "series_recovered"),
    (Note::ClockAhead, "clock_ahead"),
    (Note::CorruptSplit, "corrupt_split"),
    (Note::Repaired, "key_repaired"),
    (Note::Erased, "tombstone_erased"),
];

pub struct Notes {
    counters: Vec<(Note, Counter)>,
    next_warning: Instant,
}

impl Notes {
    pub fn new(region: &Region, role: Role) -> Self {
        let counters = NOTES.map(|(note, event)| {
            let labels = [
                ("region", region.to_string()),
                ("role", role.to_string()),
                ("event", event.into()),
            ];
            (note, counter!("pando_protocol_events_total", &labels))
        });
        Self { counters: counters.into(), next_warning: Instant::now() }
    }

    pub fn count(&mut self, note: Note) {
        self.counters.iter().filter(|(it, _)| *it == note).for_each(|(_, it)| it.increment(1));
        let warning = match note {
            Note::ClockAhead => {
                "refused a node whose clock is far ahead of ours; check both clocks"
            }
            Note::CorruptSplit => "found a corrupt split, which will be repaired; check the disk",
            _ => return,
        };
        if Instant::now() >= self.next_warning {
            self.next_warning = Instant::now() + Duration::from_secs(10);
            warn!("{warning}");
        }
    }
}
