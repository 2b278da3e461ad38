//! Counts the memory that each client's requests and replies take, so that it stays bounded even
//! if the client never reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use pando::node::Helper;
use pando::protocol::{Client, Failure, Wait};
use tokio::sync::oneshot;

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
    is_closed: AtomicBool,
}

impl Credit {
    pub fn new(all_bytes: Arc<AtomicUsize>) -> Arc<Self> {
        static SESSIONS: AtomicU64 = AtomicU64::new(1);
        let session = SESSIONS.fetch_add(1, Relaxed);
        let (own_bytes, next_request, is_closed) = Default::default();
        Arc::new(Self { session, own_bytes, all_bytes, next_request, is_closed })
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

    pub fn set_next_request(&self, request: Option<u64>) {
        self.next_request.store(request.unwrap_or(u64::MAX), Relaxed);
    }

    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.set_next_request(None);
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
    pub result: Result<Bytes, Failure>,
    pub timeline: Timeline,
    _held: Held,
}

/// A client's place in the front-end, for one command.
pub struct Waiter {
    request: u64,
    held: Held,
    timeline: Timeline,
    pub max_staleness: Option<Duration>,
    answer: oneshot::Sender<Answer>,
}

impl Waiter {
    pub fn new(request: u64, held: Held) -> (Self, oneshot::Receiver<Answer>) {
        let (answer, receiver) = oneshot::channel();
        (
            Self {
                request,
                held,
                timeline: Timeline::start(),
                max_staleness: Some(Duration::ZERO),
                answer,
            },
            receiver,
        )
    }
}

impl Helper for Waiter {
    fn helper() -> (Self, impl Future<Output = Result<Bytes, Failure>> + Send) {
        let (waiter, answer) = Self::new(0, Credit::new(Arc::default()).hold(0));
        (waiter, async { answer.await.map_or(Err(Failure::Unconfirmed), |it| it.result) })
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
        self.held.credit.is_closed.load(Relaxed)
    }

    fn max_staleness(&self) -> Option<Duration> {
        self.max_staleness
    }

    fn waits_for(&mut self, wait: Wait) {
        self.timeline.enter(wait);
    }

    fn finish(mut self, result: Result<Bytes, Failure>) {
        self.held.resize(result.as_ref().map_or(0, Bytes::len));
        self.timeline.enter(Wait::Turn);
        self.answer.send(Answer { result, timeline: self.timeline, _held: self.held }).ok();
    }
}
