//! A site running Phase 2 for a front-end: one ballot, one batch, no retry.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::plan::SiteId;
use crate::protocol::{
    Ballot, Batch, Env, Job, Key, KeyMessage, Outcome, Peer, Progress, Round, SMALL_BODY_BYTES, Uid,
};

const MAX_BALLOTS: usize = 1 << 15;
const MAX_BYTES: usize = 512 << 20;

#[derive(Default)]
pub struct Delegate {
    by_ballot: BTreeMap<Uid, Errand>,
    /// Exact after each tick, and an overestimate in between.
    bytes: usize,
}

enum Errand {
    /// Promises that overtook the batch.
    Expected { since: Duration, messages: Vec<(SiteId, KeyMessage)> },
    /// It is `vouched` once this site's own promise is durable. Before that, a restart would forget
    /// the ballot, and a repeated message could have it run again.
    Running { key: Key, round: Box<Round>, jobs: Vec<Job>, vouched: bool },
}

pub fn answer(key: &Key, batch: &Batch, outcome: Outcome, env: &mut Env) {
    let answer = KeyMessage::Answer { batch: batch.id, attempt: batch.attempt, outcome };
    env.send(Peer::FrontEnd(batch.id.origin), key, answer);
}

/// Advances a round and delivers its answers. Returns `Waiting` unless the round is over.
pub fn drive(key: &Key, round: &mut Round, jobs: &mut Vec<Job>, env: &mut Env) -> Progress {
    loop {
        let bytes_before = round.moving_bytes().max(SMALL_BODY_BYTES);
        let progress = round.advance(jobs, env);
        if round.moving_bytes() > bytes_before {
            jobs.iter().for_each(|job| announce_transfer(key, &job.batch, round, env));
        }
        let Progress::Answered(answers) = progress else { return progress };
        for (job, outcome) in answers {
            if !job.batch.commands.is_empty() {
                answer(key, &job.batch, outcome, env);
            }
        }
    }
}

pub fn announce_transfer(key: &Key, batch: &Batch, round: &Round, env: &mut Env) {
    if round.moving_bytes() > SMALL_BODY_BYTES && !batch.commands.is_empty() {
        let moving = KeyMessage::Moving { batch: batch.id, bytes: round.moving_bytes() as u32 };
        env.send(Peer::FrontEnd(batch.id.origin), key, moving);
    }
}

fn split_bytes(message: &KeyMessage) -> usize {
    match message {
        KeyMessage::Split { split: Some(split), .. } => split.bytes.len(),
        _ => 0,
    }
}

impl Delegate {
    pub fn has_room(&self) -> bool {
        self.by_ballot.len() < MAX_BALLOTS && self.bytes < MAX_BYTES
    }

    /// The caller makes sure that no ballot is started twice.
    pub fn start(&mut self, key: Key, ballot: Ballot, batch: Batch, env: &mut Env) {
        let mut round = Box::new(Round::delegated(key.clone(), ballot, batch.needs_data(), env));
        if let Some(Errand::Expected { messages, .. }) = self.by_ballot.remove(&ballot.id) {
            messages.into_iter().for_each(|(from, message)| round.receive(from, message, env));
        }
        self.bytes += batch.size();
        let jobs = vec![Job::with_ballot(batch)];
        self.by_ballot.insert(ballot.id, Errand::Running { key, round, jobs, vouched: false });
    }

    /// Makes a place for the replies to a ballot whose batch has yet to arrive.
    pub fn expect(&mut self, tag: Uid, env: &Env) {
        if self.has_room() {
            let expected = Errand::Expected { since: env.now.monotonic, messages: Vec::new() };
            self.by_ballot.entry(tag).or_insert(expected);
        }
    }

    pub fn handles(&self, tag: Uid) -> bool {
        self.by_ballot.contains_key(&tag)
    }

    pub fn receive(&mut self, tag: Uid, from: SiteId, message: KeyMessage, env: &mut Env) {
        let Some(errand) = self.by_ballot.get_mut(&tag) else { return };
        match errand {
            Errand::Expected { messages, .. } => {
                // A site sends a promise and at most two splits.
                if self.bytes < MAX_BYTES && messages.len() < 3 * env.plan.sites().len() {
                    self.bytes += split_bytes(&message);
                    messages.push((from, message));
                }
                return;
            }
            Errand::Running { round, vouched, .. } => {
                *vouched |= Peer::Site(from) == env.me && message.promised_ballot().is_some();
                round.receive(from, message, env);
            }
        }
        if !errand.advance(env) {
            self.by_ballot.remove(&tag);
        }
    }

    pub fn tick(&mut self, env: &mut Env) {
        self.by_ballot.retain(|_, errand| errand.advance(env));
        self.bytes = self.by_ballot.values().map(Errand::bytes).sum();
    }
}

impl Errand {
    /// Returns whether there is more to do.
    fn advance(&mut self, env: &mut Env) -> bool {
        match self {
            Self::Expected { since, .. } => env.now.monotonic < *since + env.tuning.retention,
            Self::Running { round, vouched: false, .. } => !round.is_overdue(env),
            Self::Running { key, round, jobs, .. } => {
                if matches!(drive(key, round, jobs, env), Progress::Waiting) {
                    return !jobs.is_empty() && !round.is_overdue(env);
                }
                jobs.iter().for_each(|job| answer(key, &job.batch, Outcome::Lost, env));
                false
            }
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Expected { messages, .. } => messages.iter().map(|(_, it)| split_bytes(it)).sum(),
            Self::Running { round, jobs, .. } => {
                round.moving_bytes() + jobs.iter().map(|job| job.batch.size()).sum::<usize>()
            }
        }
    }
}
