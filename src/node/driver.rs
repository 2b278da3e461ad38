//! What both roles do alike around a group's state machine.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tracing::Instrument;

use super::event_counters::EventCounters;
use crate::plan::SiteId;
use crate::protocol::env::{Env, Output};
use crate::protocol::reconfig::catalog::Group;
use crate::transport::dial::{Link, LinkEvent};
use crate::transport::local::Local;
use crate::transport::tls::identity::Role;

pub(super) const TICK: Duration = Duration::from_millis(10);
/// Bounds a node's queue of events, and how many it handles before it sends and commits.
pub(super) const EVENTS: usize = 256;

/// By site: the round trip, or `None` while it is silent or does not vote.
pub(super) type RoundTrips = Vec<Option<Duration>>;

/// What both roles do alike around a group's state machine. Dropping it ends the links.
pub(super) struct Driver {
    pub(super) local: Arc<Local>,
    pub(super) round_trips: RoundTrips,
    counters: EventCounters,
    runtime: tokio::runtime::Handle,
    tasks: JoinSet<()>,
    pub(super) links: BTreeMap<SiteId, AbortHandle>,
}

impl Driver {
    pub(super) fn new(local: Arc<Local>) -> Self {
        Self {
            round_trips: vec![None; local.plan.sites().len()],
            counters: EventCounters::new(&local.network.region, local.role),
            runtime: tokio::runtime::Handle::current(),
            tasks: JoinSet::new(),
            links: BTreeMap::new(),
            local,
        }
    }

    /// Dials the group's other sites, and no longer those that have left it, which it returns.
    pub(super) fn link<E: From<LinkEvent> + Send + 'static>(
        &mut self,
        group: &Group,
        events: &mpsc::Sender<E>,
    ) -> Vec<SiteId> {
        let mut sites = group.sites();
        let network = &self.local.network;
        let own = group.site_of(&network.member()).filter(|_| self.local.role == Role::Site);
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

    pub(super) fn deliver(&mut self, env: &mut Env) {
        for output in env.outputs.drain(..) {
            match output {
                Output::Send(to, message) => self.local.send(to, message),
                Output::Event(event) => self.counters.count(event),
            }
        }
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}
