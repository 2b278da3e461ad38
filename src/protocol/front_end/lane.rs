//! One key's commands at a front-end: those that wait, the reads under way, and the one batch.
//!
//! A session is in at most one read or batch of the lane at a time, which keeps its order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::request::{Request, Room};
use super::write::{Write, Written};
use super::{Client, Failure, Routing, Wait};
use crate::plan::SiteId;
use crate::protocol::env::transfer_time;
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::seal::MOVED;
use crate::protocol::{
    Env, Found, Key, KeyMessage, Note, Reader, Reading, Slot, Uid, Value, WORK_AT_A_STRETCH,
    WallTime,
};

const MAX_BATCH_COMMANDS: usize = 4096;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// The clients of a slow batch tend to come straight back. Those that just missed the next batch
/// would wait for two, so it waits this long for them.
const STRAGGLER_WAIT: Duration = Duration::from_millis(8);

/// Whether a transaction's intent is in the way of ordinary commands.
#[derive(Clone, Copy, PartialEq)]
pub enum Obstacle {
    None,
    Met,
    BeingCleared,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Eviction {
    /// A newer catalog sends the key elsewhere.
    Ordered,
    Sealed,
}

pub struct Lane<C> {
    key: Key,
    waiting: VecDeque<Request<C>>,
    pub obstacle: Obstacle,
    /// Set while the commands that follow the key are on their way out of the lane.
    pub eviction: Option<Eviction>,
    reads: BTreeMap<Uid, (Reader, Vec<Request<C>>)>,
    /// One place for each command of the batch, emptied when its client is answered.
    write: Option<(Write, Vec<Option<Request<C>>>)>,
    write_began: Duration,
    /// How many commands the next batch waits for, and until when.
    stragglers: Option<(usize, Duration)>,
}

impl<C: Client> Lane<C> {
    pub fn new(key: Key) -> Self {
        Self {
            key,
            obstacle: Obstacle::None,
            eviction: None,
            waiting: VecDeque::new(),
            reads: BTreeMap::new(),
            write: None,
            write_began: Duration::ZERO,
            stragglers: None,
        }
    }

    pub fn push(&mut self, request: Request<C>) {
        self.waiting.push_back(request);
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
            && self.reads.is_empty()
            && self.write.is_none()
            && self.stragglers.is_none()
    }

    fn put_back(&mut self, requests: impl DoubleEndedIterator<Item = Request<C>>) {
        requests.rev().for_each(|request| self.waiting.push_front(request));
    }

    pub fn has_followers(&self) -> bool {
        self.waiting.iter().chain(self.in_flight()).any(Request::follows_its_key)
    }

    fn in_flight(&self) -> impl Iterator<Item = &Request<C>> {
        let writing = self.write.iter().flat_map(|(_, requests)| requests.iter().flatten());
        self.reads.values().flat_map(|(_, requests)| requests).chain(writing)
    }

    /// Ends an eviction, once none of its commands can take effect here any more.
    pub fn hand_over(&mut self) -> Option<(Eviction, Vec<Request<C>>)> {
        let eviction = self.eviction?;
        if let Some((_, requests)) = self.write.take_if(|(write, _)| !write.may_take_effect()) {
            self.put_back(requests.into_iter().flatten());
        }
        let mut writing = self.write.iter().flat_map(|(_, requests)| requests.iter().flatten());
        if writing.any(Request::follows_its_key) {
            return None;
        }
        for (_, requests) in std::mem::take(&mut self.reads).into_values() {
            self.put_back(requests.into_iter());
        }
        let (evicted, staying): (Vec<_>, Vec<_>) =
            self.waiting.drain(..).partition(Request::follows_its_key);
        (self.waiting, self.eviction) = (staying.into(), None);
        Some((eviction, evicted))
    }

