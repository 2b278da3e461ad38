//! One batch on its way to being chosen: through the delegate, alone, or through a leader.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::routing::Routing;
use crate::plan::SiteId;
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::{
    Ballot, Batch, Command, Env, Header, Job, Key, KeyMessage, Note, Outcome, Peer, Progress,
    Replies, Round, SiteSet, Slot, ValueId,
};

pub struct Write {
    key: Key,
    batch: Batch,
    route: Route,
    attempt_began: Duration,
    /// How many leaders have failed this batch.
    leaders_skipped: usize,
    /// Another node has seen the batch.
    exposed: bool,
    has_met_rival: bool,
    votes: BTreeMap<(Ballot, ValueId), SiteSet>,
    moving_bytes: usize,
}

enum Route {
    Own(Box<Round>, Vec<Job>),
    /// Without Phase 1, under the ballot of the key's previous write.
    Resumed(Box<Round>, Vec<Job>),
    Delegate(SiteId, Ballot),
    Leader(SiteId),
    /// Between attempts.
    Resting,
}

pub enum Written {
    /// For the first commands of the batch. The rest were not run, and never will be.
    Replies(Vec<Bytes>),
    Forgotten,
}

impl Write {
    /// With `must_record` it gets a receipt even if it changes nothing, as a retry does.
    pub fn start(
        key: Key,
        commands: Vec<Command>,
        must_record: bool,
        routing: &mut Routing,
        env: &mut Env,
    ) -> Self {
        let attempt = must_record.into();
        let batch = Batch { id: env.new_id(), stamp: env.now.wall, attempt, commands };
        let mut write = Self {
            key,
            moving_bytes: batch.size(),
            batch,
            route: Route::Resting,
            attempt_began: env.now.monotonic,
            leaders_skipped: 0,
            exposed: false,
            has_met_rival: false,
            votes: BTreeMap::new(),
        };
        match routing.take_promised(&write.key, env).filter(|_| write.batch.writes()) {
            Some(round) if !routing.is_contended(&write.key) => {
                let precedes_phase1 = removed(Rule::DeclineOnAFreshQuorum);
                let job = Job { precedes_phase1, ..Job::with_ballot(write.batch.clone()) };
                write.route = Route::Resumed(round, vec![job]);
            }
            _ => write.begin_phase1(routing, env),
        }
        write
    }

    fn begin_phase1(&mut self, routing: &Routing, env: &mut Env) {
        let delegate = routing.region.as_ref().and_then(|region| env.delegate(&self.key, region));
        match delegate.filter(|site| env.reaches(*site)) {
            _ if routing.is_contended(&self.key) => self.forward(env),
            Some(delegate) => self.delegate(delegate, env),
            None => self.propose(env),
        }
    }

    pub fn may_take_effect(&self) -> bool {
        self.exposed
    }

    /// Whether it is on its first attempt, and needs no leader.
    pub fn is_on_fast_path(&self) -> bool {
        self.batch.attempt == 0 && !matches!(self.route, Route::Leader(_))
    }

    pub fn has_met_rival(&self) -> bool {
        self.has_met_rival
    }

    pub fn moving_bytes(&self) -> usize {
        self.moving_bytes
    }

    fn propose(&mut self, env: &mut Env) {
        let ballot = env.new_ballot(env.now.wall);
        let round = Round::start(self.key.clone(), ballot, self.batch.needs_data(), env);
        self.route = Route::Own(Box::new(round), vec![Job::with_ballot(self.batch.clone())]);
    }

    fn delegate(&mut self, delegate: SiteId, env: &mut Env) {
        let (ballot, with_body) = (env.new_ballot(env.now.wall), self.batch.needs_data());
        for site in &env.layout(&self.key).sites {
            let message = if *site == delegate {
                KeyMessage::Delegate { ballot, batch: self.batch.clone() }
            } else {
                KeyMessage::Prepare { ballot, delegate: Some(delegate), with_body }
            };
            env.send(Peer::Site(*site), &self.key, message);
        }
        (self.route, self.exposed) = (Route::Delegate(delegate, ballot), true);
    }

    fn forward(&mut self, env: &mut Env) {
        let leaders = env.leaders(&self.key).into_iter().filter(|site| env.reaches(*site));
        let Some(leader) = leaders.cycle().nth(self.leaders_skipped) else {
            return self.propose(env);
        };
        (self.route, self.exposed) = (Route::Leader(leader), true);
        let patience_ms = self.patience(env).as_millis().try_into().unwrap_or(u32::MAX);
        let forward = KeyMessage::Forward { batch: self.batch.clone(), patience_ms };
        env.send(Peer::Site(leader), &self.key, forward);
    }

    /// How long an attempt without a leader is given.
    pub fn usual_patience(&self, env: &Env) -> Duration {
        env.patience(self.moving_bytes) + env.lease(&self.key)
    }

    fn patience(&self, env: &Env) -> Duration {
        let one_round = self.usual_patience(env);
        match self.route {
            Route::Resting => env.tuning.slack / 4,
            // It may have to finish one version, run Phase 1 and write another back first.
            Route::Leader(_) => one_round + env.patience(0),
            _ => one_round,
        }
    }

