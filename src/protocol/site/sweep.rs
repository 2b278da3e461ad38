//! Walks this site's own records, looking for corrupt splits, expired keys, abandoned proposals,
//! old tombstones and keys that have moved away. It shows the collector every key that has pages.

use std::time::Duration;

use super::acceptor::Acceptor;
use super::collector::Collector;
use super::digests::{bucket_of, hashes_in};
use super::erase::Erasures;
use super::pace::Pace;
use super::refresh::{grace, needs_refresh};
use super::repair::{Repairs, is_up_to_date};
use super::store::{Store, StoreResult};
use super::sweep_index::SweepIndex;
use crate::plan::SiteId;
use crate::protocol::env::Env;
use crate::protocol::ids::{Cursor, Key};
use crate::protocol::paxos::record::Record;
use crate::protocol::reconfig::catalog::Ownership;

const RECORDS_PER_SECOND: u64 = 10_000;
const PAGE_RECORDS: usize = 128;

#[derive(Default)]
pub struct Sweep {
    /// The ranges of hashes that this pass has yet to visit, the next one last.
    ahead: Vec<(Cursor, u64)>,
    /// A pass that is not thorough visits only the buckets in the index.
    is_thorough: bool,
    next_pass_at: Duration,
    /// That of the catalog at the start of the last thorough pass.
    revision: u64,
    /// This pass reads every split too.
    scrubbing: bool,
    next_scrub_at: Duration,
    pace: Pace,
}

pub struct Maintenance<'a> {
    pub repairs: &'a mut Repairs,
    pub erasures: &'a mut Erasures,
    pub collector: &'a mut Collector,
}

impl Sweep {
    fn begin_pass(&mut self, sweep_index: &SweepIndex, collector: &mut Collector, env: &Env) {
        let now = env.now.monotonic;
        self.next_pass_at = now + grace(env);
        self.scrubbing = now >= self.next_scrub_at;
        if self.scrubbing {
            self.next_scrub_at = now + env.tuning.scrub_interval;
        }
        let may_have_lost_keys = env.catalog.revision > self.revision;
        let has_untracked_pages = std::mem::take(&mut collector.has_overflowed);
        self.is_thorough = self.scrubbing || may_have_lost_keys || has_untracked_pages;
        self.ahead = if self.is_thorough {
            self.revision = env.catalog.revision;
            vec![(Cursor::START, u64::MAX)]
        } else {
            let ranges = sweep_index.buckets().into_iter().rev().map(hashes_in);
            ranges.map(|hashes| (Cursor::Hash(*hashes.start()), *hashes.end())).collect()
        };
    }

    pub fn tick<S: Store>(
        &mut self,
        site: SiteId,
        acceptor: &mut Acceptor<S>,
        mut maintenance: Maintenance,
        env: &mut Env,
    ) -> StoreResult {
        if self.ahead.is_empty() && env.now.monotonic >= self.next_pass_at {
            self.begin_pass(&acceptor.durable.inventory.sweep_index, maintenance.collector, env);
        }
        while self.pace.allows(env)
            && !maintenance.repairs.is_full()
            && !maintenance.erasures.is_full()
            && (!self.is_thorough || !maintenance.collector.is_busy())
            && let Some((cursor, last_hash)) = self.ahead.pop()
        {
            // Most were in the index only for a write in flight.
            if !self.is_thorough
                && !acceptor.durable.inventory.sweep_index.has(bucket_of(last_hash))
            {
                continue;
            }
            let mut last_visited = None;
            for (key, record) in acceptor.durable.store.scan(&cursor, last_hash, PAGE_RECORDS)? {
                self.pace.spend(1, RECORDS_PER_SECOND, env);
                let is_gone = env.ownership(&key) == Ownership::Gone;
                let is_paged = (self.is_thorough || is_gone)
                    && (record.has_manifest() || acceptor.has_pages(&key)?);
                if is_paged {
                    maintenance.collector.check(&key, self.scrubbing);
                }
                if is_gone {
                    // Otherwise the collector removes the record, after the pages.
                    if !is_paged {
                        acceptor.durable.replace(&key, (record, Record::default()), None, env);
                    }
                } else {
                    for header in record.stored_splits().filter(|_| self.scrubbing) {
                        let bytes =
                            acceptor.verify(&key, header, env)?.map_or(0, |it| it.bytes.len());
                        self.pace.spend(bytes, env.tuning.repair_bytes_per_second, env);
                    }
                    inspect(site, &key, &record, &mut maintenance, env);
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

fn inspect(site: SiteId, key: &Key, record: &Record, maintenance: &mut Maintenance, env: &mut Env) {
    let rank = env.leaders(key).iter().position(|leader| *leader == site).unwrap_or(0);
    let time = env.now.wall.minus(grace(env) * rank as u32);
    if needs_refresh(record, time, env) || !is_up_to_date(record, None) {
        maintenance.repairs.add(key, record.slots().map(|slot| slot.header.coded_len()).sum());
    } else if let Record { done: Some(done), open: None } = record
        && done.header.value.is_none()
        && done.header.staging().is_none()
        // Until a move is over, only its tombstone shows that a deleted key has arrived.
        && env.ownership(key) == Ownership::Home
        && done.header.latest_stamp().max(done.header.written_at).plus(env.tuning.retention) < time.plus(env.now.lead)
    {
        maintenance.erasures.start(key, done, env);
    }
}
