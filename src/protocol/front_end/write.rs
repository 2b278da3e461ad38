//! One batch on its way to being chosen: through the delegate, alone, or through a leader.
//!
//! In the usual case the front-end sends Prepare to all sites and the batch to its delegate. The
//! promises go to the delegate, which runs Phase 2, and the votes come straight back to the
//! front-end. After a conflict the batch goes to the key's leader.
//!
//! Invariant: a batch succeeds only on a Phase 2 quorum of votes under one ballot, or on its
//! proposer's answer. Paper: sections 3.3.2 and 3.5, and figure 4.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::shared::SharedState;
use crate::plan::SiteId;
use crate::protocol::command::batch::{Batch, Command};
use crate::protocol::command::reply::CommandReply;
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Peer, SiteSet};
use crate::protocol::message::{BatchOutcome, KeyMessage};
use crate::protocol::paxos::ballot::{Ballot, ValueId};
use crate::protocol::paxos::next_version::PendingBatch;
use crate::protocol::paxos::proposer::{Proposer, ProposerProgress};
use crate::protocol::paxos::record::{Header, Replies, Slot};
use crate::protocol::sabotage::{Rule, removed};

pub struct Write {
    key: Key,
    batch: Batch,
    path: WritePath,
    attempt_began: Duration,
    /// How many leaders have failed this batch.
    leaders_skipped: usize,
    /// Another node has seen the batch.
    exposed: bool,
    has_met_rival: bool,
    pub skipped_phase2: bool,
    votes: BTreeMap<(Ballot, ValueId), SiteSet>,
    moving_bytes: usize,
}

enum WritePath {
    Own(Box<Proposer>, Vec<PendingBatch>),
    /// Without Phase 1, under the ballot of the key's previous write.
    Resumed(Box<Proposer>, Vec<PendingBatch>),
    Delegate(SiteId, Ballot),
    Leader(SiteId),
    /// Between attempts.
    Resting,
}

pub enum WriteResult {
    /// For the first commands of the batch. The rest were not run, and never will be.
    Replies(Vec<CommandReply>),
    /// Not even the first command ran, since it needs a coordinator.
    Stopped,
    Forgotten,
}

impl Write {
    /// With `must_record` it gets a receipt even if it changes nothing, as a retry does.
    pub fn start(
        key: Key,
        commands: Vec<Command>,
        must_record: bool,
        shared: &mut SharedState,
        env: &mut Env,
    ) -> Self {
        let attempt = must_record.into();
        let batch = Batch { id: env.new_id(), stamp: env.now.ordering(), attempt, commands };
        let mut write = Self {
            key,
            moving_bytes: batch.size(),
            batch,
            path: WritePath::Resting,
            attempt_began: env.now.monotonic,
            leaders_skipped: 0,
            exposed: false,
            has_met_rival: false,
            skipped_phase2: false,
            votes: BTreeMap::new(),
        };
        match shared.take_promised(&write.key, env).filter(|_| write.batch.writes()) {
            Some(proposer) if !shared.is_contended(&write.key) => {
                let precedes_phase1 = removed(Rule::DeclineOnAFreshQuorum);
                let pending = PendingBatch {
                    precedes_phase1,
                    ..PendingBatch::with_ballot(write.batch.clone())
                };
                write.path = WritePath::Resumed(proposer, vec![pending]);
            }
            _ => write.begin_phase1(shared, env),
        }
        write
    }

    fn begin_phase1(&mut self, shared: &SharedState, env: &mut Env) {
        let delegate = shared.region.as_ref().and_then(|region| env.delegate(&self.key, region));
        match delegate.filter(|site| env.reaches(*site)) {
            _ if shared.is_contended(&self.key) => self.forward(env),
            Some(delegate) => self.delegate(delegate, env),
            None => self.propose(env),
        }
    }

    pub fn may_take_effect(&self) -> bool {
        self.exposed
    }

    /// Whether it is on its first attempt, and needs no leader.
    pub fn is_on_fast_path(&self) -> bool {
        self.batch.attempt == 0 && !matches!(self.path, WritePath::Leader(_))
    }

    pub fn has_met_rival(&self) -> bool {
        self.has_met_rival
    }

    pub fn moving_bytes(&self) -> usize {
        self.moving_bytes
    }

    fn propose(&mut self, env: &mut Env) {
        let ballot = env.new_ballot(env.now.ordering());
        let proposer = Proposer::start(self.key.clone(), ballot, self.batch.needs_data(), env);
        self.path =
            WritePath::Own(Box::new(proposer), vec![PendingBatch::with_ballot(self.batch.clone())]);
    }

