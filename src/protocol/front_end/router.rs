//! Sends each command to the group in which its key lives, and holds it while the key moves.
//!
//! Invariant: a command goes to a key's new group only after all earlier ones have left the old, so
//! a move keeps their order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::FrontEnd;
use super::client::{Client, Wait};
use super::key_queue::Eviction;
use super::request::KeyRequest;
use crate::plan::region::Region;
use crate::protocol::clock_check::Now;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::machine::Machine;
use crate::protocol::env::Env;
use crate::protocol::ids::{GroupId, Incarnation, Key, Uid};
use crate::protocol::pages::cache::PageCache;
use crate::protocol::reconfig::catalog::{Catalog, KeyHomes, Stage};
use crate::protocol::tuning::Tuning;

/// A key that held commands wait for. The driver moves it with
/// [`crate::protocol::reconfig::key_move::relocate`], and then calls [`Router::finished`].
#[derive(Clone, Debug)]
pub struct Relocation {
    pub key: Key,
    pub homes: KeyHomes,
}

pub struct Router<C> {
    pub relocations: Vec<Relocation>,
    /// Those of the catalog, and older ones for as long as they have commands.
    pub groups: BTreeMap<GroupId, FrontEnd<C>>,
    pub page_cache: PageCache,
    catalog: Arc<Catalog>,
    now: Now,
    /// Keys with earlier commands still in a group that they have left. Later ones line up behind.
    evicting: BTreeMap<Key, GroupId>,
    held: BTreeMap<Key, HeldRequests<C>>,
    /// Keys that are known to have reached their new group. Forgetting one costs only a read.
    arrived: BTreeSet<Key>,
    arrived_bytes: usize,
    region: Option<Region>,
    tuning: Tuning,
    machine: Arc<dyn Machine>,
    /// Yields an incarnation for each group.
    seed: Uid,
}

struct HeldRequests<C> {
    requests: Vec<KeyRequest<C>>,
    sealed_in: Option<GroupId>,
    is_relocating: bool,
}

impl<C: Client> Router<C> {
    /// The incarnation must never have been used before. `region` is `None` for a leader.
    pub fn new(
        catalog: Arc<Catalog>,
        region: Option<Region>,
        tuning: Tuning,
        machine: Arc<dyn Machine>,
        incarnation: Incarnation,
    ) -> Self {
        let mut router = Self {
            relocations: Vec::new(),
            groups: BTreeMap::new(),
            page_cache: PageCache::new(tuning.cache_bytes),
            catalog,
            now: Now::default(),
            evicting: BTreeMap::new(),
            held: BTreeMap::new(),
            arrived: BTreeSet::new(),
            arrived_bytes: 0,
            region,
            tuning,
            machine,
            seed: Uid { origin: incarnation, serial: 0 },
        };
        router.join_groups();
        router
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        self.groups.values_mut().for_each(|front_end| front_end.env.now = now);
    }

    fn join_groups(&mut self) {
        for group in self.catalog.groups() {
            self.groups.entry(group.id).or_insert_with(|| {
                self.seed.serial += 1;
                let tuning = self.tuning.clone();
                let machine = self.machine.clone();
                let incarnation = Incarnation(self.seed.scrambled());
                let mut env =
                    Env::in_group(&self.catalog, group, tuning, machine, None, incarnation);
                env.now = self.now;
                env.page_cache = self.page_cache.clone();
                FrontEnd::new(env, self.region.clone())
            });
        }
    }

    /// Does nothing unless the catalog is newer.
    pub fn adopt(&mut self, catalog: Arc<Catalog>) {
        if catalog.revision <= self.catalog.revision {
            return;
        }
        if catalog.stage == Stage::Settled || catalog.newest().epoch != self.catalog.newest().epoch
        {
            self.arrived.clear();
            self.arrived_bytes = 0;
        }
        self.catalog = catalog;
        self.join_groups();
        for (id, front_end) in &mut self.groups {
            front_end.env.catalog = self.catalog.clone();
            let evicted =
                front_end.evict(|key| target(key, &self.catalog, &self.arrived) == Some(*id));
            self.evicting.extend(evicted.into_iter().map(|key| (key, *id)));
        }
        self.advance_all_held();
    }

    /// Queues a command until the next [`Self::flush`]. The caller bounds how many are pending.
    pub fn submit(&mut self, mut request: KeyRequest<C>) {
        request.start(self.now.monotonic + self.tuning.deadline);
        let key = &request.key;
        let group = request.command.group().or_else(|| self.evicting.get(key).copied());
        let is_held = self.held.contains_key(key);
        match group.or_else(|| target(key, &self.catalog, &self.arrived).filter(|_| !is_held)) {
            Some(group) => match self.groups.get_mut(&group) {
                Some(front_end) => front_end.submit(request),
                None => request.client.finish(Err(Failure::TooSlow)),
            },
            None => self.hold(key.clone(), None, vec![request]),
        }
    }

