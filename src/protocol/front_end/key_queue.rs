//! One key's commands at a front-end: those that wait, the reads under way, and the one batch.
//! Commands that arrive while a batch is in flight share the next.
//!
//! Invariant: a front-end has one batch in flight for a key, which is why one receipt for each
//! front-end is enough. A session is in at most one read or batch at a time, which keeps its order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::admission::Turn;
use super::client::{Client, Wait};
use super::request::{KeyRequest, ReplyRoom};
use super::shared::SharedState;
use super::write::{Write, WriteResult};
use crate::plan::SiteId;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::reply::CommandReply;
use crate::protocol::env::{Env, transfer_time};
use crate::protocol::ids::{Key, Uid, WallTime};
use crate::protocol::message::KeyMessage;
use crate::protocol::pages::fetch::PageFetch;
use crate::protocol::pages::page::PagesById;
use crate::protocol::pages::steps::PageStep;
use crate::protocol::paxos::read_span::ReadSpan;
use crate::protocol::paxos::reader::Reader;
use crate::protocol::paxos::record::Slot;

const MAX_BATCH_COMMANDS: usize = 4096;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// The clients of a slow batch tend to come straight back. Those that just missed the next batch
/// would wait for two, so it waits this long for them.
const STRAGGLER_WAIT: Duration = Duration::from_millis(8);

#[derive(Clone, Copy, PartialEq)]
pub enum Eviction {
    /// A newer catalog sends the key elsewhere.
    Ordered,
    Sealed,
}

pub struct KeyQueue<C> {
    pub(super) key: Key,
    pub(super) waiting: VecDeque<KeyRequest<C>>,
    pub turn: Turn,
    /// Set while the commands that follow the key are on their way out of the queue.
    pub eviction: Option<Eviction>,
    pub(super) reads: BTreeMap<Uid, Box<PendingRead<C>>>,
    pub(super) page_reads: BTreeMap<Uid, Box<PageRead<C>>>,
    /// One place for each command of the batch, emptied when its client is answered.
    write: Option<(Write, Vec<Option<KeyRequest<C>>>)>,
    write_began: Duration,
    /// A batch was given up that may yet take effect, unless a later one is recorded first.
    has_abandoned_batch: bool,
    /// How many commands the next batch waits for, and until when.
    stragglers: Option<(usize, Duration)>,
}

impl<C: Client> KeyQueue<C> {
    pub fn new(key: Key) -> Self {
        Self {
            key,
            turn: Turn::Unasked,
            eviction: None,
            waiting: VecDeque::new(),
            reads: BTreeMap::new(),
            page_reads: BTreeMap::new(),
            write: None,
            write_began: Duration::ZERO,
            has_abandoned_batch: false,
            stragglers: None,
        }
    }

    pub fn push(&mut self, request: KeyRequest<C>) {
        self.waiting.push_back(request);
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
            && self.reads.is_empty()
            && self.page_reads.is_empty()
            && self.write.is_none()
            && self.stragglers.is_none()
    }

    pub(super) fn put_back(&mut self, requests: impl DoubleEndedIterator<Item = KeyRequest<C>>) {
        requests.rev().for_each(|request| self.waiting.push_front(request));
    }

    pub fn has_followers(&self) -> bool {
        self.waiting.iter().chain(self.in_flight()).any(KeyRequest::follows_its_key)
    }

    fn in_flight(&self) -> impl Iterator<Item = &KeyRequest<C>> {
        let writing = self.write.iter().flat_map(|(_, requests)| requests.iter().flatten());
        let fetching = self.page_reads.values().flat_map(|read| &read.requests);
        self.reads.values().flat_map(|read| &read.requests).chain(fetching).chain(writing)
    }

