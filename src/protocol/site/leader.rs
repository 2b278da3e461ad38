//! A site leading keys on which writes conflict: it outbids the front-ends and folds their batches.

use std::collections::BTreeMap;
use std::time::Duration;

use super::delegate::{announce_transfer, drive};
use crate::plan::SiteId;
use crate::protocol::env::transfer_time;
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::{Ballot, Batch, Env, Job, Key, KeyMessage, Progress, Round};

const MAX_JOBS: usize = 1 << 15;
const MAX_BYTES: usize = 512 << 20;

#[derive(Default)]
pub struct Leader {
    keys: BTreeMap<Key, Lead>,
    /// Both are exact after each tick, and overestimates in between.
    jobs: usize,
    bytes: usize,
}

#[derive(Default)]
struct Lead {
    jobs: Vec<Job>,
    round: Option<Round>,
    outbid_by: Ballot,
    losses: u32,
    next_round_at: Duration,
    last_busy: Duration,
}

impl Leader {
    pub fn has_room(&self) -> bool {
        self.jobs < MAX_JOBS && self.bytes < MAX_BYTES
    }

    pub fn take(&mut self, key: &Key, batch: Batch, patience: Duration, env: &mut Env) {
        self.jobs += 1;
        self.bytes += batch.size();
        let lead = self.keys.entry(key.clone()).or_default();
        if let Some(round) = &mut lead.round {
            announce_transfer(key, &batch, round, env);
            if lead.jobs.is_empty() {
                round.wake(env);
            }
        }
        // A front-end has one batch for a key at a time, so only its latest matters.
        let rival = lead.jobs.iter().position(|job| job.batch.id.origin == batch.id.origin);
        if let Some(position) = rival {
            let queued = &lead.jobs[position].batch;
            if (queued.id, queued.attempt) >= (batch.id, batch.attempt) {
                return;
            }
            lead.jobs.remove(position);
        }
        lead.jobs.push(Job {
            batch,
            is_only_attempt: removed(Rule::RecordDeclineOnRetry),
            precedes_phase1: false,
            expires: env.now.monotonic + patience.min(env.tuning.retention),
        });
        lead.advance(key, env);
    }

    pub fn receive(&mut self, key: &Key, from: SiteId, message: KeyMessage, env: &mut Env) {
        if let Some(lead) = self.keys.get_mut(key)
            && let Some(round) = &mut lead.round
        {
            round.receive(from, message, env);
            lead.advance(key, env);
        }
    }

    pub fn tick(&mut self, env: &mut Env) {
        (self.jobs, self.bytes) = (0, 0);
        self.keys.retain(|key, lead| {
            let moving = lead.round.as_ref().map_or(0, Round::moving_bytes);
            let grace = transfer_time(moving);
            lead.jobs.retain(|job| job.expires + grace > env.now.monotonic);
            lead.advance(key, env);
            self.jobs += lead.jobs.len().max(1);
            self.bytes += moving + lead.jobs.iter().map(|job| job.batch.size()).sum::<usize>();
            env.now.monotonic < lead.last_busy + env.tuning.leader_lead
        });
    }
}

impl Lead {
    fn advance(&mut self, key: &Key, env: &mut Env) {
        let now = env.now.monotonic;
        if !self.jobs.is_empty() {
            self.last_busy = now;
        }
        if let Some(round) = &mut self.round {
            let jobs_before = self.jobs.len();
            let progress = drive(key, round, &mut self.jobs, env);
            if self.jobs.len() < jobs_before {
                self.losses = 0;
            }
            match progress {
                Progress::Waiting if self.jobs.is_empty() || !round.is_overdue(env) => return,
                Progress::NeedsFreshQuorum => {}
                _ => {
                    self.outbid_by = self.outbid_by.max(round.outbid_by());
                    self.next_round_at = now + self.pause_after_loss(env);
                }
            }
            self.round = None;
        }
        if !self.jobs.is_empty() && now >= self.next_round_at {
            let ahead = env.now.wall.plus(env.tuning.leader_lead);
            let ballot =
                env.new_ballot(ahead.max(self.outbid_by.time.plus(Duration::from_micros(1))));
            self.outbid_by = ballot;
            self.jobs.iter_mut().for_each(|job| job.precedes_phase1 = true);
            let with_body = self.jobs.iter().any(|job| job.batch.needs_data());
            self.round = Some(
                Round::start(key.clone(), ballot, with_body, env).thorough_if(self.losses > 0),
            );
        }
    }

    /// None at first. Repeated losses mean a rival leader, and an uneven pause lets one finish.
    fn pause_after_loss(&mut self, env: &mut Env) -> Duration {
        let dice = env.new_id().scrambled() % 256;
        let pause = env.patience(0) * self.losses.min(2) * dice as u32 / 512;
        self.losses += 1;
        pause
    }
}
