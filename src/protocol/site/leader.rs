//! A site leading keys on which writes conflict. It dates its ballots ahead of its clock, so that
//! it outranks every front-end, and puts all their batches in one version.
//!
//! Invariant: a leader is an ordinary proposer, so two of them cost time and never safety. Paper:
//! section 3.5.

use std::collections::BTreeMap;
use std::time::Duration;

use super::delegate::{announce_transfer, drive};
use crate::plan::SiteId;
use crate::protocol::command::batch::Batch;
use crate::protocol::env::{Env, transfer_time};
use crate::protocol::ids::Key;
use crate::protocol::message::KeyMessage;
use crate::protocol::paxos::ballot::Ballot;
use crate::protocol::paxos::next_version::PendingBatch;
use crate::protocol::paxos::proposer::{Proposer, ProposerProgress};
use crate::protocol::sabotage::{Rule, removed};

const MAX_BATCHES: usize = 1 << 15;
const MAX_BYTES: usize = 512 << 20;

#[derive(Default)]
pub struct KeyLeader {
    keys: BTreeMap<Key, LedKey>,
    /// Both are exact after each tick, and overestimates in between.
    batches: usize,
    bytes: usize,
}

#[derive(Default)]
struct LedKey {
    batches: Vec<PendingBatch>,
    proposer: Option<Proposer>,
    outbid_by: Ballot,
    losses: u32,
    next_ballot_at: Duration,
    last_busy: Duration,
}

impl KeyLeader {
    pub fn has_room(&self) -> bool {
        self.batches < MAX_BATCHES && self.bytes < MAX_BYTES
    }

    pub fn take(&mut self, key: &Key, batch: Batch, patience: Duration, env: &mut Env) {
        self.batches += 1;
        self.bytes += batch.size();
        let lead = self.keys.entry(key.clone()).or_default();
        if let Some(proposer) = &mut lead.proposer {
            announce_transfer(key, &batch, proposer, env);
            if lead.batches.is_empty() {
                proposer.wake(env);
            }
        }
        // A front-end has one batch for a key at a time, so only its latest matters.
        let rival =
            lead.batches.iter().position(|pending| pending.batch.id.origin == batch.id.origin);
        if let Some(position) = rival {
            let queued = &lead.batches[position].batch;
            if (queued.id, queued.attempt) >= (batch.id, batch.attempt) {
                return;
            }
            lead.batches.remove(position);
        }
        lead.batches.push(PendingBatch {
            batch,
            is_only_attempt: removed(Rule::RecordDeclineOnRetry),
            precedes_phase1: false,
            expires: env.now.monotonic + patience.min(env.tuning.retention),
        });
        lead.advance(key, env);
    }

    pub fn receive(&mut self, key: &Key, from: SiteId, message: KeyMessage, env: &mut Env) {
        if let Some(lead) = self.keys.get_mut(key)
            && let Some(proposer) = &mut lead.proposer
        {
            proposer.receive(from, message, env);
            lead.advance(key, env);
        }
    }

    pub fn tick(&mut self, env: &mut Env) {
        self.batches = 0;
        self.bytes = 0;
        self.keys.retain(|key, lead| {
            let moving = lead.proposer.as_ref().map_or(0, Proposer::moving_bytes);
            let grace = transfer_time(moving) + env.queueing_time(moving);
            lead.batches.retain(|pending| pending.expires + grace > env.now.monotonic);
            lead.advance(key, env);
            self.batches += lead.batches.len().max(1);
            self.bytes +=
                moving + lead.batches.iter().map(|pending| pending.batch.size()).sum::<usize>();
            env.now.monotonic < lead.last_busy + env.tuning.leader_lead
        });
    }
}

impl LedKey {
    fn advance(&mut self, key: &Key, env: &mut Env) {
        let now = env.now.monotonic;
        if !self.batches.is_empty() {
            self.last_busy = now;
        }
        if let Some(proposer) = &mut self.proposer {
            let batches_before = self.batches.len();
            let progress = drive(key, proposer, &mut self.batches, env);
            if self.batches.len() < batches_before {
                self.losses = 0;
            }
            match progress {
                ProposerProgress::Waiting
                    if self.batches.is_empty() || !proposer.is_overdue(env) =>
                {
                    return;
                }
                ProposerProgress::NeedsFreshQuorum => {}
                _ => {
                    self.outbid_by = self.outbid_by.max(proposer.outbid_by());
                    self.next_ballot_at = now + self.pause_after_loss(env);
                }
            }
            self.proposer = None;
        }
        if !self.batches.is_empty() && now >= self.next_ballot_at {
            let ahead = env.now.ordering().plus(env.tuning.leader_lead);
            let ballot =
                env.new_ballot(ahead.max(self.outbid_by.time.plus(Duration::from_micros(1))));
            self.outbid_by = ballot;
            self.batches.iter_mut().for_each(|pending| pending.precedes_phase1 = true);
            let with_body = self.batches.iter().any(|pending| pending.batch.needs_data());
            self.proposer = Some(
                Proposer::start(key.clone(), ballot, with_body, env).thorough_if(self.losses > 0),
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
