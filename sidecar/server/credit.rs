//! Counts the memory that each client's requests and replies take, so that it stays bounded even
//! if the client never reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::memory::Memory;

/// One connection's account of memory, and how far its client has read.
pub struct Credit {
    pub session: u64,
    own_bytes: AtomicUsize,
    /// `None` for the sidecar's own commands, whose rounds have reserved for them.
    memory: Option<Arc<Memory>>,
    /// The request that the client waits for, if it keeps up with the replies before it.
    next_request: AtomicU64,
    /// Nobody waits for the requests before this one.
    answered: AtomicU64,
}

impl Credit {
    pub fn new(memory: Option<Arc<Memory>>) -> Arc<Self> {
        static SESSIONS: AtomicU64 = AtomicU64::new(1);
        Arc::new(Self {
            session: SESSIONS.fetch_add(1, Relaxed),
            own_bytes: AtomicUsize::new(0),
            memory,
            next_request: AtomicU64::new(0),
            answered: AtomicU64::new(0),
        })
    }

    pub fn share(&self) -> usize {
        self.memory.as_ref().map_or(usize::MAX, |memory| memory.share())
    }

    pub fn memory(&self) -> Option<&Memory> {
        self.memory.as_deref()
    }

    pub fn held(&self) -> usize {
        self.own_bytes.load(Relaxed)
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
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, bytes: usize) {
        self.resize(self.bytes + bytes);
    }

    pub fn resize(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if before != bytes {
            self.credit.own_bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
            self.credit.memory.iter().for_each(|memory| memory.change_buffered(before, bytes));
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.resize(0);
    }
}
