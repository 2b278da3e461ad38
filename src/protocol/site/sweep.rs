//! Walks this site's own records, looking for corrupt splits, expired keys, abandoned proposals,
//! old tombstones and keys that have moved away.

use std::time::Duration;

use super::erase::Erasures;
use super::repair::{Pace, Repairs, is_up_to_date};
use super::{Acceptor, Cursor, Store, StoreError};
use crate::plan::SiteId;
use crate::protocol::{Env, Key, Record, Replies, Tenure, WallTime};

const RECORDS_PER_SECOND: u64 = 10_000;
const PAGE_RECORDS: usize = 128;

#[derive(Default)]
pub struct Sweep {
    /// `None` between passes.
    cursor: Option<Cursor>,
    next_pass_at: Duration,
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
    pub fn tick<S: Store>(
        &mut self,
        site: SiteId,
        acceptor: &mut Acceptor<S>,
        mut chores: Chores,
        env: &mut Env,
    ) -> Result<(), StoreError> {
        let now = env.now.monotonic;
        if self.cursor.is_none() && now >= self.next_pass_at {
            self.cursor = Some(Cursor::START);
            self.next_pass_at = now + grace(env);
            self.scrubbing = now >= self.next_scrub_at;
            if self.scrubbing {
                self.next_scrub_at = now + env.tuning.scrub_interval;
            }
        }
        while self.pace.allows(env)
            && !chores.repairs.is_full()
            && !chores.erasures.is_full()
            && let Some(cursor) = self.cursor.take()
        {
            for (key, record) in acceptor.ledger.store.scan(&cursor, u64::MAX, PAGE_RECORDS)? {
                self.pace.spend(1, RECORDS_PER_SECOND, env);
                if env.tenure(&key) == Tenure::Gone {
                    acceptor.ledger.replace(&key, (record, Record::default()), None, env);
                    self.cursor = Some(Cursor::After(key));
                    continue;
                }
                for header in record.stored_splits().filter(|_| self.scrubbing) {
                    let bytes = acceptor.verify(&key, header, env)?.map_or(0, |it| it.bytes.len());
                    self.pace.spend(bytes, env.tuning.repair_bytes_per_second, env);
                }
                inspect(site, &key, &record, &mut chores, env);
                self.cursor = Some(Cursor::After(key));
                if self.scrubbing && !self.pace.allows(env) {
                    break;
                }
            }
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