    pub fn start_work(&mut self, routing: &mut Routing, env: &mut Env) {
        if self.waiting.is_empty() {
            return;
        }
        let layout = env.layout(&self.key);
        let may_read = env.reachable(&layout) >= layout.quorums.phase1a;
        let has_write_quorum = may_read && env.reachable(&layout) >= layout.quorums.phase2;
        self.stragglers.take_if(|(expected, _)| self.waiting.len() >= *expected);
        let mut may_write = has_write_quorum && self.write.is_none() && self.stragglers.is_none();
        let mut blocked: BTreeSet<u64> = self.in_flight().map(|it| it.client.session()).collect();
        let (mut readers, mut writers) = (BTreeSet::new(), BTreeSet::new());
        let mut lacking_room = BTreeSet::new();
        let (mut reads, mut batch, mut batch_bytes) = (Vec::new(), Vec::new(), 0);

        for mut request in std::mem::take(&mut self.waiting) {
            let session = request.client.session();
            // Without a write quorum, another read is the only hope.
            request.needs_write_path &= has_write_quorum;
            if let Room::Wanted(bytes) = request.room
                && !request.find_room(bytes)
            {
                if request.client.is_gone() {
                    continue;
                }
                lacking_room.insert(session);
                blocked.insert(session);
            }
            if lacking_room.contains(&session) {
                // The time that a client takes to read its replies is not held against it.
                request.deadline = env.now.monotonic + env.tuning.deadline;
            }
            let in_batch =
                request.command.writes || request.needs_write_path || writers.contains(&session);
            let is_obstructed =
                self.obstacle != Obstacle::None && request.command.waits_for_intents();
            let is_evicted = self.eviction.is_some() && request.follows_its_key();
            let is_free = !is_obstructed && !is_evicted && !blocked.contains(&session);
            if is_free && !in_batch && may_read {
                readers.insert(session);
                request.client.waits_for(Wait::NearRead);
                reads.push(request);
            } else if is_free && in_batch && may_write && !readers.contains(&session) {
                writers.insert(session);
                request.client.waits_for(Wait::Write);
                batch_bytes += request.command.size();
                batch.push(request);
                may_write = batch.len() < MAX_BATCH_COMMANDS && batch_bytes < MAX_BATCH_BYTES;
            } else {
                request.client.waits_for(match is_obstructed {
                    true => Wait::Lock,
                    false if !may_read || in_batch && !has_write_quorum => Wait::Quorum,
                    false => Wait::Turn,
                });
                blocked.insert(session);
                self.waiting.push_back(request);
            }
        }

        if let Some(body_limit) = reads.iter().map(Request::body_limit).max() {
            let reader = Reader::start(self.key.clone(), body_limit, env);
            self.reads.insert(reader.tag(), (reader, reads));
        }
        if !batch.is_empty() {
            let commands = batch.iter().map(|request| request.command.clone()).collect();
            let write = Write::start(self.key.clone(), commands, routing, env);
            self.write = Some((write, batch.into_iter().map(Some).collect()));
            self.write_began = env.now.monotonic;
            // One that needs no Phase 1 proposes at once.
            if self.drive_write(env, |write, env| write.advance(routing, env)) {
                self.start_work(routing, env);
            }
        }
    }

    /// Returns whether a read or the batch ended.
    pub fn receive(
        &mut self,
        from: SiteId,
        message: KeyMessage,
        routing: &mut Routing,
        env: &mut Env,
    ) -> bool {
        if let KeyMessage::Report { tag, .. }
        | KeyMessage::Split { tag, .. }
        | KeyMessage::Refused { tag, .. } = message
            && let Some((reader, _)) = self.reads.get_mut(&tag)
        {
            reader.receive(from, message, env);
            return self.advance_read(tag, env);
        }
        self.drive_write(env, |write, env| write.receive(from, message, routing, env))
    }

    /// Returns whether the batch ended.
    fn drive_write(
        &mut self,
        env: &mut Env,
        step: impl FnOnce(&mut Write, &mut Env) -> Option<Written>,
    ) -> bool {
        let Some((write, requests)) = &mut self.write else { return false };
        let attempt = write.attempt();
        let written = step(write, env);
        if write.attempt() > attempt {
            requests.iter_mut().flatten().for_each(|it| it.client.waits_for(Wait::Retry));
        }
        let Some(written) = written else { return false };
        let (now, expected) = (env.now.monotonic, requests.len() + self.waiting.len());
        if expected > 1 && now > self.write_began + 10 * STRAGGLER_WAIT {
            self.stragglers = Some((expected, now + STRAGGLER_WAIT));
        }
        self.finish_write(written);
        true
    }

    fn advance_read(&mut self, tag: Uid, env: &mut Env) -> bool {
        let Some((reader, requests)) = self.reads.get_mut(&tag) else { return false };
        let reading = reader.advance(env);
        if matches!(reading, Reading::Waiting) {
            if reader.is_wide() {
                requests.iter_mut().for_each(|request| request.client.waits_for(Wait::WideRead));
            }
            return false;
        }
        let Some((_, mut requests)) = self.reads.remove(&tag) else { return false };
        match reading {
            Reading::Nothing => self.answer_reads(requests, None, None, env),
            Reading::Found(slot, body) if !slot.header.has_expired(env.now.wall) => {
                self.answer_reads(requests, Some(&slot), body.as_ref(), env);
            }
            Reading::Found(..) if removed(Rule::CommitExpiryBeforeReporting) => {
                self.answer_reads(requests, None, None, env);
            }
            _ => {
                env.note(Note::ReadThroughWrite);
                requests.iter_mut().for_each(|request| request.needs_write_path = true);
                self.put_back(requests.into_iter());
            }
        }
        true
    }

