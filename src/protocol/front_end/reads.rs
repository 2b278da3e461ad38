//! A lane's reads: from a quorum, or from memory where that is allowed.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;

use super::lane::{Eviction, Lane};
use super::memory::{Memo, Memory, Warrant};
use super::request::Request;
use super::{Client, Routing, Wait};
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::transaction::steps::History;
use crate::protocol::{
    Env, Found, Note, Reader, Reading, Sighting, Slot, Uid, Value, WORK_AT_A_STRETCH, WallTime,
    Wants,
};

pub struct Read<C> {
    pub reader: Reader,
    pub requests: Vec<Request<C>>,
    /// It renews the memory, and goes on without any request.
    pub is_renewal: bool,
    is_staleness_allowed: bool,
    /// A write has ended, or a lease has been given up, since it began.
    is_outdated: bool,
    began_on_wall: WallTime,
}

impl<C: Client> Lane<C> {
    pub fn is_reading(&self) -> bool {
        !self.reads.is_empty()
    }

    pub fn outdate_reads(&mut self) {
        self.reads.values_mut().for_each(|read| read.is_outdated = true);
    }

    pub(super) fn warrant(
        &self,
        request: &Request<C>,
        memory: &Memory,
        env: &Env,
    ) -> Option<Warrant> {
        let memo = memory.get(&self.key).filter(|_| request.command.step.is_none())?;
        memo.warrant(request.command.needs_data, request.client.max_staleness(), env)
    }

    /// `requests` is empty for a renewal on behalf of reads that the memory has answered.
    pub(super) fn start_read(&mut self, requests: Vec<Request<C>>, memory: &Memory, env: &mut Env) {
        let is_renewal = requests.is_empty();
        let lease = !env.lease(&self.key).is_zero()
            && env.tuning.cache_bytes > 0
            && (is_renewal || requests.iter().any(|it| it.command.step.is_none()));
        let has_body = || memory.get(&self.key).is_some_and(|memo| memo.body.is_some());
        let body_limit = requests.iter().map(Request::body_limit).max();
        let body_limit =
            body_limit.unwrap_or_else(|| if has_body() { env.tuning.cache_bytes } else { 0 });
        let is_staleness_allowed =
            is_renewal || requests.iter().any(|it| !it.client.max_staleness().is_zero());
        let reader = Reader::start(
            self.key.clone(),
            Wants { body_limit, held: memory.body(&self.key), lease, order: true },
            env,
        );
        self.reads.insert(
            reader.tag(),
            Box::new(Read {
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
    pub(super) fn recall(
        &mut self,
        warranted: Vec<(Request<C>, Warrant)>,
        memory: &Memory,
        env: &mut Env,
    ) -> bool {
        let Some(memo) = memory.get(&self.key) else { return false };
        let (requests, warrants): (Vec<_>, Vec<_>) = warranted.into_iter().unzip();
        let waiting = self.waiting.len();
        let sighting = Sighting::between(env.now.monotonic, env.now.monotonic);
        self.answer_reads(requests, (memo.slot.as_ref(), memo.body.as_ref()), &sighting, env);
        let answered = warrants.len() - (self.waiting.len() - waiting);
        warrants[..answered].iter().for_each(|warrant| env.note(warrant.note));
        let layout = env.layout(&self.key);
        if warrants.iter().any(|it| it.is_ageing)
            && !self.is_reading()
            && env.reachable(&layout) >= layout.quorums.phase1a
        {
            self.start_read(Vec::new(), memory, env);
        }
        answered > 0
    }

    /// Returns whether any ended.
    pub fn advance_reads(&mut self, routing: &mut Routing, env: &mut Env) -> bool {
        let tags: Vec<Uid> = self.reads.keys().copied().collect();
        tags.into_iter().filter(|tag| self.advance_read(*tag, &mut routing.memory, env)).count() > 0
    }

    pub(super) fn advance_read(&mut self, tag: Uid, memory: &mut Memory, env: &mut Env) -> bool {
        let Some(Read { reader, requests, .. }) = self.reads.get_mut(&tag).map(Box::as_mut) else {
            return false;
        };
        let reading = reader.advance(env);
        if matches!(reading, Reading::Waiting) {
            if reader.is_wide() {
                requests.iter_mut().for_each(|request| request.client.waits_for(Wait::WideRead));
            }
            return false;
        }
        let Some(mut read) = self.reads.remove(&tag) else { return false };
        let (slot, body) = match reading {
            Reading::Nothing => (None, None),
            Reading::Found(slot, body) if !slot.header.has_expired(env.now.wall) => {
                (Some(slot), body)
            }
            Reading::Found(..) if removed(Rule::CommitExpiryBeforeReporting) => (None, None),
            _ => {
                env.note(Note::ReadThroughWrite);
                read.requests.iter_mut().for_each(|request| request.needs_write_path = true);
                self.put_back(read.requests.into_iter());
                return true;
            }
        };
        let sighting = read.reader.sighting(slot.as_ref(), env);
        self.answer_reads(read.requests, (slot.as_ref(), body.as_ref()), &sighting, env);
        let lease =
            slot.as_ref().and_then(|slot| read.reader.lease_on(slot, env)).unwrap_or_default();
        let seen_at = (!read.is_outdated).then_some(read.reader.began());
        let memo = Memo { slot, body, seen_at, seen_on_wall: read.began_on_wall, lease };
        memory.keep(&self.key, memo, read.is_staleness_allowed, env);
        true
    }

    fn answer_reads(
        &mut self,
        requests: Vec<Request<C>>,
        (slot, body): (Option<&Slot>, Option<&Bytes>),
        sighting: &Sighting,
        env: &Env,
    ) {
        let value = slot.and_then(|slot| Value::of(&slot.header, body));
        let revision = slot.map(|slot| slot.header.revision).unwrap_or_default();
        let has_history = slot.is_some_and(|slot| slot.header.latest_stamp() > WallTime(0));
        let is_sealed = value.as_ref().is_some_and(Value::is_seal);
        let is_intent = value.as_ref().is_some_and(Value::is_intent);
        let history = History {
            epoch: env.group.epoch,
            length: slot.and_then(|it| it.header.value.as_ref()).map_or(0, |it| it.length as usize),
            // Only steps that write look for fences.
            receipts: &[],
            watermark: WallTime(0),
        };
        let mut has_met_intent = false;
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
            if is_intent && request.command.is_stopped_by_intents() {
                has_met_intent = true;
                deferred.push(request);
                continue;
            }
            let wants_body = request.needs_body(length) && value.is_some();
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
            match can_run.then(|| request.command.apply(found, history, &*env.machine)).flatten() {
                Some((applied, _)) => {
                    spent += applied.spent;
                    request.client.evidence().sighting = Some(sighting.clone());
                    request.answer(applied.reply);
                }
                None => {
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
