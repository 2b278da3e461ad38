//! Decides when each paged key has its garbage collected, and when it needs a repair.
//!
//! After a key has changed, the site takes a snapshot of what its record links to. Readers of older
//! versions get a grace to finish, and then all else is dropped. A collection costs in proportion
//! to the key's pages, so a large key then rests, unless it is deleted or gains many new ones.
//!
//! Invariant: a page is dropped only if no version that the site has voted for, or may yet know to
//! be chosen, can need the site's split of it. What this module forgets, the sweep finds again.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use super::acceptor::Acceptor;
use super::durable::PageNotice;
use super::mark_and_sweep::MarkAndSweep;
use super::pace::Pace;
use super::page_snapshot::PageSnapshot;
use super::pins::Pins;
use super::repair::Repairs;
use super::store::{Store, StoreResult};
use crate::protocol::env::Env;
use crate::protocol::ids::Key;
use crate::protocol::paxos::purpose::Purpose;
use crate::protocol::paxos::record::Record;
use crate::protocol::reconfig::catalog::Ownership;

const MAX_BYTES: usize = 16 << 20;
const KEY_OVERHEAD_BYTES: usize = 256;
const KEYS_PER_TICK: usize = 512;
const PAGES_PER_SECOND: u64 = 100_000;
/// Votes wait while a tick runs, so it does not catch up on all the time that it has missed.
const PAGES_PER_TICK: usize = 2500;
const REST_PER_PAGE: Duration = Duration::from_micros(200);
/// A key's rest ends early once it has gained this fraction of its pages.
const GROWTH_DIVISOR: usize = 8;

#[derive(Default)]
pub struct Collector {
    keys: BTreeMap<Key, TrackedKey>,
    bytes: usize,
    /// The share of that for keys which the sweep has brought up.
    swept_bytes: usize,
    /// Ticks go round the keys.
    last_visited: Option<Key>,
    /// Keys whose snapshots are old enough.
    due: VecDeque<Key>,
    running: Option<MarkAndSweep>,
    pub pins: Pins,
    pace: Pace,
    /// It had no room for some key.
    pub has_overflowed: bool,
}

#[derive(Default)]
struct TrackedKey {
    /// Since its last snapshot.
    has_changed: bool,
    is_from_sweep: bool,
    needs_scrub: bool,
    snapshot: Option<PageSnapshot>,
    /// It is in `due`, or being collected.
    is_due: bool,
    rests_until: Duration,
    /// How many more pages it can gain before its rest ends.
    growth_left: usize,
    /// Set if the site may lack some of its pages.
    repair_at: Option<Duration>,
    last_gap_at: Duration,
}

fn cost(key: &Key) -> usize {
    KEY_OVERHEAD_BYTES + key.name().len()
}

impl TrackedKey {
    fn note_gap(&mut self, at: Duration, env: &Env) {
        // The pages may only be on their way, behind the news that their version is chosen.
        self.repair_at.get_or_insert(at + env.patience(0));
        self.last_gap_at = at;
    }

    fn wants_snapshot(&self, now: Duration) -> bool {
        self.has_changed && self.snapshot.is_none() && !self.is_due && now >= self.rests_until
    }

    fn is_settled(&self, now: Duration) -> bool {
        !self.has_changed
            && !self.is_due
            && self.snapshot.is_none()
            && self.repair_at.is_none()
            && now >= self.rests_until
    }
}

impl Collector {
    /// The sweep waits at this point, which leaves room for the keys that are being written.
    pub fn is_busy(&self) -> bool {
        self.swept_bytes >= MAX_BYTES / 2
    }

    fn track(&mut self, key: &Key) -> Option<&mut TrackedKey> {
        if !self.keys.contains_key(key) {
            if self.bytes >= MAX_BYTES {
                self.has_overflowed = true;
                return None;
            }
            self.bytes += cost(key);
            self.keys.insert(key.detached(), TrackedKey::default());
        }
        self.keys.get_mut(key)
    }

    /// For a key that the sweep has found to have pages, or to need some.
    pub fn check(&mut self, key: &Key, needs_scrub: bool) {
        if let Some(tracked) = self.track(key) {
            tracked.has_changed = true;
            tracked.needs_scrub |= needs_scrub;
            if !std::mem::replace(&mut tracked.is_from_sweep, true) {
                self.swept_bytes += cost(key);
            }
        }
    }

    fn note(&mut self, notice: PageNotice, env: &Env) {
        let Some(tracked) = self.track(&notice.key) else { return };
        tracked.has_changed = true;
        tracked.growth_left = tracked.growth_left.saturating_sub(notice.added_pages);
        if notice.needs_no_pages || tracked.growth_left == 0 {
            tracked.rests_until = Duration::ZERO;
        }
        if notice.may_lack_pages {
            tracked.note_gap(notice.at, env);
        }
    }

    /// A site that keeps missing versions never has a whole tree but the one that it has just repaired.
    fn note_repaired(&mut self, key: &Key, snapshot: PageSnapshot, now: Duration) {
        let Some(tracked) = self.track(key) else { return };
        tracked.repair_at.take_if(|_| tracked.last_gap_at <= snapshot.taken_at);
        if tracked.wants_snapshot(now) {
            tracked.snapshot = Some(snapshot);
        }
    }