    fn answer_reads(
        &mut self,
        requests: Vec<Request<C>>,
        slot: Option<&Slot>,
        body: Option<&Bytes>,
        env: &Env,
    ) {
        let value = slot.and_then(|slot| Value::of(&slot.header, body));
        let revision = slot.map(|slot| slot.header.revision).unwrap_or_default();
        let has_history = slot.is_some_and(|slot| slot.header.latest_stamp() > WallTime(0));
        let is_sealed = value.as_ref().is_some_and(Value::is_seal);
        let mut spent = Duration::ZERO;
        let length = slot.map_or(0, |slot| slot.header.coded_len());
        let (mut deferred, mut deferred_sessions) = (Vec::new(), BTreeSet::new());
        for mut request in requests {
            let session = request.client.session();
            if is_sealed && request.follows_its_key() {
                self.eviction = Some(Eviction::Sealed);
                deferred.push(request);
                continue;
            }
            let wants_body = request.command.needs_data && value.is_some();
            let can_run = spent < WORK_AT_A_STRETCH
                && !deferred_sessions.contains(&session)
                && (!wants_body || request.find_room(length) && body.is_some());
            let found = Found {
                key: &self.key,
                value: value.as_ref(),
                revision,
                has_history,
                now: env.now.wall,
            };
            match can_run.then(|| request.command.apply(found, &*env.machine)) {
                Some(Some(applied)) => {
                    spent += applied.spent;
                    request.client.finish(Ok(applied.reply));
                }
                not_run => {
                    if not_run.is_some() {
                        self.meet_obstacle();
                    }
                    deferred_sessions.insert(session);
                    deferred.push(request);
                }
            }
        }
        self.put_back(deferred.into_iter());
    }

    fn meet_obstacle(&mut self) {
        if self.obstacle == Obstacle::None {
            self.obstacle = Obstacle::Met;
        }
    }

    fn finish_write(&mut self, written: Written) {
        let Some((_, requests)) = self.write.take() else { return };
        let mut requests = requests.into_iter();
        match written {
            Written::Replies(replies) => {
                // Only an intent stops a batch before its first command.
                if replies.is_empty() {
                    self.meet_obstacle();
                }
                let mut turned_away = Vec::new();
                for (reply, request) in replies.into_iter().zip(requests.by_ref()) {
                    if reply == MOVED {
                        self.eviction = Some(Eviction::Sealed);
                        turned_away.extend(request);
                    } else if let Some(request) = request {
                        request.client.finish(Ok(reply));
                    }
                }
                self.put_back(turned_away.into_iter().chain(requests.flatten()));
            }
            Written::Forgotten => {
                requests.flatten().for_each(|request| fail_exposed(request, Failure::Forgotten));
            }
        }
    }

    /// Returns whether the lane may be able to start something, or has become idle.
    pub fn tick(&mut self, routing: &mut Routing, env: &mut Env) -> bool {
        for tag in self.reads.keys().copied().collect::<Vec<_>>() {
            self.advance_read(tag, env);
        }
        self.drive_write(env, |write, env| write.advance(routing, env));
        self.stragglers.take_if(|(_, until)| *until <= env.now.monotonic);
        self.expire(env);
        !self.waiting.is_empty() || self.eviction.is_some() || self.is_idle()
    }

    fn expire(&mut self, env: &Env) {
        let layout = env.layout(&self.key);
        let has_quorum = env.reachable(&layout) >= layout.working_set();
        let failure = if has_quorum { Failure::TooSlow } else { Failure::NoQuorum };
        let read_bytes = self.reads.values().map(|(reader, _)| reader.moving_bytes());
        let bytes =
            read_bytes.chain(self.write.iter().map(|(write, _)| write.moving_bytes())).max();
        // Aborting the transaction of a dead sidecar takes most of a deadline by itself.
        let clearing =
            if self.obstacle == Obstacle::None { Duration::ZERO } else { 2 * env.tuning.deadline };
        let grace = has_quorum.then(|| transfer_time(bytes.unwrap_or_default()) + clearing);

        if let Some((write, requests)) = &mut self.write {
            let mut any_overdue = false;
            for place in requests.iter_mut() {
                if place.as_mut().is_some_and(|request| request.age(grace, env.now.monotonic)) {
                    any_overdue = true;
                    if let Some(request) = place.take_if(|_| write.may_take_effect()) {
                        fail_exposed(request, Failure::Unconfirmed);
                    }
                }
            }
            // A batch that nobody else has seen can be taken apart without a trace.
            if any_overdue && (!write.may_take_effect() || requests.iter().all(Option::is_none)) {
                let requests = std::mem::take(requests);
                self.write = None;
                self.put_back(requests.into_iter().flatten());
            }
        }
        for (_, requests) in self.reads.values_mut() {
            let overdue = requests.extract_if(.., |request| request.age(grace, env.now.monotonic));
            overdue.for_each(|request| request.client.finish(Err(failure)));
        }
        self.reads.retain(|_, (_, requests)| !requests.is_empty());
        for mut request in std::mem::take(&mut self.waiting) {
            if request.age(grace, env.now.monotonic) {
                request.client.finish(Err(failure));
            } else {
                self.waiting.push_back(request);
            }
        }
    }
}

/// Fails a command of a batch that may yet take effect. A read has no effect to be unsure of.
fn fail_exposed<C: Client>(request: Request<C>, failure: Failure) {
    request.client.finish(Err(if request.command.writes { failure } else { Failure::TooSlow }));
}
