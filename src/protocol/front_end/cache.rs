//! What a front-end remembers of the values that it has read.
//!
//! A cached body spares a read its transfer. Under a lease, or for a client that allows staleness,
//! the cache answers by itself.
//!
//! Invariant: without a lease or an opt-in to staleness, a quorum confirms the version before the
//! cached body is used. Paper: the end of section 3.4, on leases.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::command::value::INTENT_KIND;
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, WallTime};
use crate::protocol::paxos::ballot::ValueId;
use crate::protocol::paxos::record::{Replies, Slot};
use crate::protocol::sabotage::{Rule, removed};

/// A shorter body costs about as much to send as the headers do.
const WORTH_CACHING_BYTES: usize = 2048;
const ENTRY_OVERHEAD_BYTES: usize = 768;

/// Allows for a clock that runs up to a tenth slower than any other.
fn by_own_clock(span: Duration) -> Duration {
    span / 10 * 9
}

#[derive(Default)]
pub struct Cache {
    entries: BTreeMap<Key, (u64, CacheEntry)>,
    /// Least recently used first.
    by_use: BTreeMap<u64, Key>,
    uses: u64,
    bytes: usize,
}

#[derive(Clone)]
pub struct CacheEntry {
    /// `None` if the key held nothing.
    pub slot: Option<Slot>,
    pub body: Option<Bytes>,
    /// It was current at or after this time. `None` once this front-end has heard of a write.
    pub seen_at: Option<Duration>,
    /// The same moment by the wall clock, which unlike the other runs on while a machine sleeps.
    pub seen_on_wall: WallTime,
    /// From `seen_at`.
    pub lease: Duration,
}

/// On what grounds the cache can answer.
pub struct CacheHit {
    pub event: ProtocolEvent,
    /// It is time to read the key again, so that the next read need not wait.
    pub is_ageing: bool,
}

impl CacheEntry {
    fn size(&self, key: &Key) -> usize {
        let replies =
            self.slot.iter().flat_map(|slot| &slot.header.recent).map(|it| match &it.replies {
                Replies::Inline(replies) => {
                    size_of_val(it)
                        + replies.iter().map(|it| it.len() + size_of::<Bytes>()).sum::<usize>()
                }
                _ => size_of_val(it),
            });
        ENTRY_OVERHEAD_BYTES
            + key.name().len()
            + self.body.as_ref().map_or(0, Bytes::len)
            + replies.sum::<usize>()
    }

    fn age(&self, env: &Env) -> Option<Duration> {
        let by_wall = Duration::from_micros(env.now.wall.0.saturating_sub(self.seen_on_wall.0));
        Some(by_wall.max(env.now.monotonic - self.seen_at?))
    }

    fn value(&self) -> Option<ValueId> {
        self.slot.as_ref().map(|slot| slot.header.id)
    }

    pub fn cache_hit(&self, needs_data: bool, staleness: Duration, env: &Env) -> Option<CacheHit> {
        // A machine that has slept cannot tell that from a step of its clock.
        let age = self.age(env).filter(|_| env.now.is_trusted())?;
        if self.slot.as_ref().is_some_and(|it| {
            it.header.has_expired(env.now.wall) || needs_data && self.body.is_none()
        }) {
            return None;
        }
        let staleness = if removed(Rule::BoundStaleness) { 4 * staleness } else { staleness };
        let mut grounds =
            [(ProtocolEvent::LeasedRead, self.lease), (ProtocolEvent::StaleRead, staleness)]
                .into_iter();
        let (event, span) = grounds.find(|(_, span)| age < by_own_clock(*span))?;
        Some(CacheHit { event, is_ageing: age > span / 2 })
    }
}

impl Cache {
    pub fn get(&self, key: &Key) -> Option<&CacheEntry> {
        self.entries.get(key).map(|(_, entry)| entry)
    }

    pub fn body(&self, key: &Key) -> Option<(ValueId, Bytes)> {
        let entry = self.get(key)?;
        let header = &entry.slot.as_ref().filter(|slot| slot.header.coded_len() > 0)?.header;
        Some((header.id, entry.body.clone()?))
    }

    /// Keeps what a read found if that may be of use, and else forgets the key.
    pub fn keep(
        &mut self,
        key: &Key,
        mut entry: CacheEntry,
        is_staleness_allowed: bool,
        env: &Env,
    ) {
        let value = entry.slot.as_ref().and_then(|slot| slot.header.value.as_ref());
        // A missing key can be created in a later plan without a vote in this one.
        if value.is_none() {
            entry.lease = Duration::ZERO;
        }
        let is_plain = value.is_none_or(|it| it.kind != INTENT_KIND)
            && !entry.slot.iter().any(|it| it.header.is_seal());
        // A read that has no use for the cache must not take it from those that have.
        let is_useful = is_staleness_allowed
            || self.get(key).is_some()
            || !entry.lease.is_zero()
            || entry.body.as_ref().is_some_and(|body| body.len() >= WORTH_CACHING_BYTES);
        if let Some(known) = self.get(key) {
            let is_same = known.value() == entry.value();
            let has_better_lease = is_same
                && entry.lease.is_zero()
                && known.age(env).is_some_and(|age| age < known.lease / 2);
            if has_better_lease || entry.seen_at.is_some() && known.seen_at > entry.seen_at {
                return;
            }
            entry.body = entry.body.or(known.body.clone().filter(|_| is_same));
        }
        self.forget(key);
        let budget = env.tuning.cache_bytes / env.catalog.groups().count();
        if is_plain && is_useful && entry.size(key) <= budget / 2 {
            self.uses += 1;
            self.bytes += entry.size(key);
            self.by_use.insert(self.uses, key.clone());
            self.entries.insert(key.clone(), (self.uses, entry));
        }
        while self.bytes > budget
            && let Some((_, oldest)) = self.by_use.pop_first()
        {
            self.forget(&oldest);
        }
    }

    fn forget(&mut self, key: &Key) {
        if let Some((used, entry)) = self.entries.remove(key) {
            self.bytes -= entry.size(key);
            self.by_use.remove(&used);
        }
    }

    /// Ends any lease too. The body stays, for a read to validate.
    pub fn outdate(&mut self, key: &Key) {
        if let Some((_, entry)) = self.entries.get_mut(key) {
            entry.seen_at = None;
        }
    }
}
