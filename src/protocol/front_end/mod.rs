//! A group's front-end: turns commands into reads and writes, in order for each client and key.

mod admission;
mod lane;
mod memory;
mod reads;
mod request;
mod routing;
mod write;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Env, Key, KeyMessage, Message, Peer, Sighting};
use crate::plan::{Region, SiteId};
use admission::Turn;
pub(super) use lane::Eviction;
use lane::Lane;
pub(super) use request::Request;
use routing::Routing;

/// Whoever waits for one command.
pub trait Client {
    /// One session's commands on a key take effect in the order of submission.
    fn session(&self) -> u64;

    /// Whether a reply of any size could be delivered at once.
    fn is_next(&self) -> bool;

    /// Asks for room for a large reply. A command that gets none waits, and asks again.
    fn reserve(&mut self, bytes: usize) -> bool;

    /// Nobody will take the reply, so a read that waits for room can be dropped.
    fn is_gone(&self) -> bool;

    /// How old a value its read may return.
    fn max_staleness(&self) -> Duration {
        Duration::ZERO
    }

    /// Hears what the command waits for from now on, perhaps repeatedly.
    fn waits_for(&mut self, _: Wait) {}

    /// Where the front-end notes what it learns on the way to the result.
    fn evidence(&mut self) -> &mut Evidence;

    fn finish(self, result: Result<Bytes, Failure>);
}

/// All that a [`Client`] has heard of one command.
pub struct Answered {
    pub result: Result<Bytes, Failure>,
    pub evidence: Evidence,
}

#[derive(Default)]
pub struct Evidence {
    /// When the value was current, if the command went by the read path.
    pub sighting: Option<Sighting>,
    /// Another proposer outbid its write.
    pub met_rival: bool,
}

impl From<Failure> for Answered {
    fn from(failure: Failure) -> Self {
        Self { result: Err(failure), evidence: Evidence::default() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Earlier commands on its key, or a place among the writes in flight.
    Turn,
    Quorum,
    NearRead,
    WideRead,
    Write,
    /// The write, through a leader or in a later attempt.
    Retry,
    /// Its key, which is moving to a new plan.
    Move,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Failure {
    #[error("TRYAGAIN too few sites are reachable; the command was not applied")]
    NoQuorum,
    #[error("TRYAGAIN the deadline passed; the command was not applied")]
    TooSlow,
    #[error("UNKNOWN no quorum confirmed the command in time; it may or may not be applied")]
    Unconfirmed,
    #[error(
        "UNKNOWN the key no longer remembers the command, which may or may not be applied; \
         if this repeats, check this node's clock"
    )]
    Forgotten,
    #[error("ERR a transaction may read at most 128 MiB; it was not applied")]
    TooLarge,
    #[error("ERR a command or transaction may touch at most 10000 keys")]
    TooManyKeys,
    #[error("ERR a transaction may publish on at most 64 channels")]
    TooManyChannels,
    /// An intent is on the key, or the command needs more than that key. No client sees this.
    #[error("TRYAGAIN the command needs a transaction; it was not applied")]
    NeedsCoordinator,
}

impl Failure {
    pub fn may_be_applied(self) -> bool {
        matches!(self, Self::Unconfirmed | Self::Forgotten)
    }

    /// Whether one program is at fault, and says nothing of those after it.
    pub fn is_over_a_limit(self) -> bool {
        matches!(self, Self::TooLarge | Self::TooManyKeys | Self::TooManyChannels)
    }
}

pub struct FrontEnd<C> {
    pub env: Env,
    /// Commands that were not applied here and never will be, in their order.
    pub(super) evicted: Vec<(Key, Eviction, Vec<Request<C>>)>,
    routing: Routing,
    /// Boxed, as are other large values in maps, since a B-tree moves its values around.
    lanes: BTreeMap<Key, Box<Lane<C>>>,
    /// Lanes that may be able to start something.
    stirred: BTreeSet<Key>,
}

impl<C: Client> FrontEnd<C> {
    /// `region` is `None` for a leader, which is a site itself and needs no delegate.
    pub fn new(env: Env, region: Option<Region>) -> Self {
        Self {
            env,
            evicted: Vec::new(),
            routing: Routing::new(region),
            lanes: BTreeMap::new(),
            stirred: BTreeSet::new(),
        }
    }

