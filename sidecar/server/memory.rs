//! Divides `sidecar.memory_bytes` among all that clients can make the sidecar hold.
//!
//! | share | for | when it is used up |
//! |---|---|---|
//! | 9/16 | commands in flight with their copies, and unread replies | large commands wait |
//! | 1/16 | the small values that commands in flight may read | pipelines wait |
//! | 3/32 | requests that are arriving | one connection at a time reads on |
//! | 3/32 | queued transactions and watched keys | they get `OOM` |
//! | 1/8 | running scripts | they wait |
//! | 1/16 | the caches of values, pages and scripts | the oldest entries go |
//!
//! A small command never waits, so that a few large ones cannot shut other clients out.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pando::node::quota::{Allowance, Quota};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::config::SidecarConfig;

/// The most of each kind that a connection may hold however short memory is.
pub const SMALL_BYTES: usize = 64 << 10;
/// A connection that holds this much takes no more requests until its client has read some replies.
const CONNECTION_BYTES: usize = 32 << 20;
const MAX_CROWDED_BYTES: usize = 256 << 20;
const MAX_READ_AHEAD_BYTES: usize = 192 << 20;

pub struct Memory {
    bytes: usize,
    /// The requests in flight and the replies of all connections, without their copies.
    buffered: AtomicUsize,
    pub connections: AtomicUsize,
    /// Counts `buffered`, and the reservations of the next two.
    work: Arc<Quota>,
    /// For what a request carries. It leaves room for `reads`, which it may go on to need.
    pub requests: Allowance,
    /// For the values that commands turn out to read or make.
    pub reads: Arc<Allowance>,
    /// Its holder reads one value past `reads`, which the commands behind that one may have filled.
    read_turn: Arc<Mutex<()>>,
    /// For a guess at the values that are too small to be reserved for one by one.
    pub small_reads: Allowance,
    pub input: Allowance,
    /// Its holder reads past `input`, so that some request always arrives whole.
    pub input_turn: Mutex<()>,
    pub large_queues: Allowance,
    pub small_queues: Allowance,
}

impl Memory {
    pub fn new(config: &SidecarConfig) -> Self {
        // The caches of values and of pages have 1/32 together. Larger ones come off the whole.
        let total = config.memory_bytes;
        let bytes =
            total - (2 * config.tuning.cache_bytes).saturating_sub(total / 32).min(total / 2);
        let [work, input, queues] = [(); 3].map(|()| Arc::<Quota>::default());
        Self {
            bytes,
            buffered: AtomicUsize::new(0),
            connections: AtomicUsize::new(0),
            requests: Allowance::new(&work, bytes / 16 * 7, bytes / 8 * 3),
            reads: Allowance::new(&work, bytes / 16 * 9, bytes / 2).into(),
            read_turn: Arc::default(),
            small_reads: Allowance::new(&Arc::default(), bytes / 16, bytes / 16),
            input: Allowance::new(&input, bytes / 32, bytes / 32),
            input_turn: Mutex::new(()),
            large_queues: Allowance::new(&queues, bytes / 64 * 5, bytes / 64 * 5),
            small_queues: Allowance::new(&queues, bytes / 32 * 3, SMALL_BYTES),
            work,
        }
    }

    /// `None` if another read has it, or if unread replies are what fills the memory.
    pub fn try_read_turn(&self) -> Option<OwnedMutexGuard<()>> {
        self.read_turn.clone().try_lock_owned().ok().filter(|_| self.buffered() < self.bytes / 4)
    }

    pub fn script_bytes(&self) -> usize {
        self.bytes / 8
    }

    pub fn script_cache_bytes(&self) -> usize {
        self.bytes / 32
    }

    /// The most input that one connection may hold, and so also the largest request.
    pub fn max_input_bytes(&self) -> usize {
        MAX_READ_AHEAD_BYTES.min(self.bytes / 16)
    }

    /// What a connection may hold without asking. Thousands of them get less each.
    pub fn small_share(&self) -> usize {
        (self.bytes / 16 / self.connections.load(Relaxed).max(1)).clamp(4 << 10, SMALL_BYTES)
    }

    /// What a connection may hold in requests in flight and unread replies.
    pub fn share(&self) -> usize {
        if self.is_crowded() { self.small_share() } else { CONNECTION_BYTES.min(self.bytes / 16) }
    }

    pub fn buffered(&self) -> usize {
        self.buffered.load(Relaxed)
    }

    pub fn change_buffered(&self, from: usize, to: usize) {
        self.buffered.fetch_add(to.wrapping_sub(from), Relaxed);
        self.work.change(from, to);
    }

    pub fn is_crowded(&self) -> bool {
        self.buffered() >= MAX_CROWDED_BYTES.min(self.bytes / 8)
    }

    /// Replies that nobody had reserved for have piled up, and their connections must go.
    pub fn is_overrun(&self) -> bool {
        self.buffered() > self.bytes / 16 * 9
    }

    /// It rises for as long as some command lacks memory.
    pub fn refusals(&self) -> u64 {
        self.reads.refusals() + self.small_reads.refusals()
    }
}
