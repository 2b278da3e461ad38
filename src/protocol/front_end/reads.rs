//! A key's reads: from a quorum, or from the cache where that is allowed.
//!
//! Invariant: a quorum read answers only commands that arrived before it began. Paper: section 3.4.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;

use super::cache::{Cache, CacheEntry, CacheHit};
use super::client::{Client, Wait};
use super::key_queue::{Eviction, KeyQueue, PendingRead};
use super::request::KeyRequest;
use super::shared::SharedState;
use crate::protocol::command::machine::Application;
use crate::protocol::command::value::{CurrentValue, Value};
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Uid, WallTime};
use crate::protocol::limits::WORK_AT_A_STRETCH;
use crate::protocol::paxos::read_span::ReadSpan;
use crate::protocol::paxos::reader::{ReadOptions, ReadProgress, Reader};
use crate::protocol::paxos::record::Slot;
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::transaction::steps::KeyHistory;

impl<C: Client> KeyQueue<C> {
    pub fn is_reading(&self) -> bool {
        !self.reads.is_empty()
    }

    pub fn outdate_reads(&mut self) {
        self.reads.values_mut().for_each(|read| read.is_outdated = true);
    }

    pub(super) fn cache_hit(
        &self,
        request: &KeyRequest<C>,
        cache: &Cache,
        env: &Env,
    ) -> Option<CacheHit> {
        let entry = cache.get(&self.key).filter(|_| request.command.step.is_none())?;
        entry.cache_hit(request.command.needs_data, request.client.max_staleness(), env)
    }

    /// `requests` is empty for a renewal on behalf of reads that the cache has answered.
    pub(super) fn start_read(
        &mut self,
        requests: Vec<KeyRequest<C>>,
        cache: &Cache,
        env: &mut Env,
    ) {
        let is_renewal = requests.is_empty();
        let lease = !env.lease(&self.key).is_zero()
            && env.tuning.cache_bytes > 0
            && (is_renewal || requests.iter().any(|it| it.command.step.is_none()));
        let has_body = || cache.get(&self.key).is_some_and(|entry| entry.body.is_some());
        let body_limit = requests.iter().map(KeyRequest::body_limit).max();
        let body_limit =
            body_limit.unwrap_or_else(|| if has_body() { env.tuning.cache_bytes } else { 0 });
        let is_staleness_allowed =
            is_renewal || requests.iter().any(|it| !it.client.max_staleness().is_zero());
        let reader = Reader::start(
            self.key.clone(),
            ReadOptions { body_limit, held: cache.body(&self.key), lease, order: true },
            env,
        );
        self.reads.insert(
            reader.tag(),
            Box::new(PendingRead {
                reader,
                requests,
                is_renewal,
                is_staleness_allowed,
                is_outdated: false,
                began_on_wall: env.now.wall,
            }),
        );
    }

    /// Returns whether any was answered.
    pub(super) fn answer_from_cache(
        &mut self,
        cached: Vec<(KeyRequest<C>, CacheHit)>,
        cache: &Cache,
        env: &mut Env,
    ) -> bool {
        let Some(entry) = cache.get(&self.key) else { return false };
        let (requests, hits): (Vec<_>, Vec<_>) = cached.into_iter().unzip();
        let waiting = self.waiting.len();
        let span = ReadSpan::between(env.now.monotonic, env.now.monotonic);
        self.answer_reads(requests, (entry.slot.as_ref(), entry.body.as_ref()), &span, env);
        let answered = hits.len() - (self.waiting.len() - waiting);
        hits[..answered].iter().for_each(|hit| env.count(hit.event));
        let layout = env.layout(&self.key);
        if hits.iter().any(|it| it.is_ageing)
            && !self.is_reading()
            && env.reachable(&layout) >= layout.quorums.phase1a
        {
            self.start_read(Vec::new(), cache, env);
        }
        answered > 0
    }

    /// Returns whether any ended.
    pub fn advance_reads(&mut self, shared: &mut SharedState, env: &mut Env) -> bool {
        let tags: Vec<Uid> = self.reads.keys().copied().collect();
        tags.into_iter().filter(|tag| self.advance_read(*tag, &mut shared.cache, env)).count() > 0
    }

