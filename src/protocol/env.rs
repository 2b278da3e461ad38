//! What every part of a node's protocol shares: the plan, the time, the links and the outbox.
//!
//! The driver sets the time and the links before each call, and sends the outputs after it. Nothing
//! else gets in or out, which is why the simulator can replay a run from its seed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use super::clock_check::Now;
use super::command::machine::Machine;
use super::event::ProtocolEvent;
use super::ids::{GroupId, Incarnation, Key, Peer, Uid, WallTime};
use super::message::{KeyMessage, Message};
use super::pages::cache::PageCache;
use super::paxos::ballot::Ballot;
use super::paxos::reply_latency::ReplyLatency;
use super::queueing::{Queueing, RecentQueueing};
use super::reconfig::catalog::{Catalog, Group, Ownership};
use super::tuning::Tuning;
use crate::coding::Code;
use crate::plan::region::Region;
use crate::plan::{Layout, Plan, SiteId};

#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly every output is of the large kind")]
pub enum Output {
    /// May be lost, delayed, reordered or duplicated.
    Send(Peer, Message),
    Event(ProtocolEvent),
}

pub struct Env {
    pub group: GroupId,
    /// That of the group's epoch, which numbers its sites.
    pub plan: Arc<Plan>,
    pub(super) catalog: Arc<Catalog>,
    pub tuning: Tuning,
    pub now: Now,
    pub outputs: Vec<Output>,
    pub me: Peer,
    pub(super) machine: Arc<dyn Machine>,
    pub(super) page_cache: PageCache,
    pub(super) latency: ReplyLatency,
    /// When a read of each key is to be looked at again, sooner than a tick would.
    pub(super) alarms: BinaryHeap<Reverse<(Duration, Key)>>,
    last_id: Uid,
    layouts: Vec<(Arc<Layout>, Code)>,
    /// By site; `None` while it cannot be reached or does not vote.
    round_trips: Vec<Option<Duration>>,
    /// By site, and empty while no link is slow.
    queues: Vec<RecentQueueing>,
}

impl Env {
    /// For the first shard of a deployment's first plan.
    pub fn new(
        plan: Arc<Plan>,
        tuning: Tuning,
        machine: Arc<dyn Machine>,
        site: Option<SiteId>,
        incarnation: Incarnation,
    ) -> Self {
        let catalog = Arc::new(Catalog::first(plan));
        let group = catalog.groups().next().expect("a plan has a shard");
        Self::in_group(&catalog, group, tuning, machine, site, incarnation)
    }

    /// `site` is `None` for a front-end. The incarnation must never have been used before.
    pub fn in_group(
        catalog: &Arc<Catalog>,
        group: &Group,
        tuning: Tuning,
        machine: Arc<dyn Machine>,
        site: Option<SiteId>,
        incarnation: Incarnation,
    ) -> Self {
        let plan = group.plan.clone();
        let layouts = plan.layouts().iter().map(|layout| {
            (Arc::new(layout.clone()), Code::new(layout.data_splits, layout.sites.len()))
        });
        Self {
            group: group.id,
            catalog: catalog.clone(),
            page_cache: PageCache::new(tuning.cache_bytes),
            tuning,
            now: Now::default(),
            outputs: Vec::new(),
            me: site.map_or(Peer::FrontEnd(incarnation), Peer::Site),
            machine,
            latency: ReplyLatency::default(),
            alarms: BinaryHeap::new(),
            last_id: Uid { origin: incarnation, serial: 0 },
            layouts: layouts.collect(),
            round_trips: vec![None; plan.sites().len()],
            queues: Vec::new(),
            plan,
        }
    }

    /// Returns whether the site's reachability changed.
    pub fn set_link(&mut self, site: SiteId, round_trip: Option<Duration>) -> bool {
        let before = std::mem::replace(&mut self.round_trips[site.index()], round_trip);
        before.is_some() != round_trip.is_some()
    }

    /// Notes how long messages wait on their way to the site, from it, or onward from there. To be
    /// called several times a second while they do, and once more when they no longer do.
    pub fn note_queueing(&mut self, site: SiteId, queueing: Queueing) {
        let now = self.now.monotonic;
        self.queues.resize(self.round_trips.len(), RecentQueueing::default());
        // More could earn no more patience, and would take longer to fade.
        let [small, large] =
            [queueing.small, queueing.large].map(|it| it.min(self.tuning.retention));
        self.queues[site.index()].note(Queueing { small, large }, now);
        if self.queues.iter().all(|queue| queue.at(now) == Queueing::default()) {
            self.queues.clear();
        }
    }

    pub(super) fn new_id(&mut self) -> Uid {
        self.last_id.serial += 1;
        self.last_id
    }

    pub fn incarnation(&self) -> Incarnation {
        self.last_id.origin
    }

    pub(super) fn is_mine(&self, id: Uid) -> bool {
        id.origin == self.last_id.origin
    }

    pub(super) fn new_ballot(&mut self, time: WallTime) -> Ballot {
        Ballot { time, id: self.new_id() }
    }

    pub(super) fn is_too_far_ahead(&self, time: WallTime) -> bool {
        time > self.now.ordering().plus(self.tuning.max_clock_lead)
    }

    /// Whether no ballot that this node would promise could have led to such a ceiling.
    pub(super) fn is_absurd_ceiling(&self, ceiling: WallTime) -> bool {
        self.is_too_far_ahead(ceiling.minus(2 * self.tuning.ceiling_step))
    }

