//! A key's reads: from a quorum, or from the cache where that is allowed.
//!
//! Invariant: a quorum read answers only commands that arrived before it began. Paper: section 3.4.

use std::collections::BTreeSet;
use std::time::Duration;

use super::cache::{Cache, CacheEntry, CacheHit};
use super::client::{Client, Wait};
use super::key_queue::{Eviction, FoundVersion, KeyQueue, PendingRead};
use super::request::KeyRequest;
use super::shared::SharedState;
use crate::protocol::command::machine::Application;
use crate::protocol::command::value::{CurrentValue, Value};
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Uid, WallTime};
use crate::protocol::limits::WORK_AT_A_STRETCH;
use crate::protocol::pages::page::PagesById;
use crate::protocol::pages::view::PageView;
use crate::protocol::paxos::read_span::ReadSpan;
use crate::protocol::paxos::reader::{ReadOptions, ReadProgress, Reader};
use crate::protocol::paxos::record::Header;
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
        let found = FoundVersion { slot: entry.slot.clone(), body: entry.body.clone(), span };
        self.answer_reads(requests, &found, PagesById::new(), env);
        let answered = hits.len() - self.waiting.len().saturating_sub(waiting);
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
        let found = FoundVersion { slot, body, span };
        self.answer_reads(read.requests, &found, PagesById::new(), env);
        let FoundVersion { slot, body, .. } = found;
        let lease =
            slot.as_ref().and_then(|slot| read.reader.lease_on(slot, env)).unwrap_or_default();
        let seen_at = (!read.is_outdated).then_some(read.reader.began());
        let entry = CacheEntry { slot, body, seen_at, seen_on_wall: read.began_on_wall, lease };
        cache.keep(&self.key, entry, read.is_staleness_allowed, env);
        true
    }

    /// Those that lack pages wait for them, and any that cannot run now go back to the queue.
    pub(super) fn answer_reads(
        &mut self,
        requests: Vec<KeyRequest<C>>,
        found: &FoundVersion,
        pages: PagesById,
        env: &mut Env,
    ) {
        let header = found.slot.as_ref().map(|slot| &slot.header);
        let value = header.and_then(|header| Value::of(header, found.body.as_ref()));
        let pages = PageView::new(&env.page_cache, pages);
        let current = CurrentValue {
            key: &self.key,
            value: value.as_ref(),
            revision: header.map(|header| header.revision).unwrap_or_default(),
            has_history: header.is_some_and(Header::has_history),
            now: env.now.wall,
            group: env.group,
            pages: &pages,
            staged: header.and_then(Header::staging).map(|staging| staging.page),
        };
        let history = KeyHistory {
            epoch: env.group.epoch,
            length: header.and_then(|it| it.value.as_ref()).map_or(0, |it| it.length as usize),
            // Only steps that write look for fences.
            receipts: &[],
            watermark: WallTime(0),
        };
        let is_sealed = value.as_ref().is_some_and(Value::is_seal);
        let is_intent = value.as_ref().is_some_and(Value::is_intent);
        let length = header.map_or(0, Header::coded_len);
        let window_bytes = env.tuning.page_window_bytes;
        let mut needs_coordinator = false;
        let mut spent = Duration::ZERO;
        let mut deferred = SetAside::default();
        let mut fetching = SetAside::default();
        for mut request in requests {
            if is_sealed && request.follows_its_key() {
                self.eviction = Some(Eviction::Sealed);
                deferred.push(request);
                continue;
            }
            if is_intent && request.command.is_stopped_by_intents() {
                needs_coordinator = true;
                deferred.push(request);
                continue;
            }
            let wants_body = request.needs_body(length) && value.is_some();
            let can_run = spent < WORK_AT_A_STRETCH
                && !deferred.holds_up(&request)
                && (!wants_body || request.find_room(length) && found.body.is_some());
            if !can_run {
                deferred.push(request);
                continue;
            }
            if pages.has_lacked() && pages.needed_bytes() >= window_bytes {
                fetching.push(request);
                continue;
            }
            match request.command.apply(current, history, &*env.machine, window_bytes) {
                Application::Stopped => {
                    needs_coordinator = true;
                    deferred.push(request);
                }
                _ if !request.find_room_for_pages(pages.program_bytes()) => deferred.push(request),
                Application::Ran(applied, _) if !fetching.holds_up(&request) => {
                    spent += applied.spent;
                    request.client.evidence().read_span = Some(found.span.clone());
                    request.answer(applied.reply);
                }
                // It has still shown which pages it will need.
                Application::Ran(applied, _) => {
                    spent += applied.spent;
                    fetching.push(request);
                }
                Application::LacksPages => fetching.push(request),
            }
        }
        self.put_back(deferred.requests.into_iter());
        match pages.take_lacks().filter(|_| !fetching.requests.is_empty()) {
            Some(lacks) => self.await_pages(fetching.requests, found.clone(), lacks, env),
            None => self.put_back(fetching.requests.into_iter()),
        }
        if needs_coordinator {
            self.send_to_coordinator();
        }
    }
}

/// Requests that are answered later, and so hold up those after them in their sessions.
struct SetAside<C> {
    requests: Vec<KeyRequest<C>>,
    sessions: BTreeSet<u64>,
}

impl<C> Default for SetAside<C> {
    fn default() -> Self {
        Self { requests: Vec::new(), sessions: BTreeSet::new() }
    }
}

impl<C: Client> SetAside<C> {
    fn push(&mut self, request: KeyRequest<C>) {
        self.sessions.insert(request.client.session());
        self.requests.push(request);
    }

    fn holds_up(&self, request: &KeyRequest<C>) -> bool {
        self.sessions.contains(&request.client.session())
    }
}
