//! Brings single keys up to date by reading them from the other sites, at a bounded rate. A
//! paged key then has its pages repaired.
//!
//! Invariant: it stores only a version that a linearizable read has shown to be chosen.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::acceptor::Acceptor;
use super::pace::Pace;
use super::page_repair::PageRepair;
use super::page_snapshot::PageSnapshot;
use super::refresh::{needs_refresh, refresh};
use super::standing::Standing;
use super::store::{Store, StoreResult};
use crate::plan::SiteId;
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Uid};
use crate::protocol::message::KeyMessage;
use crate::protocol::paxos::ballot::Version;
use crate::protocol::paxos::reader::{ReadOptions, ReadProgress, Reader};
use crate::protocol::paxos::record::{Record, Slot, Split};
use crate::protocol::reconfig::catalog::Ownership;

/// Callers stop finding work at this backlog, and add at most a page beyond it.
const FULL_BACKLOG: usize = 2048;
const MAX_RUNNING: usize = 512;
const MAX_RUNNING_BYTES: usize = 32 << 20;
const MAX_MOVING_PAGE_BYTES: usize = 16 << 20;
/// What a key counts for against the rate, however small it is.
const LEAST_COST_BYTES: usize = 4096;

#[derive(Default)]
pub struct Repairs {
    queue: VecDeque<Queued>,
    queued_keys: BTreeSet<Key>,
    running: BTreeMap<Key, Running>,
    paged: BTreeMap<Key, PageRepair>,
    /// Keys of which the site has had every page since that snapshot. The collector takes them.
    pub whole_trees: Vec<(Key, PageSnapshot)>,
    pace: Pace,
}

struct Queued {
    key: Key,
    bytes: usize,
    not_before: Duration,
}

struct Running {
    reader: Reader,
    bytes: usize,
    /// A ballot arrived since the read began. It may have been one that erases the key.
    disturbed: bool,
}

/// The parts of a site that a repair acts on.
pub struct RepairTarget<'a, S> {
    pub site: SiteId,
    pub acceptor: &'a mut Acceptor<S>,
}

impl Repairs {
    pub fn backlog(&self) -> usize {
        self.queue.len() + self.running.len() + self.paged.len()
    }

    pub fn has(&self, key: &Key) -> bool {
        self.queued_keys.contains(key)
            || self.running.contains_key(key)
            || self.paged.contains_key(key)
    }

    pub fn is_full(&self) -> bool {
        self.backlog() >= FULL_BACKLOG
    }

    pub fn add(&mut self, key: &Key, bytes: usize) {
        self.add_later(key, bytes, Duration::ZERO);
    }

    fn add_later(&mut self, key: &Key, bytes: usize, not_before: Duration) {
        if !self.has(key) {
            self.queued_keys.insert(key.clone());
            self.queue.push_back(Queued { key: key.clone(), bytes, not_before });
        }
    }

    pub fn disturb(&mut self, key: &Key) {
        if let Some(running) = self.running.get_mut(key) {
            running.disturbed = true;
        }
    }

    pub fn handles(&self, key: &Key, tag: Uid) -> bool {
        self.running.get(key).is_some_and(|running| running.reader.tag() == tag)
            || self.paged.get(key).is_some_and(|repair| repair.tag == tag)
    }

    pub fn receive<S: Store>(
        &mut self,
        key: &Key,
        (from, message): (SiteId, KeyMessage),
        target: &mut RepairTarget<S>,
        env: &mut Env,
    ) -> StoreResult {
        if let KeyMessage::Pages { .. } = message {
            let Some(repair) = self.paged.get_mut(key) else { return Ok(()) };
            repair.receive(from, message, env);
            return repair.advance(target.acceptor, env);
        }
        if let Some(running) = self.running.get_mut(key) {
            running.reader.receive(from, message, env);
        }
        self.advance(key, target, env)
    }

    pub fn tick<S: Store>(&mut self, target: &mut RepairTarget<S>, env: &mut Env) -> StoreResult {
        for key in self.running.keys().cloned().collect::<Vec<_>>() {
            self.advance(&key, target, env)?;
        }
        let meta = target.acceptor.durable.meta();
        let fence_time =
            meta.rebuild_fences.get(&target.site).filter(|_| meta.standing == Standing::Rebuilding);
        // Without room a repair only looks, which still gets expired keys deleted.
        let has_room = target.acceptor.has_room_for_values();
        let mut running_bytes: usize = self.running.values().map(|running| running.bytes).sum();
        while self.pace.allows(env)
            && self.running.len() + self.paged.len() < MAX_RUNNING
            && running_bytes < MAX_RUNNING_BYTES
            && (has_room || meta.standing == Standing::Voting)
            && let Some(Queued { key, bytes, .. }) =
                self.queue.pop_front_if(|queued| queued.not_before <= env.now.monotonic)
        {
            self.queued_keys.remove(&key);
            self.pace.spend(bytes.max(LEAST_COST_BYTES), env.tuning.repair_bytes_per_second, env);
            running_bytes += bytes;
            let body_limit = if has_room { usize::MAX } else { 0 };
            let mut reader = Reader::start(
                key.clone(),
                ReadOptions { body_limit, ..ReadOptions::default() },
                env,
            );
            if let Some(fence_time) = fence_time {
                reader = reader.trusting_only_witnesses_of(target.site, *fence_time);
            }
            self.running.insert(key, Running { reader, bytes, disturbed: false });
        }
        self.advance_paged(target.acceptor, env)
    }