    pub(super) fn layout(&self, key: &Key) -> Arc<Layout> {
        self.layouts[self.plan.layout_index(key.name())].0.clone()
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Those in which the group has keys, with their positions in the plan.
    pub(super) fn layouts_in_use(&self) -> impl Iterator<Item = (usize, &Layout)> {
        self.catalog.group(self.group).into_iter().flat_map(Group::layouts)
    }

    pub(super) fn ownership(&self, key: &Key) -> Ownership {
        self.catalog.ownership(key, self.group)
    }

    /// A later plan may have changed the delegate of a key that it left in place.
    pub(super) fn delegate(&self, key: &Key, front_end: &Region) -> Option<SiteId> {
        let own = self.plan.layout(key.name());
        let newest = self.catalog.newest();
        let layout = newest.layout(key.name());
        if layout.placement != own.placement {
            return own.delegate(front_end);
        }
        self.plan.site_id(newest.region(layout.delegate(front_end)?))
    }

    pub(super) fn code(&self, key: &Key) -> &Code {
        &self.layouts[self.plan.layout_index(key.name())].1
    }

    /// A node whose clock is not trusted reaches nobody, and so begins no read, write or upkeep.
    pub(super) fn round_trip(&self, site: SiteId) -> Option<Duration> {
        self.round_trips.get(site.index())?.filter(|_| self.now.is_trusted())
    }

    pub(super) fn reaches(&self, site: SiteId) -> bool {
        self.round_trip(site).is_some()
    }

    pub(super) fn reachable(&self, layout: &Layout) -> usize {
        layout.sites.iter().filter(|site| self.reaches(**site)).count()
    }

    /// How many more sites can fail before some key cannot be written. Negative if that is so now.
    pub fn spare_sites(&self) -> i32 {
        let spare = |layout| self.reachable(layout) as i32 - Layout::working_set(layout) as i32;
        self.layouts_in_use().map(|(_, layout)| spare(layout)).min().unwrap_or(0)
    }

    /// The reachable sites, nearest first.
    pub(super) fn nearest(&self, layout: &Layout) -> Vec<SiteId> {
        let mut sites = layout.sites.clone();
        sites.retain(|site| self.reaches(*site));
        sites.sort_by_key(|site| {
            Some(self.latency.distance(*site, self.round_trip(*site)?, self.now.monotonic))
        });
        sites
    }

    /// The order in which sites lead a key. Every node derives the same one. Delegates come first,
    /// since a plan picks them for their short way to a Phase 2 quorum.
    pub(super) fn leaders(&self, key: &Key) -> Vec<SiteId> {
        let layout = self.layout(key);
        let mut sites = layout.sites.clone();
        let first = key.hash() % sites.len() as u64;
        sites.rotate_left(first as usize);
        sites.sort_by_key(|site| Reverse(layout.delegations_to(*site)));
        sites
    }

    /// How long to wait for one exchange with all sites that moves `bytes`.
    pub(super) fn patience(&self, bytes: usize) -> Duration {
        self.patience_without_queues(bytes) + self.queueing_time(bytes)
    }

    pub(super) fn patience_without_queues(&self, bytes: usize) -> Duration {
        let farthest = self.round_trips.iter().flatten().max().copied().unwrap_or_default();
        2 * farthest + self.tuning.slack + transfer_time(bytes)
    }

    /// How much longer such an exchange may take, because bytes are moving over slow links.
    pub(super) fn queueing_time(&self, bytes: usize) -> Duration {
        if self.queues.iter().all(|queue| queue.at(self.now.monotonic) == Queueing::default()) {
            return Duration::ZERO;
        }
        self.allowance(Queueing::of_quorum(&self.plan, |site| self.queueing_at(site)), bytes)
    }

    /// The same for an exchange that cannot do without this site.
    pub(super) fn queueing_time_through(&self, site: SiteId, bytes: usize) -> Duration {
        let own = self.allowance(self.queueing_at(site).unwrap_or_default(), bytes);
        own.max(self.queueing_time(bytes))
    }

    fn queueing_at(&self, site: SiteId) -> Option<Queueing> {
        let queue = self.queues.get(site.index()).filter(|_| self.reaches(site))?;
        Some(queue.at(self.now.monotonic))
    }

    /// After the retention the sites may have forgotten the ballot, so a longer wait is in vain.
    fn allowance(&self, queueing: Queueing, bytes: usize) -> Duration {
        queueing.allowance(bytes).min(self.tuning.retention)
    }

    /// How long sites may hold back their votes on the key.
    pub(super) fn lease(&self, key: &Key) -> Duration {
        self.plan.layout(key.name()).lease.unwrap_or_default()
    }

    pub(super) fn send(&mut self, to: Peer, key: &Key, message: KeyMessage) {
        self.outputs.push(Output::Send(to, Message::Key(key.clone(), message)));
    }

    pub(super) fn broadcast(&mut self, key: &Key, message: &KeyMessage) {
        for site in &self.layout(key).sites {
            self.send(Peer::Site(*site), key, message.clone());
        }
    }

    pub(super) fn count(&mut self, event: ProtocolEvent) {
        self.outputs.push(Output::Event(event));
    }
}

/// Generous, at a second per megabyte: giving up on a large transfer only starts another.
pub(super) fn transfer_time(bytes: usize) -> Duration {
    Duration::from_micros(bytes as u64)
}