    /// Ends an eviction, once none of its commands can take effect here any more.
    pub fn hand_over(
        &mut self,
        shared: &mut SharedState,
    ) -> Option<(Eviction, Vec<KeyRequest<C>>)> {
        let eviction = self.eviction?;
        if let Some((_, requests)) = self.write.take_if(|(write, _)| !write.may_take_effect()) {
            shared.admission.leave();
            self.put_back(requests.into_iter().flatten());
        }
        let mut writing = self.write.iter().flat_map(|(_, requests)| requests.iter().flatten());
        if writing.any(KeyRequest::follows_its_key) {
            return None;
        }
        for read in std::mem::take(&mut self.reads).into_values() {
            self.put_back(read.requests.into_iter());
        }
        for read in std::mem::take(&mut self.page_reads).into_values() {
            self.put_back(read.requests.into_iter());
        }
        let (evicted, staying): (Vec<_>, Vec<_>) =
            self.waiting.drain(..).partition(KeyRequest::follows_its_key);
        self.waiting = staying.into();
        self.eviction = None;
        Some((eviction, evicted))
    }

    pub fn start_work(&mut self, shared: &mut SharedState, env: &mut Env) {
        while !self.waiting.is_empty() && self.start_some(shared, env) {}
        if self.turn == Turn::Called {
            self.turn = Turn::Unasked;
        }
    }

    /// Returns whether any commands ended at once, so that those behind them may start.
    fn start_some(&mut self, shared: &mut SharedState, env: &mut Env) -> bool {
        let layout = env.layout(&self.key);
        let may_read = env.reachable(&layout) >= layout.quorums.phase1a;
        let has_write_quorum = may_read && env.reachable(&layout) >= layout.quorums.phase2;
        self.stragglers.take_if(|(expected, _)| self.waiting.len() >= *expected);
        let mut may_write = has_write_quorum && self.write.is_none() && self.stragglers.is_none();
        let mut blocked: BTreeSet<u64> = self.in_flight().map(|it| it.client.session()).collect();
        let mut readers = BTreeSet::new();
        let mut writers = BTreeSet::new();
        let mut lacking_room = BTreeSet::new();
        let mut cached_sessions = BTreeSet::new();
        let mut cached = Vec::new();
        let mut reads = Vec::new();
        let mut page_steps = Vec::new();
        let mut batch = Vec::new();
        let mut batch_bytes = 0;

        for mut request in std::mem::take(&mut self.waiting) {
            let session = request.client.session();
            // Without a write quorum, another read is the only hope.
            request.needs_write_path &= has_write_quorum;
            if let ReplyRoom::Wanted(bytes) = request.room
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
            let is_page_fetch = matches!(request.command.page_step(), Some(PageStep::Fetch { .. }));
            let is_evicted = self.eviction.is_some() && request.follows_its_key();
            let is_free = !is_evicted && !blocked.contains(&session);
            let may_use_cache = is_free && !in_batch && !readers.contains(&session);
            let is_free = is_free && !cached_sessions.contains(&session);
            if let Some(hit) =
                may_use_cache.then(|| self.cache_hit(&request, &shared.cache, env)).flatten()
            {
                cached_sessions.insert(session);
                cached.push((request, hit));
            } else if is_free && may_read && is_page_fetch {
                blocked.insert(session);
                page_steps.push(request);
            } else if is_free && !in_batch && may_read {
                readers.insert(session);
                request.client.waits_for(Wait::NearRead);
                reads.push(request);
            } else if is_free
                && in_batch
                && may_write
                && !readers.contains(&session)
                && shared.admission.admits(&self.key, &mut self.turn)
            {
                writers.insert(session);
                request.client.waits_for(Wait::Write);
                batch_bytes += request.command.size();
                batch.push(request);
                may_write = batch.len() < MAX_BATCH_COMMANDS && batch_bytes < MAX_BATCH_BYTES;
            } else {
                let lacks_quorum = !may_read || in_batch && !has_write_quorum;
                request.client.waits_for(if lacks_quorum { Wait::Quorum } else { Wait::Turn });
                blocked.insert(session);
                self.waiting.push_back(request);
            }
        }

        if !reads.is_empty() {
            self.start_read(reads, &shared.cache, env);
        }
        let mut has_ended = !page_steps.is_empty();
        page_steps.into_iter().for_each(|request| self.start_page_step(request, env));
        has_ended |= !cached.is_empty() && self.answer_from_cache(cached, &shared.cache, env);
        if !batch.is_empty() {
            assert!(self.write.is_none(), "a front-end has one batch in flight for a key");
            let commands = batch.iter().map(|request| request.command.clone()).collect();
            let must_record = self.has_abandoned_batch;
            let write = Write::start(self.key.clone(), commands, must_record, shared, env);
            shared.admission.enter();
            if !write.is_on_fast_path() {
                batch.iter_mut().for_each(|request| request.client.waits_for(Wait::Retry));
            }
            self.write = Some((write, batch.into_iter().map(Some).collect()));
            self.write_began = env.now.monotonic;
            // One that needs no Phase 1 proposes at once.
            has_ended |= self.drive_write(shared, env, Write::advance);
        }
        has_ended
    }