    fn hold(&mut self, key: Key, sealed_in: Option<GroupId>, mut requests: Vec<KeyRequest<C>>) {
        requests.iter_mut().for_each(|request| request.client.waits_for(Wait::Move));
        let fresh = || HeldRequests { requests: Vec::new(), sealed_in, is_relocating: false };
        let held = self.held.entry(key.clone()).or_insert_with(fresh);
        held.requests.extend(requests);
        self.advance_held(key);
    }

    fn advance_all_held(&mut self) {
        for key in self.held.keys().cloned().collect::<Vec<_>>() {
            self.advance_held(key);
        }
    }

    fn advance_held(&mut self, key: Key) {
        let Some(held) = self.held.get_mut(&key) else { return };
        let homes = self.catalog.homes(&key);
        let open =
            target(&key, &self.catalog, &self.arrived).filter(|it| Some(*it) != held.sealed_in);
        if let Some(front_end) = open.and_then(|group| self.groups.get_mut(&group)) {
            for mut request in std::mem::take(&mut held.requests) {
                // The time that the move took is not held against it.
                request.deadline = self.now.monotonic + self.tuning.deadline;
                front_end.submit(request);
            }
            self.held.remove(&key);
        } else if held.is_relocating {
        } else if held.requests.is_empty() {
            self.held.remove(&key);
        } else if self.catalog.stage >= Stage::Moving && held.sealed_in != Some(homes.to) {
            // Otherwise the seal is from a change that this node has yet to hear of.
            held.is_relocating = true;
            self.relocations.push(Relocation { key, homes });
        }
    }

    pub fn finished(&mut self, Relocation { key, homes }: Relocation, succeeded: bool) {
        let Some(held) = self.held.get_mut(&key) else { return };
        held.is_relocating = false;
        if succeeded && homes == self.catalog.homes(&key) {
            if self.arrived_bytes > self.tuning.arrived_bytes {
                // A later command must not overtake those that are in the new group.
                self.arrived.retain(|key| self.groups.values().any(|it| it.has_commands_on(key)));
                self.arrived_bytes = 0;
            }
            self.arrived_bytes += 2 * size_of::<Key>() + key.name().len();
            self.arrived.insert(key.detached());
            self.advance_held(key);
        }
    }

    /// Acts on timeouts. To be called every few milliseconds unless [`Self::is_idle`].
    pub fn tick(&mut self) {
        self.groups.values_mut().for_each(FrontEnd::tick);
        let grace = Some(2 * self.tuning.deadline);
        let now = self.now.monotonic;
        for held in self.held.values_mut() {
            let overdue = held.requests.extract_if(.., |request| request.age(grace, now));
            overdue.for_each(|request| request.client.finish(Err(Failure::TooSlow)));
        }
        self.advance_all_held();
    }

    /// Starts all that can start. Commands submitted since the last call share their batches and reads.
    pub fn flush(&mut self) {
        loop {
            let mut evicted = Vec::new();
            for (id, front_end) in &mut self.groups {
                front_end.flush();
                evicted.extend(front_end.evicted.drain(..).map(|it| (*id, it)));
            }
            if evicted.is_empty() {
                break;
            }
            for (group, (key, eviction, requests)) in evicted {
                if self.evicting.get(&key) == Some(&group) {
                    self.evicting.remove(&key);
                }
                self.hold(key, (eviction == Eviction::Sealed).then_some(group), requests);
            }
        }
        self.groups.retain(|id, it| it.has_commands() || self.catalog.group(*id).is_some());
    }

    /// When [`Self::flush`] should be called at the latest.
    pub fn next_alarm(&self) -> Option<Duration> {
        self.groups.values().filter_map(FrontEnd::next_alarm).min()
    }

    pub fn is_idle(&self) -> bool {
        self.held.is_empty() && self.groups.values().all(FrontEnd::is_idle)
    }

    /// How long to wait for one exchange with all sites.
    pub fn patience(&self) -> Duration {
        self.groups.values().map(|it| it.env.patience(0)).max().unwrap_or(self.tuning.slack)
    }

    /// How much longer a large message to or from any site may take, because of slow links.
    pub fn queueing_time(&self) -> Duration {
        self.groups.values().map(|it| it.env.queueing_time(usize::MAX)).max().unwrap_or_default()
    }

    /// How many more sites can fail before some key cannot be written. Negative if that is so now.
    pub fn spare_sites(&self) -> i32 {
        let serving = self.catalog.serving().filter_map(|group| self.groups.get(&group.id));
        serving.map(|front_end| front_end.env.spare_sites()).min().unwrap_or(0)
    }
}

/// Where commands on the key go; `None` if it must be moved first.
fn target(key: &Key, catalog: &Catalog, arrived: &BTreeSet<Key>) -> Option<GroupId> {
    let KeyHomes { from, to } = catalog.homes(key);
    if from == to || arrived.contains(key) {
        return Some(to);
    }
    (catalog.stage <= Stage::Moving).then_some(from)
}