    pub fn tick<S: Store>(
        &mut self,
        acceptor: &mut Acceptor<S>,
        repairs: &mut Repairs,
        env: &mut Env,
    ) -> StoreResult {
        self.pins.tick(env.now.monotonic);
        for notice in acceptor.durable.take_page_notices() {
            self.note(notice, env);
        }
        for (key, snapshot) in std::mem::take(&mut repairs.whole_trees) {
            self.note_repaired(&key, snapshot, env.now.monotonic);
        }
        if acceptor.is_voting() {
            self.visit_keys(acceptor, repairs, env)?;
            self.collect(acceptor, env)?;
        }
        Ok(())
    }

    fn visit_keys<S: Store>(
        &mut self,
        acceptor: &Acceptor<S>,
        repairs: &mut Repairs,
        env: &mut Env,
    ) -> StoreResult {
        let now = env.now.monotonic;
        let start = self.last_visited.take().map_or(Bound::Unbounded, Bound::Excluded);
        let mut settled = Vec::new();
        for (count, (key, tracked)) in (1..).zip(self.keys.range_mut((start, Bound::Unbounded))) {
            let may_repair = !repairs.is_full() && !repairs.has(key);
            if tracked.repair_at.take_if(|at| *at <= now && may_repair).is_some() {
                repairs.add(key, 0);
            }
            if tracked.wants_snapshot(now) && tracked.repair_at.is_none() && !repairs.has(key) {
                tracked.snapshot = Some(PageSnapshot::take(key, acceptor, env)?);
                tracked.has_changed = false;
            }
            let is_ripe = |snapshot: &PageSnapshot| {
                now >= snapshot.taken_at + env.tuning.page_grace()
                    && !self.pins.reach_before(key, snapshot.taken_at)
            };
            if !tracked.is_due && tracked.snapshot.as_ref().is_some_and(is_ripe) {
                tracked.is_due = true;
                self.due.push_back(key.clone());
            }
            settled.extend(tracked.is_settled(now).then(|| key.clone()));
            if count == KEYS_PER_TICK {
                self.last_visited = Some(key.clone());
                break;
            }
        }
        for key in settled {
            self.bytes -= cost(&key);
            if self.keys.remove(&key).is_some_and(|tracked| tracked.is_from_sweep) {
                self.swept_bytes -= cost(&key);
            }
        }
        Ok(())
    }

    fn collect<S: Store>(&mut self, acceptor: &mut Acceptor<S>, env: &mut Env) -> StoreResult {
        let mut pages = 0;
        while pages < PAGES_PER_TICK
            && self.pace.allows(env)
            && acceptor.durable.store.has_room(Purpose::Removal, 0)
            && let Some(mut collection) = self.running.take().or_else(|| self.start_next(env))
        {
            if self.pins.reach_before(&collection.key, collection.snapshot.taken_at) {
                self.postpone(collection);
                continue;
            }
            let cost = collection.step(acceptor, env)?;
            pages += cost.pages;
            self.pace.spend(cost.pages, PAGES_PER_SECOND, env);
            self.pace.spend(cost.scrubbed_bytes, env.tuning.repair_bytes_per_second, env);
            match collection.is_done {
                true => self.finish(&collection, acceptor, env)?,
                false => self.running = Some(collection),
            }
        }
        Ok(())
    }

    fn start_next(&mut self, env: &Env) -> Option<MarkAndSweep> {
        let key = self.due.pop_front()?;
        let tracked = self.keys.get_mut(&key)?;
        let is_scrubbing = std::mem::take(&mut tracked.needs_scrub);
        Some(MarkAndSweep::new(key, tracked.snapshot.take()?, is_scrubbing, env))
    }

    fn postpone(&mut self, collection: MarkAndSweep) {
        if let Some(tracked) = self.keys.get_mut(&collection.key) {
            tracked.is_due = false;
            tracked.needs_scrub |= collection.is_scrubbing;
            tracked.snapshot = Some(collection.snapshot);
        }
    }

    fn finish<S: Store>(
        &mut self,
        collection: &MarkAndSweep,
        acceptor: &mut Acceptor<S>,
        env: &Env,
    ) -> StoreResult {
        let key = &collection.key;
        let Some(tracked) = self.keys.get_mut(key) else { return Ok(()) };
        let record = acceptor.record(key)?;
        let is_gone = env.ownership(key) == Ownership::Gone;
        let live_pages = if record.has_manifest() && !is_gone { collection.kept_pages } else { 0 };
        tracked.is_due = false;
        tracked.rests_until = env.now.monotonic + REST_PER_PAGE.mul_f64(live_pages as f64);
        tracked.growth_left = live_pages / GROWTH_DIVISOR;
        if collection.has_found_gap {
            tracked.has_changed = true;
            tracked.note_gap(env.now.monotonic, env);
        }
        if is_gone && !acceptor.has_pages(key)? {
            acceptor.durable.replace(key, (record, Record::default()), None, env);
        }
        Ok(())
    }
}