    /// Returns whether a read or the batch ended.
    pub fn receive(
        &mut self,
        from: SiteId,
        message: KeyMessage,
        shared: &mut SharedState,
        env: &mut Env,
    ) -> bool {
        if let KeyMessage::Report { tag, .. }
        | KeyMessage::Granted { tag, .. }
        | KeyMessage::OrderedReport { tag, .. }
        | KeyMessage::Split { tag, .. }
        | KeyMessage::Refused { tag, .. } = message
            && let Some(read) = self.reads.get_mut(&tag)
        {
            read.reader.receive(from, message, env);
            return self.advance_read(tag, &mut shared.cache, env);
        }
        if let KeyMessage::Pages { tag, .. } = message
            && let Some(read) = self.page_reads.get_mut(&tag)
        {
            read.fetch.receive(from, message, env);
            return self.advance_page_read(tag, &mut shared.cache, env);
        }
        self.drive_write(shared, env, |write, shared, env| {
            write.receive(from, message, shared, env)
        })
    }

    /// Returns whether the batch ended.
    fn drive_write(
        &mut self,
        shared: &mut SharedState,
        env: &mut Env,
        step: impl FnOnce(&mut Write, &mut SharedState, &mut Env) -> Option<WriteResult>,
    ) -> bool {
        let Some((write, requests)) = &mut self.write else { return false };
        let was_on_fast_path = write.is_on_fast_path();
        let written = step(write, shared, env);
        if was_on_fast_path && !write.is_on_fast_path() {
            requests.iter_mut().flatten().for_each(|it| it.client.waits_for(Wait::Retry));
        }
        let now = env.now.monotonic;
        let is_late = now > self.write_began + write.usual_patience(env) * 2 / 3;
        if is_late && was_on_fast_path {
            shared.admission.note_late(self.write_began, now);
        }
        let Some(written) = written else { return false };
        if write.has_met_rival() {
            requests.iter_mut().flatten().for_each(|it| it.client.evidence().met_rival = true);
        }
        for request in requests.iter_mut().flatten() {
            request.client.evidence().skipped_phase2 = write.skipped_phase2;
        }
        if !is_late {
            shared.admission.note_timely(now);
        }
        shared.admission.leave();
        shared.admission.progressed_at = now;
        let expected = requests.len() + self.waiting.len();
        if expected > 1 && now > self.write_began + 10 * STRAGGLER_WAIT {
            self.stragglers = Some((expected, now + STRAGGLER_WAIT));
        }
        // So that a client which allows staleness still reads its own writes.
        shared.cache.outdate(&self.key);
        self.outdate_reads();
        self.finish_write(written);
        true
    }

    /// Sends all waiting commands to the coordinator at once, so that none overtakes another.
    pub(super) fn send_to_coordinator(&mut self) {
        for request in std::mem::take(&mut self.waiting) {
            match request.command.is_stopped_by_intents() {
                true => request.client.finish(Err(Failure::NeedsCoordinator)),
                false => self.waiting.push_back(request),
            }
        }
    }

    fn finish_write(&mut self, written: WriteResult) {
        let Some((_, requests)) = self.write.take() else { return };
        let mut requests = requests.into_iter();
        match written {
            WriteResult::Replies(replies) => {
                let mut turned_away = Vec::new();
                for (reply, request) in replies.into_iter().zip(requests.by_ref()) {
                    if reply == CommandReply::Moved {
                        self.eviction = Some(Eviction::Sealed);
                        turned_away.extend(request);
                    } else if let Some(request) = request {
                        request.answer(reply);
                    }
                }
                self.put_back(turned_away.into_iter().chain(requests.flatten()));
            }
            WriteResult::Stopped => {
                self.put_back(requests.flatten());
                self.send_to_coordinator();
            }
            WriteResult::Forgotten => {
                self.has_abandoned_batch = true;
                requests.flatten().for_each(|request| fail_exposed(request, Failure::Forgotten));
            }
        }
    }

