//! Walks this site's own records, looking for corrupt splits, expired keys, abandoned proposals,
//! old tombstones and keys that have moved away.

use std::time::Duration;

use super::agenda::Agenda;
use super::digests::{bucket_of, hashes_in};
use super::erase::Erasures;
use super::repair::{Pace, Repairs, is_up_to_date};
use super::{Acceptor, Cursor, Store, StoreError};
use crate::plan::SiteId;
use crate::protocol::{Env, Key, Record, Replies, Tenure, WallTime};

const RECORDS_PER_SECOND: u64 = 10_000;
const PAGE_RECORDS: usize = 128;

#[derive(Default)]
pub struct Sweep {
    /// The ranges of hashes that this pass has yet to visit, the next one last.
    ahead: Vec<(Cursor, u64)>,
    /// A pass that is not thorough visits only the buckets on the agenda.
    is_thorough: bool,
    next_pass_at: Duration,
    /// That of the catalog at the start of the last thorough pass.
    revision: u64,
    /// This pass reads every split too.
    scrubbing: bool,
    next_scrub_at: Duration,
    pace: Pace,
}

/// How long a proposal may stay open, and how long each site leaves a chore to those before it.
fn grace(env: &Env) -> Duration {
    env.tuning.retention / 6
}

/// Whether, as of `time`, the key is due a version that changes nothing.
pub fn needs_refresh(record: &Record, time: WallTime, env: &Env) -> bool {
    let abandoned =
        record.open.as_ref().is_some_and(|open| open.ballot.time.plus(grace(env)) < time);
    let outdated = record.done.as_ref().is_some_and(|done| {
        let has_old_replies = done.header.recent.iter().any(|receipt| {
            matches!(receipt.replies, Replies::InBody { .. })
                && receipt.stamp.plus(env.tuning.retention) < time
        });
        done.header.has_expired(time) || has_old_replies && done.header.value.is_some()
    });
    abandoned || outdated
}

pub struct Chores<'a> {
    pub repairs: &'a mut Repairs,
    pub erasures: &'a mut Erasures,
}

impl Sweep {
    fn begin_pass(&mut self, agenda: &Agenda, env: &Env) {
        let now = env.now.monotonic;
        self.next_pass_at = now + grace(env);
        self.scrubbing = now >= self.next_scrub_at;
        if self.scrubbing {
            self.next_scrub_at = now + env.tuning.scrub_interval;
        }
        let may_have_lost_keys = env.catalog.revision > self.revision;
        self.is_thorough = self.scrubbing || may_have_lost_keys;
        self.ahead = if self.is_thorough {
            self.revision = env.catalog.revision;
            vec![(Cursor::START, u64::MAX)]
        } else {
            let ranges = agenda.buckets().into_iter().rev().map(hashes_in);
            ranges.map(|hashes| (Cursor::Hash(*hashes.start()), *hashes.end())).collect()
        };
    }

    pub fn tick<S: Store>(
        &mut self,
        site: SiteId,
        acceptor: &mut Acceptor<S>,
        mut chores: Chores,
        env: &mut Env,
    ) -> Result<(), StoreError> {
        if self.ahead.is_empty() && env.now.monotonic >= self.next_pass_at {
            self.begin_pass(&acceptor.ledger.inventory.agenda, env);
        }
        while self.pace.allows(env)
            && !chores.repairs.is_full()
            && !chores.erasures.is_full()
            && let Some((cursor, last_hash)) = self.ahead.pop()
        {
            // Most were on the agenda only for a write in flight.
            if !self.is_thorough && !acceptor.ledger.inventory.agenda.has(bucket_of(last_hash)) {
                continue;
            }
            let mut last_visited = None;
            for (key, record) in acceptor.ledger.store.scan(&cursor, last_hash, PAGE_RECORDS)? {
                self.pace.spend(1, RECORDS_PER_SECOND, env);
                if env.tenure(&key) == Tenure::Gone {
                    acceptor.ledger.replace(&key, (record, Record::default()), None, env);
                } else {
                    for header in record.stored_splits().filter(|_| self.scrubbing) {
                        let bytes =
                            acceptor.verify(&key, header, env)?.map_or(0, |it| it.bytes.len());
                        self.pace.spend(bytes, env.tuning.repair_bytes_per_second, env);
                    }
                    inspect(site, &key, &record, &mut chores, env);
                }
                last_visited = Some(key);
                if self.scrubbing && !self.pace.allows(env) {
                    break;
                }
            }
            self.ahead.extend(last_visited.map(|key| (Cursor::After(key), last_hash)));
        }
        Ok(())
    }
}

fn inspect(site: SiteId, key: &Key, record: &Record, chores: &mut Chores, env: &mut Env) {
    let rank = env.leaders(key).iter().position(|leader| *leader == site).unwrap_or(0);
    let time = env.now.wall.minus(grace(env) * rank as u32);
    if needs_refresh(record, time, env) || !is_up_to_date(record, None) {
        chores.repairs.add(key, record.slots().map(|slot| slot.header.coded_len()).sum());
    } else if let Record { done: Some(done), open: None } = record
        && done.header.value.is_none()
        // Until a move is over, only its tombstone shows that a deleted key has arrived.
        && env.tenure(key) == Tenure::Home
        && done.header.latest_stamp().max(done.header.written_at).plus(env.tuning.retention) < time
    {
        chores.erasures.start(key, done, env);
    }
}
