//! Counts the memory that each client's requests and replies take, so that it stays bounded even
//! if the client never reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use pando::node::front_end::handle::InternalClient;
use pando::protocol::command::failure::Failure;
use pando::protocol::front_end::client::{Answered, Client, Evidence, Wait};
use tokio::sync::{mpsc, oneshot};

use super::slowlog::Timeline;

/// A connection that holds this much takes no more requests until its client has read some replies.
const CONNECTION_BYTES: usize = 32 << 20;
/// Once all connections together hold this much, each gets only the small share.
const CROWDED_BYTES: usize = 256 << 20;
const SMALL_SHARE_BYTES: usize = 64 << 10;
/// Past this, connections with more than the small share are closed.
const OVERRUN_BYTES: usize = 1 << 30;

pub struct Credit {
    pub session: u64,
    own_bytes: AtomicUsize,
    all_bytes: Arc<AtomicUsize>,
    /// The request that the client waits for, if it keeps up with the replies before it.
    next_request: AtomicU64,
    /// Nobody waits for the requests before this one.
    answered: AtomicU64,
}

impl Credit {
    pub fn new(all_bytes: Arc<AtomicUsize>) -> Arc<Self> {
        static SESSIONS: AtomicU64 = AtomicU64::new(1);
        let session = SESSIONS.fetch_add(1, Relaxed);
        let (own_bytes, next_request, answered) = Default::default();
        Arc::new(Self { session, own_bytes, all_bytes, next_request, answered })
    }

    pub fn share(&self) -> usize {
        if self.all_bytes.load(Relaxed) < CROWDED_BYTES {
            CONNECTION_BYTES
        } else {
            SMALL_SHARE_BYTES
        }
    }

    pub fn held(&self) -> usize {
        self.own_bytes.load(Relaxed)
    }

    pub fn is_overrun(&self, input_bytes: usize) -> bool {
        self.held() + input_bytes > SMALL_SHARE_BYTES
            && self.all_bytes.load(Relaxed) > OVERRUN_BYTES
    }

    /// `keeps_up` says whether the client has read nearly all of the replies so far.
    pub fn set_progress(&self, answered: u64, keeps_up: bool) {
        self.answered.store(answered, Relaxed);
        self.next_request.store(if keeps_up { answered } else { u64::MAX }, Relaxed);
    }

    pub fn close(&self) {
        self.set_progress(u64::MAX, false);
    }

    pub fn hold(self: &Arc<Self>, bytes: usize) -> Held {
        let mut held = Held { credit: self.clone(), bytes: 0 };
        held.resize(bytes);
        held
    }
}

/// Bytes that count against a connection until this is dropped.
pub struct Held {
    credit: Arc<Credit>,
    bytes: usize,
}

impl Held {
    pub fn resize(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        self.credit.own_bytes.fetch_add(change, Relaxed);
        self.credit.all_bytes.fetch_add(change, Relaxed);
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.resize(0);
    }
}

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
    timeline: Timeline,
    max_staleness: Duration,
    evidence: Evidence,
    recipient: Recipient,
}

enum Recipient {
    Connection(mpsc::UnboundedSender<Answer>),
    Sidecar(oneshot::Sender<Answered>),
}

impl Waiter {
    pub fn new(
        request: u64,
        held: Held,
        max_staleness: Duration,
        answers: mpsc::UnboundedSender<Answer>,
    ) -> Self {
        let (timeline, recipient) = (Timeline::start(), Recipient::Connection(answers));
        Self { request, held, timeline, max_staleness, evidence: Evidence::default(), recipient }
    }
}

impl InternalClient for Waiter {
    fn internal(after: Option<&Self>) -> (Self, impl Future<Output = Answered> + Send + use<>) {
        let credit = after.map_or_else(|| Credit::new(Arc::default()), |it| it.held.credit.clone());
        let (answer, answered) = oneshot::channel();
        let waiter = Self {
            request: 0,
            held: credit.hold(0),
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
        self.held.credit.next_request.load(Relaxed) == self.request
    }

    fn reserve(&mut self, bytes: usize) -> bool {
        let credit = &self.held.credit;
        let fits = self.is_next() || !self.is_gone() && credit.held() + bytes <= credit.share();
        if fits {
            self.held.resize(self.held.bytes + bytes);
        }
        fits
    }

    fn is_gone(&self) -> bool {
        self.request < self.held.credit.answered.load(Relaxed)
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