    fn delegate(&mut self, delegate: SiteId, env: &mut Env) {
        let ballot = env.new_ballot(env.now.ordering());
        let with_body = self.batch.needs_data();
        for site in &env.layout(&self.key).sites {
            let message = if *site == delegate {
                KeyMessage::Delegate { ballot, batch: self.batch.clone() }
            } else {
                KeyMessage::Prepare { ballot, delegate: Some(delegate), with_body }
            };
            env.send(Peer::Site(*site), &self.key, message);
        }
        self.path = WritePath::Delegate(delegate, ballot);
        self.exposed = true;
    }

    fn forward(&mut self, env: &mut Env) {
        let leaders = env.leaders(&self.key).into_iter().filter(|site| env.reaches(*site));
        let Some(leader) = leaders.cycle().nth(self.leaders_skipped) else {
            return self.propose(env);
        };
        self.path = WritePath::Leader(leader);
        self.exposed = true;
        let patience_ms = self.patience(env).as_millis().try_into().unwrap_or(u32::MAX);
        let forward = KeyMessage::Forward { batch: self.batch.clone(), patience_ms };
        env.send(Peer::Site(leader), &self.key, forward);
    }

    /// How long an attempt without a leader is given, if no link is slow.
    pub fn usual_patience(&self, env: &Env) -> Duration {
        env.patience_without_queues(self.moving_bytes) + env.lease(&self.key)
    }

    pub fn queueing_time(&self, env: &Env) -> Duration {
        match self.path {
            WritePath::Delegate(site, _) | WritePath::Leader(site) => {
                env.queueing_time_through(site, self.moving_bytes)
            }
            _ => env.queueing_time(self.moving_bytes),
        }
    }

    fn patience(&self, env: &Env) -> Duration {
        let one_exchange = self.usual_patience(env) + self.queueing_time(env);
        match self.path {
            WritePath::Resting => env.tuning.slack / 4,
            // It may have to finish one version, run Phase 1 and write another back first.
            WritePath::Leader(_) => one_exchange + env.patience(0),
            _ => one_exchange,
        }
    }

    /// Begins the next attempt. `outbid` tells a conflict from silence.
    fn retry(&mut self, outbid: bool, shared: &mut SharedState, env: &mut Env) {
        self.batch.attempt += 1;
        self.has_met_rival |= outbid;
        self.attempt_began = env.now.monotonic;
        let layout = env.layout(&self.key);
        match std::mem::replace(&mut self.path, WritePath::Resting) {
            _ if env.reachable(&layout) < layout.quorums.phase2 => {}
            // The promise may have been lost long ago, which says nothing of a conflict now.
            WritePath::Resumed(..) => self.begin_phase1(shared, env),
            WritePath::Own(..) | WritePath::Delegate(..) if outbid => {
                env.count(ProtocolEvent::Conflict);
                shared.mark_contended(&self.key, env);
                self.forward(env);
            }
            WritePath::Delegate(..) => {
                env.count(ProtocolEvent::DelegateFallback);
                self.propose(env);
            }
            WritePath::Own(..) => self.forward(env),
            WritePath::Leader(leader) if !env.reaches(leader) => self.forward(env),
            WritePath::Leader(_) => self.leaders_skipped += 1,
            // The front-end may reach sites that the leaders cannot, so it tries alone in between.
            WritePath::Resting if self.leaders_skipped % 2 == 1 => self.forward(env),
            WritePath::Resting => self.propose(env),
        }
    }

    pub fn receive(
        &mut self,
        from: SiteId,
        message: KeyMessage,
        shared: &mut SharedState,
        env: &mut Env,
    ) -> Option<WriteResult> {
        match (message, &mut self.path) {
            (KeyMessage::Vote { ballot, header }, _) => {
                self.count_vote(from, ballot, header, shared, env)
            }
            (KeyMessage::Answer { batch, attempt, outcome }, _) if batch == self.batch.id => {
                self.conclude(outcome, attempt == self.batch.attempt, shared, env)
            }
            (KeyMessage::Moving { batch, bytes }, _) if batch == self.batch.id => {
                self.moving_bytes = self.moving_bytes.max(bytes as usize);
                None
            }
            (message, WritePath::Own(proposer, _) | WritePath::Resumed(proposer, _)) => {
                proposer.receive(from, message, env);
                self.advance(shared, env)
            }
            _ => None,
        }
    }