    /// Returns whether the queue may be able to start something, or has become idle.
    pub fn tick(&mut self, shared: &mut SharedState, env: &mut Env) -> bool {
        self.advance_reads(shared, env);
        for tag in Vec::from_iter(self.page_reads.keys().copied()) {
            self.advance_page_read(tag, &mut shared.cache, env);
        }
        self.drive_write(shared, env, Write::advance);
        self.stragglers.take_if(|(_, until)| *until <= env.now.monotonic);
        self.expire(shared, env);
        !self.waiting.is_empty() && self.turn != Turn::Waiting
            || self.eviction.is_some()
            || self.is_idle()
    }

    fn expire(&mut self, shared: &mut SharedState, env: &Env) {
        let layout = env.layout(&self.key);
        let has_quorum = env.reachable(&layout) >= layout.working_set();
        let failure = if has_quorum { Failure::TooSlow } else { Failure::NoQuorum };
        let read_bytes = self.reads.values().map(|read| read.reader.moving_bytes());
        let read_bytes = read_bytes.chain(self.page_reads.values().map(|read| read.fetch.bytes()));
        let bytes =
            read_bytes.chain(self.write.iter().map(|(write, _)| write.moving_bytes())).max();
        if self.turn == Turn::Waiting {
            // The wait for admission does not count while other writes get through.
            let deadline = shared.admission.progressed_at + env.tuning.deadline;
            self.waiting.iter_mut().for_each(|it| it.deadline = it.deadline.max(deadline));
        }
        let bytes = bytes.unwrap_or_default();
        let of_write = self.write.as_ref().map(|(write, _)| write.queueing_time(env));
        let queueing = env.queueing_time(bytes).max(of_write.unwrap_or_default());
        let grace = has_quorum.then(|| transfer_time(bytes) + queueing + 2 * env.lease(&self.key));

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
                self.has_abandoned_batch |= write.may_take_effect();
                self.write = None;
                shared.admission.leave();
                self.put_back(requests.into_iter().flatten());
            }
        }
        let fetching = self.page_reads.values_mut().map(|read| &mut read.requests);
        for requests in self.reads.values_mut().map(|read| &mut read.requests).chain(fetching) {
            let overdue = requests.extract_if(.., |request| request.age(grace, env.now.monotonic));
            overdue.for_each(|request| request.client.finish(Err(failure)));
        }
        self.reads.retain(|_, read| read.is_renewal || !read.requests.is_empty());
        self.page_reads.retain(|_, read| !read.requests.is_empty());
        for _ in 0..self.waiting.len() {
            let Some(mut request) = self.waiting.pop_front() else { break };
            if request.age(grace, env.now.monotonic) {
                request.client.finish(Err(failure));
            } else {
                self.waiting.push_back(request);
            }
        }
    }
}

/// Fails a command of a batch that may yet take effect. A read has no effect to be unsure of.
fn fail_exposed<C: Client>(request: KeyRequest<C>, failure: Failure) {
    request.client.finish(Err(if request.command.writes { failure } else { Failure::TooSlow }));
}

pub struct PendingRead<C> {
    pub reader: Reader,
    pub requests: Vec<KeyRequest<C>>,
    /// It renews the cache, and goes on without any request.
    pub is_renewal: bool,
    pub(super) is_staleness_allowed: bool,
    /// A write has ended, or a lease has been given up, since it began.
    pub(super) is_outdated: bool,
    pub(super) began_on_wall: WallTime,
}

/// What reads are answered from.
#[derive(Clone)]
pub(super) struct FoundVersion {
    pub slot: Option<Slot>,
    pub body: Option<Bytes>,
    pub span: ReadSpan,
}

pub(super) struct PageRead<C> {
    pub requests: Vec<KeyRequest<C>>,
    pub found: FoundVersion,
    /// Those that its requests have needed so far.
    pub pages: PagesById,
    pub fetch: PageFetch,
}