    /// Queues a command until the next [`Self::flush`].
    pub(super) fn submit(&mut self, key: Key, request: Request<C>) {
        self.lanes
            .entry(key.clone())
            .or_insert_with(|| Box::new(Lane::new(key.clone())))
            .push(request);
        self.stirred.insert(key);
    }

    pub fn receive(&mut self, from: Peer, message: Message) {
        let (Peer::Site(site), Message::Key(key, message)) = (from, message) else { return };
        if let KeyMessage::Revoke { tag } = message {
            self.routing.memory.outdate(&key);
            self.lanes.get_mut(&key).into_iter().for_each(|lane| lane.outdate_reads());
            self.env.send(from, &key, KeyMessage::Release { tag });
        } else if self.env.layout(&key).sites.contains(&site)
            && let Some(lane) = self.lanes.get_mut(&key)
            && lane.receive(site, message, &mut self.routing, &mut self.env)
        {
            self.stirred.insert(key);
        }
    }

    /// When [`Self::flush`] should be called at the latest.
    pub(super) fn next_alarm(&self) -> Option<Duration> {
        self.env.alarms.peek().map(|Reverse((due, _))| *due)
    }

    fn ring_alarms(&mut self) {
        while let Some(Reverse((due, key))) = self.env.alarms.peek() {
            let lane = self.lanes.get_mut(key).filter(|lane| lane.is_reading());
            if lane.is_some() && *due > self.env.now.monotonic {
                return;
            }
            let Some(Reverse((_, key))) = self.env.alarms.pop() else { return };
            if lane.is_some_and(|lane| lane.advance_reads(&mut self.routing, &mut self.env)) {
                self.stirred.insert(key);
            }
        }
    }

    /// Starts to evict the commands on each key that `belongs` denies, and returns those keys.
    pub(super) fn evict(&mut self, belongs: impl Fn(&Key) -> bool) -> Vec<Key> {
        let lanes =
            self.lanes.iter_mut().filter(|(key, lane)| lane.has_followers() && !belongs(key));
        let keys = lanes.map(|(key, lane)| {
            lane.eviction.get_or_insert(Eviction::Ordered);
            self.stirred.insert(key.clone());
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
        self.routing.tick(&self.env);
        for (key, lane) in &mut self.lanes {
            if lane.tick(&mut self.routing, &mut self.env) {
                self.stirred.insert(key.clone());
            }
        }
    }

    /// Starts all that can start. Commands submitted since the last call share their rounds.
    pub fn flush(&mut self) {
        self.ring_alarms();
        while let Some(key) = self.stirred.pop_first().or_else(|| self.admit_next()) {
            let Some(lane) = self.lanes.get_mut(&key) else { continue };
            let evicted = lane.hand_over(&mut self.routing);
            self.evicted.extend(evicted.map(|(why, requests)| (key.clone(), why, requests)));
            lane.start_work(&mut self.routing, &mut self.env);
            if lane.is_idle() {
                self.lanes.remove(&key);
            }
        }
    }

    fn admit_next(&mut self) -> Option<Key> {
        let key = self.routing.admission.call_next()?;
        self.lanes.get_mut(&key).into_iter().for_each(|lane| lane.turn = Turn::Called);
        Some(key)
    }

    pub(super) fn has_commands(&self) -> bool {
        !self.lanes.is_empty()
    }

    pub(super) fn has_commands_on(&self, key: &Key) -> bool {
        self.lanes.contains_key(key)
    }

    pub fn is_idle(&self) -> bool {
        !self.has_commands() && self.routing.is_idle()
    }
}