    fn count_vote(
        &mut self,
        from: SiteId,
        ballot: Ballot,
        header: Header,
        shared: &mut SharedState,
        env: &mut Env,
    ) -> Option<WriteResult> {
        let receipt = header.recent.iter().find(|receipt| receipt.batch == self.batch.id)?;
        // A ballot of our own would lose to a rival, or to the leader while it still has precedence.
        let lately = self.batch.stamp.minus(env.tuning.leader_lead);
        let has_rivals =
            header.recent.iter().any(|it| it.batch != receipt.batch && it.stamp > lately);
        if (has_rivals || ballot.time > env.now.ordering())
            && matches!(self.path, WritePath::Leader(_))
        {
            shared.mark_contended(&self.key, env);
        }
        let counted_under =
            if removed(Rule::CountVotesPerBallot) { <_>::default() } else { ballot };
        let votes = self.votes.entry((counted_under, header.id)).or_default();
        if !votes.insert(from) || votes.len() != env.layout(&self.key).quorums.phase2 {
            return None;
        }
        let written = match &receipt.replies {
            Replies::Inline(replies) => Some(self.succeed(replies.clone(), env)),
            // The proposer sends these.
            Replies::InBody { .. } | Replies::Dropped => None,
        };
        env.broadcast(&self.key, &KeyMessage::Chosen { ballot, header: header.clone() });
        // A delegate proposes nothing after the version that it builds, so the ballot is ours again.
        // On a retry this may be a write-back of an earlier attempt, on which the delegate builds.
        if self.batch.attempt == 0
            && matches!(self.path, WritePath::Delegate(_, lent) if lent == ballot)
        {
            shared.keep(&self.key, Slot::bare(ballot, header), None, env);
        }
        written
    }

    fn succeed(&self, replies: Vec<Bytes>, env: &mut Env) -> WriteResult {
        if self.is_on_fast_path() {
            env.count(ProtocolEvent::FastWrite);
        }
        // Only the need for a coordinator stops a batch before its first command.
        if replies.is_empty() {
            return WriteResult::Stopped;
        }
        WriteResult::Replies(replies.into_iter().map(CommandReply::decode).collect())
    }

    fn conclude(
        &mut self,
        outcome: BatchOutcome,
        is_latest_attempt: bool,
        shared: &mut SharedState,
        env: &mut Env,
    ) -> Option<WriteResult> {
        match outcome {
            BatchOutcome::Done { replies, recorded } => {
                self.skipped_phase2 = !recorded && is_latest_attempt;
                // A later attempt may still apply what an unrecorded answer calls declined.
                let holds = recorded || is_latest_attempt || !self.batch.writes();
                (holds || removed(Rule::DistrustOldAttempts)).then(|| self.succeed(replies, env))
            }
            BatchOutcome::Forgotten => Some(WriteResult::Forgotten),
            BatchOutcome::Lost => {
                if is_latest_attempt {
                    self.retry(true, shared, env);
                }
                None
            }
        }
    }

    pub fn advance(&mut self, shared: &mut SharedState, env: &mut Env) -> Option<WriteResult> {
        let is_late = env.now.monotonic >= self.attempt_began + self.patience(env);
        let is_resumed = matches!(self.path, WritePath::Resumed(..));
        let give_up = match &mut self.path {
            WritePath::Own(proposer, batches) | WritePath::Resumed(proposer, batches) => {
                let progress = proposer.advance(batches, env);
                self.exposed |= proposer.has_proposed();
                self.moving_bytes = self.moving_bytes.max(proposer.moving_bytes());
                let outcome = match progress {
                    ProposerProgress::Waiting => None,
                    ProposerProgress::Answered(mut answers) => {
                        if let Some((chosen, body)) = proposer.chosen() {
                            let body = body.filter(|_| self.batch.needs_data());
                            shared.keep(&self.key, chosen.clone(), body, env);
                        } else if self.batch.commands.iter().any(Command::prepares_write) {
                            shared.keep_prepared(&self.key, proposer.clone(), env);
                        }
                        answers.pop().map(|(_, outcome)| outcome)
                    }
                    // Nobody has seen the batch, so its first attempt is still to come.
                    _ if is_resumed && !self.exposed => {
                        self.begin_phase1(shared, env);
                        return None;
                    }
                    ProposerProgress::Lost | ProposerProgress::NeedsFreshQuorum => {
                        Some(BatchOutcome::Lost)
                    }
                };
                match outcome {
                    Some(outcome) => return self.conclude(outcome, true, shared, env),
                    None => proposer.is_overdue(env),
                }
            }
            WritePath::Delegate(site, _) | WritePath::Leader(site) => {
                is_late || !env.reaches(*site)
            }
            WritePath::Resting => is_late,
        };
        if give_up {
            self.retry(false, shared, env);
        }
        None
    }
}
