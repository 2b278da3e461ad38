//! A command's stand-in at the front-end, which brings the answer back to its connection.

use std::time::Duration;

use bytes::Bytes;
use pando::node::front_end::handle::InternalClient;
use pando::node::quota::{COPIES, Reservation};
use pando::protocol::command::failure::Failure;
use pando::protocol::front_end::client::{Answered, Client, Evidence, Wait};
use tokio::sync::{OwnedMutexGuard, mpsc, oneshot};

use super::credit::{Credit, Held};
use super::timeline::Timeline;

pub struct Answer {
    pub request: u64,
    pub answered: Answered,
    pub timeline: Timeline,
    pub held: Held,
}

/// A client's place in the front-end, for one command.
pub struct Waiter {
    request: u64,
    held: Held,
    /// For the copies of a large value, until its reply is made.
    copies: Option<Reservation>,
    /// In place of that, when there is no room.
    read_turn: Option<OwnedMutexGuard<()>>,
    timeline: Timeline,
    max_staleness: Duration,
    evidence: Evidence,
    recipient: Recipient,
}

impl Waiter {
    pub fn new(
        request: u64,
        held: Held,
        max_staleness: Duration,
        answers: mpsc::UnboundedSender<Answer>,
    ) -> Self {
        Self {
            request,
            held,
            copies: None,
            read_turn: None,
            timeline: Timeline::start(),
            max_staleness,
            evidence: Evidence::default(),
            recipient: Recipient::Connection(answers),
        }
    }
}

impl InternalClient for Waiter {
    fn internal(after: Option<&Self>) -> (Self, impl Future<Output = Answered> + Send + use<>) {
        let credit = after.map_or_else(|| Credit::new(None), |it| it.held.credit.clone());
        let (answer, answered) = oneshot::channel();
        let waiter = Self {
            request: 0,
            held: credit.hold(0),
            copies: None,
            read_turn: None,
            timeline: Timeline::start(),
            max_staleness: Duration::ZERO,
            evidence: Evidence::default(),
            recipient: Recipient::Sidecar(answer),
        };
        (waiter, async { answered.await.unwrap_or(Failure::Unconfirmed.into()) })
    }
}

impl Client for Waiter {
    fn session(&self) -> u64 {
        self.held.credit.session
    }

    fn is_next(&self) -> bool {
        self.held.credit.is_next(self.request)
    }

    fn reserve(&mut self, bytes: usize) -> bool {
        let credit = &self.held.credit;
        let fits = self.is_next() || !self.is_gone() && credit.held() + bytes <= credit.share();
        if !fits {
            return false;
        }
        if let (Some(memory), Recipient::Connection(_)) = (credit.memory(), &self.recipient) {
            // Given back first, or reads that each need more could wait for each other for ever.
            self.copies = None;
            let wanted = (COPIES * (self.held.bytes() + bytes)).min(memory.reads.largest);
            self.copies = memory.reads.try_reserve(wanted);
            if self.copies.is_none() && self.read_turn.is_none() && self.is_next() {
                self.read_turn = memory.try_read_turn();
            }
            if self.copies.is_none() && self.read_turn.is_none() {
                return false;
            }
        }
        self.held.grow(bytes);
        true
    }

    fn is_gone(&self) -> bool {
        self.held.credit.is_answered(self.request)
    }

    fn max_staleness(&self) -> Duration {
        self.max_staleness
    }

    fn waits_for(&mut self, wait: Wait) {
        self.timeline.enter(wait);
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.evidence
    }

    fn finish(mut self, result: Result<Bytes, Failure>) {
        self.held.resize(result.as_ref().map_or(0, Bytes::len));
        self.timeline.enter(Wait::Turn);
        let Self { request, held, timeline, evidence, .. } = self;
        let answered = Answered { result, evidence };
        match self.recipient {
            Recipient::Sidecar(answer) => _ = answer.send(answered),
            Recipient::Connection(answers) => {
                answers.send(Answer { request, answered, timeline, held }).ok();
            }
        }
    }
}

enum Recipient {
    Connection(mpsc::UnboundedSender<Answer>),
    Sidecar(oneshot::Sender<Answered>),
}