    /// Begins the next attempt. `outbid` tells a conflict from silence.
    fn retry(&mut self, outbid: bool, routing: &mut Routing, env: &mut Env) {
        self.batch.attempt += 1;
        self.has_met_rival |= outbid;
        self.attempt_began = env.now.monotonic;
        let layout = env.layout(&self.key);
        match std::mem::replace(&mut self.route, Route::Resting) {
            _ if env.reachable(&layout) < layout.quorums.phase2 => {}
            // The promise may have been lost long ago, which says nothing of a conflict now.
            Route::Resumed(..) => self.begin_phase1(routing, env),
            Route::Own(..) | Route::Delegate(..) if outbid => {
                env.note(Note::Conflict);
                routing.mark_contended(&self.key, env);
                self.forward(env);
            }
            Route::Delegate(..) => {
                env.note(Note::DelegateFallback);
                self.propose(env);
            }
            Route::Own(..) => self.forward(env),
            Route::Leader(leader) if !env.reaches(leader) => self.forward(env),
            Route::Leader(_) => self.leaders_skipped += 1,
            // The front-end may reach sites that the leaders cannot, so it tries alone in between.
            Route::Resting if self.leaders_skipped % 2 == 1 => self.forward(env),
            Route::Resting => self.propose(env),
        }
    }

    pub fn receive(
        &mut self,
        from: SiteId,
        message: KeyMessage,
        routing: &mut Routing,
        env: &mut Env,
    ) -> Option<Written> {
        match (message, &mut self.route) {
            (KeyMessage::Vote { ballot, header }, _) => {
                self.count_vote(from, ballot, header, routing, env)
            }
            (KeyMessage::Answer { batch, attempt, outcome }, _) if batch == self.batch.id => {
                self.conclude(outcome, attempt == self.batch.attempt, routing, env)
            }
            (KeyMessage::Moving { batch, bytes }, _) if batch == self.batch.id => {
                self.moving_bytes = self.moving_bytes.max(bytes as usize);
                None
            }
            (message, Route::Own(round, _) | Route::Resumed(round, _)) => {
                round.receive(from, message, env);
                self.advance(routing, env)
            }
            _ => None,
        }
    }

    fn count_vote(
        &mut self,
        from: SiteId,
        ballot: Ballot,
        header: Header,
        routing: &mut Routing,
        env: &mut Env,
    ) -> Option<Written> {
        let receipt = header.recent.iter().find(|receipt| receipt.batch == self.batch.id)?;
        // A ballot of our own would lose to a rival, or to the leader while it still has precedence.
        let lately = self.batch.stamp.minus(env.tuning.leader_lead);
        let has_rivals =
            header.recent.iter().any(|it| it.batch != receipt.batch && it.stamp > lately);
        if (has_rivals || ballot.time > env.now.wall) && matches!(self.route, Route::Leader(_)) {
            routing.mark_contended(&self.key, env);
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
            && matches!(self.route, Route::Delegate(_, lent) if lent == ballot)
        {
            routing.keep(&self.key, Slot::bare(ballot, header), None, env);
        }
        written
    }

    fn succeed(&self, replies: Vec<Bytes>, env: &mut Env) -> Written {
        if self.is_on_fast_path() {
            env.note(Note::FastWrite);
        }
        Written::Replies(replies)
    }

    fn conclude(
        &mut self,
        outcome: Outcome,
        is_latest_attempt: bool,
        routing: &mut Routing,
        env: &mut Env,
    ) -> Option<Written> {
        match outcome {
            Outcome::Done { replies, recorded } => {
                // A later attempt may still apply what an unrecorded answer calls declined.
                let holds = recorded || is_latest_attempt || !self.batch.writes();
                (holds || removed(Rule::DistrustOldAttempts)).then(|| self.succeed(replies, env))
            }
            Outcome::Forgotten => Some(Written::Forgotten),
            Outcome::Lost => {
                if is_latest_attempt {
                    self.retry(true, routing, env);
                }
                None
            }
        }
    }

    pub fn advance(&mut self, routing: &mut Routing, env: &mut Env) -> Option<Written> {
        let is_late = env.now.monotonic >= self.attempt_began + self.patience(env);
        let is_resumed = matches!(self.route, Route::Resumed(..));
        let give_up = match &mut self.route {
            Route::Own(round, jobs) | Route::Resumed(round, jobs) => {
                let progress = round.advance(jobs, env);
                self.exposed |= round.has_proposed();
                self.moving_bytes = self.moving_bytes.max(round.moving_bytes());
                let outcome = match progress {
                    Progress::Waiting => None,
                    Progress::Answered(mut answers) => {
                        if let Some((chosen, body)) = round.chosen() {
                            let body = body.filter(|_| self.batch.needs_data());
                            routing.keep(&self.key, chosen.clone(), body, env);
                        } else if self.batch.commands.iter().any(Command::prepares_write) {
                            routing.keep_prepared(&self.key, round.clone(), env);
                        }
                        answers.pop().map(|(_, outcome)| outcome)
                    }
                    // Nobody has seen the batch, so its first attempt is still to come.
                    _ if is_resumed && !self.exposed => {
                        self.begin_phase1(routing, env);
                        return None;
                    }
                    Progress::Lost | Progress::NeedsFreshQuorum => Some(Outcome::Lost),
                };
                match outcome {
                    Some(outcome) => return self.conclude(outcome, true, routing, env),
                    None => round.is_overdue(env),
                }
            }
            Route::Delegate(site, _) | Route::Leader(site) => is_late || !env.reaches(*site),
            Route::Resting => is_late,
        };
        if give_up {
            self.retry(false, routing, env);
        }
        None
    }
}
