//! Whoever waits for a command, and what the front-end tells it.
//!
//! Invariant: a client is finished at most once, and only one that is gone is never finished.

use std::time::Duration;

use bytes::Bytes;

use crate::protocol::command::failure::Failure;
use crate::protocol::paxos::read_span::ReadSpan;

/// Whoever waits for one command.
pub trait Client {
    /// One session's commands on a key take effect in the order of submission.
    fn session(&self) -> u64;

    /// Whether a reply of any size could be delivered at once.
    fn is_next(&self) -> bool;

    /// Asks for room for a large reply. A command that gets none waits, and asks again.
    fn reserve(&mut self, bytes: usize) -> bool;

    /// Nobody will take the reply, so a read that waits for room can be dropped.
    fn is_gone(&self) -> bool;

    /// How old a value its read may return.
    fn max_staleness(&self) -> Duration {
        Duration::ZERO
    }

    /// Hears what the command waits for from now on, perhaps repeatedly.
    fn waits_for(&mut self, _: Wait) {}

    /// Where the front-end notes what it learns on the way to the result.
    fn evidence(&mut self) -> &mut Evidence;

    fn finish(self, result: Result<Bytes, Failure>);
}

/// All that a [`Client`] has heard of one command.
pub struct Answered {
    pub result: Result<Bytes, Failure>,
    pub evidence: Evidence,
}

impl From<Failure> for Answered {
    fn from(failure: Failure) -> Self {
        Self { result: Err(failure), evidence: Evidence::default() }
    }
}

#[derive(Default)]
pub struct Evidence {
    /// When the value was current, if the command went by the read path.
    pub read_span: Option<ReadSpan>,
    /// Another proposer outbid its write.
    pub met_rival: bool,
    /// Its write changed nothing, so it skipped Phase 2.
    pub skipped_phase2: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Earlier commands on its key, or a place among the writes in flight.
    Turn,
    Quorum,
    NearRead,
    WideRead,
    Write,
    /// The write, through a leader or in a later attempt.
    Retry,
    /// Its key, which is moving to a new plan.
    Move,
}
