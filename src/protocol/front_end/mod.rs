//! A front-end: turns commands into reads and writes. The paper's front-end (section 2.1) is here a
//! sidecar, an operator's command, or a site that leads transactions.
//!
//! The [`router`] has one [`FrontEnd`] for each group, and that has a queue for each key with
//! commands. The queue starts a [`crate::protocol::paxos::reader::Reader`] for reads, and a `write`
//! for a batch.
//!
//! Invariant: one client's commands on one key take effect in the order in which it sent them.

mod admission;
mod cache;
pub mod client;
mod key_queue;
mod page_reads;
mod reads;
pub mod request;
pub mod router;
mod shared;
mod write;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::env::Env;
use super::ids::{Key, Peer};
use super::message::{KeyMessage, Message};
use crate::plan::SiteId;
use crate::plan::region::Region;
use admission::Turn;
use client::Client;
use key_queue::{Eviction, KeyQueue};
use request::KeyRequest;
use shared::SharedState;

pub struct FrontEnd<C> {
    pub env: Env,
    /// Commands that were not applied here and never will be, in their order.
    pub(super) evicted: Vec<(Key, Eviction, Vec<KeyRequest<C>>)>,
    shared: SharedState,
    /// Boxed, as are other large values in maps, since a B-tree moves its values around.
    queues: BTreeMap<Key, Box<KeyQueue<C>>>,
    /// Queues that may be able to start something.
    runnable: BTreeSet<Key>,
}

impl<C: Client> FrontEnd<C> {
    /// `region` is `None` for a leader, which is a site itself and needs no delegate.
    pub fn new(env: Env, region: Option<Region>) -> Self {
        Self {
            env,
            evicted: Vec::new(),
            shared: SharedState::new(region),
            queues: BTreeMap::new(),
            runnable: BTreeSet::new(),
        }
    }

    /// Queues a command until the next [`Self::flush`].
    pub(super) fn submit(&mut self, request: KeyRequest<C>) {
        let key = request.key.clone();
        self.queues
            .entry(key.clone())
            .or_insert_with(|| Box::new(KeyQueue::new(key.clone())))
            .push(request);
        self.runnable.insert(key);
    }

    pub fn receive(&mut self, from: Peer, message: Message) {
        let (Peer::Site(site), Message::Key(key, message)) = (from, message) else { return };
        if let KeyMessage::Revoke { tag } = message {
            self.shared.cache.outdate(&key);
            self.queues.get_mut(&key).into_iter().for_each(|queue| queue.outdate_reads());
            self.env.send(from, &key, KeyMessage::Release { tag });
        } else if self.env.layout(&key).sites.contains(&site)
            && let Some(queue) = self.queues.get_mut(&key)
            && queue.receive(site, message, &mut self.shared, &mut self.env)
        {
            self.runnable.insert(key);
        }
    }

    /// When [`Self::flush`] should be called at the latest.
    pub(super) fn next_alarm(&self) -> Option<Duration> {
        self.env.alarms.peek().map(|Reverse((due, _))| *due)
    }

    fn ring_alarms(&mut self) {
        while let Some(Reverse((due, key))) = self.env.alarms.peek() {
            let queue = self.queues.get_mut(key).filter(|queue| queue.is_reading());
            if queue.is_some() && *due > self.env.now.monotonic {
                return;
            }
            let Some(Reverse((_, key))) = self.env.alarms.pop() else { return };
            if queue.is_some_and(|queue| queue.advance_reads(&mut self.shared, &mut self.env)) {
                self.runnable.insert(key);
            }
        }
    }

    /// Starts to evict the commands on each key that `belongs` denies, and returns those keys.
    pub(super) fn evict(&mut self, belongs: impl Fn(&Key) -> bool) -> Vec<Key> {
        let queues =
            self.queues.iter_mut().filter(|(key, queue)| queue.has_followers() && !belongs(key));
        let keys = queues.map(|(key, queue)| {
            queue.eviction.get_or_insert(Eviction::Ordered);
            self.runnable.insert(key.clone());
            key.clone()
        });
        keys.collect()
    }

    pub fn set_link(&mut self, site: SiteId, round_trip: Option<Duration>) {
        if self.env.set_link(site, round_trip) {
            self.tick();
        }
    }

    /// Acts on timeouts. To be called every few milliseconds unless [`Self::is_idle`].
    pub fn tick(&mut self) {
        self.shared.tick(&self.env);
        for (key, queue) in &mut self.queues {
            if queue.tick(&mut self.shared, &mut self.env) {
                self.runnable.insert(key.clone());
            }
        }
    }

    /// Starts all that can start. Commands submitted since the last call share their batches and reads.
    pub fn flush(&mut self) {
        self.ring_alarms();
        while let Some(key) = self.runnable.pop_first().or_else(|| self.admit_next()) {
            let Some(queue) = self.queues.get_mut(&key) else { continue };
            let evicted = queue.hand_over(&mut self.shared);
            self.evicted.extend(evicted.map(|(why, requests)| (key.clone(), why, requests)));
            queue.start_work(&mut self.shared, &mut self.env);
            if queue.is_idle() {
                self.queues.remove(&key);
            }
        }
    }

    fn admit_next(&mut self) -> Option<Key> {
        let key = self.shared.admission.call_next()?;
        self.queues.get_mut(&key).into_iter().for_each(|queue| queue.turn = Turn::Called);
        Some(key)
    }

    pub(super) fn has_commands(&self) -> bool {
        !self.queues.is_empty()
    }

    pub(super) fn has_commands_on(&self, key: &Key) -> bool {
        self.queues.contains_key(key)
    }

    pub fn is_idle(&self) -> bool {
        !self.has_commands() && self.shared.is_idle()
    }
}
