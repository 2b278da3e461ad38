//! Counts the memory that each client's requests and replies take, so that it stays bounded even
//! if the client never reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// A connection that holds this much takes no more requests until its client has read some replies.
const CONNECTION_BYTES: usize = 32 << 20;
/// Once all connections together hold this much, each gets only the small share.
const CROWDED_BYTES: usize = 256 << 20;
const SMALL_SHARE_BYTES: usize = 64 << 10;
/// Past this, connections with more than the small share are closed.
const OVERRUN_BYTES: usize = 1 << 30;

/// One connection's account of memory, and how far its client has read.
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
        Arc::new(Self {
            session: SESSIONS.fetch_add(1, Relaxed),
            own_bytes: AtomicUsize::new(0),
            all_bytes,
            next_request: AtomicU64::new(0),
            answered: AtomicU64::new(0),
        })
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

    /// Whether the client waits for this request's reply and no other.
    pub fn is_next(&self, request: u64) -> bool {
        self.next_request.load(Relaxed) == request
    }

    pub fn is_answered(&self, request: u64) -> bool {
        request < self.answered.load(Relaxed)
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
    pub credit: Arc<Credit>,
    bytes: usize,
}

impl Held {
    pub fn grow(&mut self, bytes: usize) {
        self.resize(self.bytes + bytes);
    }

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
