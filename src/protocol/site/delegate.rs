//! A site running Phase 2 for a front-end: one ballot, one batch, no retry.
//!
//! Invariant: it runs a ballot only after its own promise of that ballot is durable, and promises
//! each only once, so a repeated message cannot start it twice. Paper: section 3.3.2 and figure 4.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::plan::SiteId;
use crate::protocol::command::batch::Batch;
use crate::protocol::env::Env;
use crate::protocol::ids::{Key, Peer, Uid};
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::message::{BatchOutcome, KeyMessage};
use crate::protocol::pages::split::PageSplit;
use crate::protocol::paxos::ballot::Ballot;
use crate::protocol::paxos::next_version::PendingBatch;
use crate::protocol::paxos::proposer::{Proposer, ProposerProgress};

const MAX_BALLOTS: usize = 1 << 15;
const MAX_BYTES: usize = 512 << 20;

#[derive(Default)]
pub struct Delegate {
    by_ballot: BTreeMap<Uid, Delegation>,
    /// Exact after each tick, and an overestimate in between.
    bytes: usize,
}

enum Delegation {
    /// Promises that overtook the batch.
    Expected { since: Duration, messages: Vec<(SiteId, KeyMessage)> },
    /// It is `vouched` once this site's own promise is durable. Before that, a restart would forget
    /// the ballot, and a repeated message could have it run again.
    Running { key: Key, proposer: Box<Proposer>, batches: Vec<PendingBatch>, vouched: bool },
}

pub fn answer(key: &Key, batch: &Batch, outcome: BatchOutcome, env: &mut Env) {
    let answer = KeyMessage::Answer { batch: batch.id, attempt: batch.attempt, outcome };
    env.send(Peer::FrontEnd(batch.id.origin), key, answer);
}

/// Advances a proposer and delivers its answers. Returns `Waiting` unless its ballot is spent.
pub fn drive(
    key: &Key,
    proposer: &mut Proposer,
    batches: &mut Vec<PendingBatch>,
    env: &mut Env,
) -> ProposerProgress {
    loop {
        let bytes_before = proposer.moving_bytes().max(SMALL_BODY_BYTES);
        let progress = proposer.advance(batches, env);
        if proposer.moving_bytes() > bytes_before {
            batches
                .iter()
                .for_each(|pending| announce_transfer(key, &pending.batch, proposer, env));
        }
        let ProposerProgress::Answered(answers) = progress else { return progress };
        for (pending, outcome) in answers {
            if !pending.batch.commands.is_empty() {
                answer(key, &pending.batch, outcome, env);
            }
        }
    }
}

pub fn announce_transfer(key: &Key, batch: &Batch, proposer: &Proposer, env: &mut Env) {
    if proposer.moving_bytes() > SMALL_BODY_BYTES && !batch.commands.is_empty() {
        let moving = KeyMessage::Moving { batch: batch.id, bytes: proposer.moving_bytes() as u32 };
        env.send(Peer::FrontEnd(batch.id.origin), key, moving);
    }
}

fn split_bytes(message: &KeyMessage) -> usize {
    match message {
        KeyMessage::Split { split: Some(split), .. } => split.bytes.len(),
        KeyMessage::Pages { splits, .. } => splits.iter().map(PageSplit::size).sum(),
        _ => 0,
    }
}

impl Delegate {
    pub fn has_room(&self) -> bool {
        self.by_ballot.len() < MAX_BALLOTS && self.bytes < MAX_BYTES
    }

    /// The caller makes sure that no ballot is started twice.
    pub fn start(&mut self, key: Key, ballot: Ballot, batch: Batch, env: &mut Env) {
        let mut proposer =
            Box::new(Proposer::delegated(key.clone(), ballot, batch.needs_data(), env));
        if let Some(Delegation::Expected { messages, .. }) = self.by_ballot.remove(&ballot.id) {
            messages.into_iter().for_each(|(from, message)| proposer.receive(from, message, env));
        }
        self.bytes += batch.size();
        let batches = vec![PendingBatch::with_ballot(batch)];
        self.by_ballot
            .insert(ballot.id, Delegation::Running { key, proposer, batches, vouched: false });
    }

    /// Makes a place for the replies to a ballot whose batch has yet to arrive.
    pub fn expect(&mut self, tag: Uid, env: &Env) {
        if self.has_room() {
            let expected = Delegation::Expected { since: env.now.monotonic, messages: Vec::new() };
            self.by_ballot.entry(tag).or_insert(expected);
        }
    }

    pub fn handles(&self, tag: Uid) -> bool {
        self.by_ballot.contains_key(&tag)
    }

    pub fn receive(&mut self, tag: Uid, from: SiteId, message: KeyMessage, env: &mut Env) {
        let Some(delegation) = self.by_ballot.get_mut(&tag) else { return };
        match delegation {
            Delegation::Expected { messages, .. } => {
                // A site sends a promise and at most two splits.
                if self.bytes < MAX_BYTES && messages.len() < 3 * env.plan.sites().len() {
                    self.bytes += split_bytes(&message);
                    messages.push((from, message));
                }
                return;
            }
            Delegation::Running { proposer, vouched, .. } => {
                *vouched |= Peer::Site(from) == env.me && message.promised_ballot().is_some();
                proposer.receive(from, message, env);
            }
        }
        if !delegation.advance(env) {
            self.by_ballot.remove(&tag);
        }
    }

    pub fn tick(&mut self, env: &mut Env) {
        self.by_ballot.retain(|_, delegation| delegation.advance(env));
        self.bytes = self.by_ballot.values().map(Delegation::bytes).sum();
    }
}

impl Delegation {
    /// Returns whether there is more to do.
    fn advance(&mut self, env: &mut Env) -> bool {
        match self {
            Self::Expected { since, .. } => env.now.monotonic < *since + env.tuning.retention,
            Self::Running { proposer, vouched: false, .. } => !proposer.is_overdue(env),
            Self::Running { key, proposer, batches, .. } => {
                if matches!(drive(key, proposer, batches, env), ProposerProgress::Waiting) {
                    return !batches.is_empty() && !proposer.is_overdue(env);
                }
                batches
                    .iter()
                    .for_each(|pending| answer(key, &pending.batch, BatchOutcome::Lost, env));
                false
            }
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Expected { messages, .. } => messages.iter().map(|(_, it)| split_bytes(it)).sum(),
            Self::Running { proposer, batches, .. } => {
                proposer.moving_bytes()
                    + batches.iter().map(|pending| pending.batch.size()).sum::<usize>()
            }
        }
    }
}