    pub(super) fn advance_read(&mut self, tag: Uid, cache: &mut Cache, env: &mut Env) -> bool {
        let Some(PendingRead { reader, requests, .. }) = self.reads.get_mut(&tag).map(Box::as_mut)
        else {
            return false;
        };
        let reading = reader.advance(env);
        if matches!(reading, ReadProgress::Waiting) {
            if reader.is_wide() {
                requests.iter_mut().for_each(|request| request.client.waits_for(Wait::WideRead));
            }
            return false;
        }
        let Some(mut read) = self.reads.remove(&tag) else { return false };
        let (slot, body) = match reading {
            ReadProgress::Nothing => (None, None),
            ReadProgress::Found(slot, body) if !slot.header.has_expired(env.now.wall) => {
                (Some(slot), body)
            }
            ReadProgress::Found(..) if removed(Rule::CommitExpiryBeforeReporting) => (None, None),
            _ => {
                env.count(ProtocolEvent::ReadThroughWrite);
                read.requests.iter_mut().for_each(|request| request.needs_write_path = true);
                self.put_back(read.requests.into_iter());
                return true;
            }
        };
        let span = read.reader.read_span(slot.as_ref(), env);
        self.answer_reads(read.requests, (slot.as_ref(), body.as_ref()), &span, env);
        let lease =
            slot.as_ref().and_then(|slot| read.reader.lease_on(slot, env)).unwrap_or_default();
        let seen_at = (!read.is_outdated).then_some(read.reader.began());
        let entry = CacheEntry { slot, body, seen_at, seen_on_wall: read.began_on_wall, lease };
        cache.keep(&self.key, entry, read.is_staleness_allowed, env);
        true
    }

    fn answer_reads(
        &mut self,
        requests: Vec<KeyRequest<C>>,
        (slot, body): (Option<&Slot>, Option<&Bytes>),
        span: &ReadSpan,
        env: &Env,
    ) {
        let value = slot.and_then(|slot| Value::of(&slot.header, body));
        let revision = slot.map(|slot| slot.header.revision).unwrap_or_default();
        let has_history = slot.is_some_and(|slot| slot.header.latest_stamp() > WallTime(0));
        let is_sealed = value.as_ref().is_some_and(Value::is_seal);
        let is_intent = value.as_ref().is_some_and(Value::is_intent);
        let history = KeyHistory {
            epoch: env.group.epoch,
            length: slot.and_then(|it| it.header.value.as_ref()).map_or(0, |it| it.length as usize),
            // Only steps that write look for fences.
            receipts: &[],
            watermark: WallTime(0),
        };
        let mut has_met_intent = false;
        let mut spent = Duration::ZERO;
        let length = slot.map_or(0, |slot| slot.header.coded_len());
        let mut deferred = Vec::new();
        let mut deferred_sessions = BTreeSet::new();
        for mut request in requests {
            let session = request.client.session();
            if is_sealed && request.follows_its_key() {
                self.eviction = Some(Eviction::Sealed);
                deferred.push(request);
                continue;
            }
            if is_intent && request.command.is_stopped_by_intents() {
                has_met_intent = true;
                deferred.push(request);
                continue;
            }
            let wants_body = request.needs_body(length) && value.is_some();
            let can_run = spent < WORK_AT_A_STRETCH
                && !deferred_sessions.contains(&session)
                && (!wants_body || request.find_room(length) && body.is_some());
            let found = CurrentValue {
                key: &self.key,
                value: value.as_ref(),
                revision,
                has_history,
                now: env.now.wall,
            };
            match can_run.then(|| request.command.apply(found, history, &*env.machine)) {
                Some(Application::Ran(applied, _)) => {
                    spent += applied.spent;
                    request.client.evidence().read_span = Some(span.clone());
                    request.answer(applied.reply);
                }
                Some(Application::StoppedByIntent) | None => {
                    deferred_sessions.insert(session);
                    deferred.push(request);
                }
            }
        }
        self.put_back(deferred.into_iter());
        if has_met_intent {
            self.meet_intent();
        }
    }
}
