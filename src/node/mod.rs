//! Joins the protocol to the transport, the disk and the clock.

mod admin;
mod forecast;
mod front_end;
mod guests;
mod queries;
mod relay;
mod site;

use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::{counter, gauge};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::{Instrument, warn};

pub use admin::SiteControl;
pub use front_end::{FrontEndNode, Handle, Helper, Submission};
pub use queries::{Listener, Queries};
pub use relay::MAX_TOPICS;
pub use site::{SiteNode, trouble};

use crate::plan::SiteId;
use crate::protocol::{Env, Machine, Note, Now, Output, Tuning};
pub use crate::transport::wall_clock;
use crate::transport::{Link, LinkEvent, Local};

const TICK: Duration = Duration::from_millis(10);
/// Bounds a node's queue of events, and how many it handles before it sends and commits.
const EVENTS: usize = 256;

/// What the two roles do alike around their state machines.
struct Driver {
    local: Arc<Local>,
    started: Instant,
    round_trips: Vec<Option<Duration>>,
    counters: Vec<(Note, metrics::Counter)>,
    next_warning: Instant,
}

const NOTES: [(Note, &str); 12] = [
    (Note::FastWrite, "fast_write"),
    (Note::FastRead, "fast_read"),
    (Note::WideRead, "wide_read"),
    (Note::ReadThroughWrite, "read_through_write"),
    (Note::Phase1b, "phase1b"),
    (Note::WriteBack, "write_back"),
    (Note::Conflict, "conflict"),
    (Note::DelegateFallback, "delegate_fallback"),
    (Note::ClockAhead, "clock_ahead"),
    (Note::CorruptSplit, "corrupt_split"),
    (Note::Repaired, "key_repaired"),
    (Note::Erased, "tombstone_erased"),
];

impl Driver {
    fn new(local: Arc<Local>) -> Self {
        let (region, role) = (local.network.region.to_string(), local.role.to_string());
        let counters = NOTES.map(|(note, event)| {
            let labels =
                [("region", region.clone()), ("role", role.clone()), ("event", event.into())];
            (note, counter!("pando_protocol_events_total", &labels))
        });
        Self {
            started: Instant::now(),
            round_trips: vec![None; local.network.sites.len()],
            counters: counters.into(),
            next_warning: Instant::now(),
            local,
        }
    }

    fn env(&self, tuning: Tuning, machine: Arc<dyn Machine>, site: Option<SiteId>) -> Env {
        Env::new(self.local.network.plan.clone(), tuning, machine, site, self.local.incarnation)
    }

    fn now(&self) -> Now {
        Now { monotonic: self.started.elapsed(), wall: wall_clock() }
    }

    /// Dials every site but `except`, until the returned set is dropped.
    fn dial_sites<E>(&mut self, except: Option<SiteId>, events: &mpsc::Sender<E>) -> JoinSet<()>
    where
        E: From<LinkEvent> + Send + 'static,
    {
        let mut links = JoinSet::new();
        for site in self.local.network.plan.site_ids().filter(|site| Some(*site) != except) {
            self.note_link(site, None);
            let link = Link { local: self.local.clone(), site, events: events.clone() };
            links.spawn(link.maintain().in_current_span());
        }
        links
    }

    fn note_link(&mut self, site: SiteId, round_trip: Option<Duration>) {
        self.round_trips[site.index()] = round_trip;
        gauge!("pando_site_reachable", &self.local.labels_for(site))
            .set(u8::from(round_trip.is_some()));
    }

    /// Sets the gauges that both roles have.
    fn publish(&self, env: &Env) {
        let region = ("region", self.local.network.region.to_string());
        let labels = [region.clone(), ("role", self.local.role.to_string())];
        let faults = env.plan.layouts().iter().map(|layout| layout.faults).min().unwrap_or(0);
        gauge!("pando_spare_sites", &labels).set(env.spare_sites());
        gauge!("pando_tolerated_faults", &labels).set(faults as f64);
        gauge!("pando_plan_epoch", &labels[..1]).set(env.plan.epoch.0);
        gauge!("pando_plan_changing", &labels[..1]).set(0);
    }

    fn deliver(&mut self, env: &mut Env) {
        for output in env.outputs.drain(..) {
            match output {
                Output::Send(to, message) => self.local.send(to, message),
                Output::Note(note) => self.count(note),
            }
        }
    }

    fn count(&mut self, note: Note) {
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