    fn advance_paged<S: Store>(
        &mut self,
        acceptor: &mut Acceptor<S>,
        env: &mut Env,
    ) -> StoreResult {
        let is_rebuilding = acceptor.durable.meta().standing == Standing::Rebuilding;
        let has_room = acceptor.has_room_for_values();
        // The collector notices again what a voting site has had to leave.
        self.paged
            .retain(|key, _| env.ownership(key) != Ownership::Gone && (has_room || is_rebuilding));
        let mut moving_bytes: usize = self.paged.values().map(PageRepair::moving_bytes).sum();
        for repair in self.paged.values_mut() {
            if has_room && moving_bytes < MAX_MOVING_PAGE_BYTES && self.pace.allows(env) {
                moving_bytes -= repair.moving_bytes();
                repair.search(acceptor, &mut self.pace, env)?;
                moving_bytes += repair.moving_bytes();
            }
            repair.advance(acceptor, env)?;
        }
        for (key, repair) in Vec::from_iter(self.paged.extract_if(.., |_, it| it.is_done())) {
            match repair.has_gap {
                true => self.add_later(&key, 0, env.now.monotonic + env.patience(0)),
                false => self.whole_trees.push((key, repair.snapshot)),
            }
        }
        Ok(())
    }

    fn advance<S: Store>(
        &mut self,
        key: &Key,
        target: &mut RepairTarget<S>,
        env: &mut Env,
    ) -> StoreResult {
        if env.ownership(key) == Ownership::Gone {
            self.running.remove(key);
        }
        let Some(running) = self.running.get_mut(key) else { return Ok(()) };
        let reading = running.reader.advance(env);
        if matches!(reading, ReadProgress::Waiting) {
            return Ok(());
        }
        let Some(running) = self.running.remove(key) else { return Ok(()) };
        let rebuilding = target.acceptor.durable.meta().standing == Standing::Rebuilding;
        let undecided = matches!(reading, ReadProgress::Undecided);
        match reading {
            ReadProgress::Found(chosen, Some(body))
                if rebuilding || target.acceptor.has_room_for_values() =>
            {
                install(key, chosen, &body, running.disturbed, target, env)?;
            }
            ReadProgress::Nothing if rebuilding => {
                target.acceptor.raise_erased_through(running.reader.erased_through());
            }
            _ => {}
        }
        let record = target.acceptor.record(key)?;
        if undecided || needs_refresh(&record, env.now.wall, env) {
            refresh(key, env);
        }
        if record.has_manifest() && !(undecided && rebuilding) {
            let snapshot = PageSnapshot::take(key, target.acceptor, env)?;
            self.paged.insert(key.clone(), PageRepair::new(key.clone(), snapshot, env));
        }
        // A comparison would find the key again, but a rebuild lists it only once.
        if undecided && rebuilding {
            self.add_later(key, running.bytes, env.now.monotonic + env.patience(running.bytes));
        }
        Ok(())
    }
}

fn install<S: Store>(
    key: &Key,
    chosen: Slot,
    body: &Bytes,
    disturbed: bool,
    target: &mut RepairTarget<S>,
    env: &mut Env,
) -> StoreResult {
    let record = target.acceptor.record(key)?;
    let Some(index) = env.layout(key).split_index(target.site) else { return Ok(()) };
    if is_up_to_date(&record, Some(chosen.header.version)) || disturbed && record.done.is_none() {
        return Ok(());
    }
    let split = (chosen.header.coded_len() > 0).then(|| {
        Split::new(chosen.header.id, index, env.code(key).encode(body).swap_remove(index))
    });
    target.acceptor.learn(key, record, chosen, split, env);
    env.count(ProtocolEvent::Repaired);
    Ok(())
}

/// Whether the record holds `version` or a later one, with its split.
pub fn is_up_to_date(record: &Record, version: Option<Version>) -> bool {
    record.done_version() >= version && record.done.as_ref().is_none_or(|done| done.has_split)
}
