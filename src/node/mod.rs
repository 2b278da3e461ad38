//! Joins the protocol to the transport, the disk and the clock.

mod admin;
mod call;
mod coordinator;
mod forecast;
mod front_end;
mod gauges;
mod guests;
mod leaders;
mod listing;
mod notes;
mod observer;
mod queries;
mod relay;
mod seat;
mod site;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tracing::Instrument;

pub use admin::SiteControl;
pub use call::Call;
pub use coordinator::CoordinatorHandle;
pub use front_end::{FrontEndNode, Handle, Helper, Submission};
pub use listing::{Page, Sighting};
pub use observer::{Observation, Observer};
pub use queries::{Listener, Queries};
pub use relay::MAX_TOPICS;
pub use site::{SiteNode, trouble};

use crate::plan::SiteId;
use crate::protocol::{Env, Group, Now, Output};
pub use crate::transport::wall_clock;
use crate::transport::{Link, LinkEvent, Local, Role};
use notes::Notes;

const TICK: Duration = Duration::from_millis(10);
/// Bounds a node's queue of events, and how many it handles before it sends and commits.
const EVENTS: usize = 256;

/// By site: the round trip, or `None` while it is silent or does not vote.
type RoundTrips = Vec<Option<Duration>>;

fn now(started: Instant) -> Now {
    Now { monotonic: started.elapsed(), wall: wall_clock() }
}

/// What both roles do alike around a group's state machine. Dropping it ends the links.
struct Driver {
    local: Arc<Local>,
    round_trips: RoundTrips,
    notes: Notes,
    runtime: tokio::runtime::Handle,
    tasks: JoinSet<()>,
    links: BTreeMap<SiteId, AbortHandle>,
}

impl Driver {
    fn new(local: Arc<Local>) -> Self {
        Self {
            round_trips: vec![None; local.plan.sites().len()],
            notes: Notes::new(&local.network.region, local.role),
            runtime: tokio::runtime::Handle::current(),
            tasks: JoinSet::new(),
            links: BTreeMap::new(),
            local,
        }
    }

    /// Dials the group's other sites, and no longer those that have left it, which it returns.
    fn link<E: From<LinkEvent> + Send + 'static>(
        &mut self,
        group: &Group,
        events: &mpsc::Sender<E>,
    ) -> Vec<SiteId> {
        let (mut sites, network) = (group.sites(), &self.local.network);
        let own = group.seat(&network.member()).filter(|_| self.local.role == Role::Site);
        sites.retain(|site| Some(*site) != own);
        let mut gone = Vec::new();
        for (site, link) in self.links.extract_if(.., |site, _| !sites.contains(site)) {
            self.round_trips[site.index()] = None;
            link.abort();
            gone.push(site);
        }
        for site in sites {
            self.links.entry(site).or_insert_with(|| {
                let link = Link { local: self.local.clone(), site, events: events.clone() };
                self.tasks.spawn_on(link.maintain().in_current_span(), &self.runtime)
            });
        }
        gone
    }

    fn deliver(&mut self, env: &mut Env) {
        for output in env.outputs.drain(..) {
            match output {
                Output::Send(to, message) => self.local.send(to, message),
                Output::Note(note) => self.notes.count(note),
            }
        }
    }
}
