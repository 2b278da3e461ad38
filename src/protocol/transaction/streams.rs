//! What a sidecar keeps for each set of contended keys that it sends to a leader.
//!
//! Invariant: a stream's number is never used again, since its tickets would be.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use super::intent::LeaderId;

/// A sidecar's jobs on one set of contended keys. They share a leader and a key for receipts.
pub(super) struct ForwardStream {
    pub(super) number: u64,
    pub(super) next_ticket: Cell<u64>,
    pub(super) unanswered: RefCell<BTreeSet<u64>>,
    pub(super) leader: Cell<Option<LeaderId>>,
    /// A leader to avoid, and until when.
    pub(super) suspect: Cell<Option<(LeaderId, Duration)>>,
    /// When a leader last finished one of its jobs, or said that it had one in hand.
    pub(super) heard_at: Cell<Duration>,
}

impl ForwardStream {
    pub(super) fn new(number: u64) -> Self {
        Self {
            number,
            next_ticket: Cell::new(0),
            unanswered: RefCell::default(),
            leader: Cell::new(None),
            suspect: Cell::new(None),
            heard_at: Cell::default(),
        }
    }

    pub(super) fn suspect(&self, now: Duration) -> Option<LeaderId> {
        self.suspect.get().filter(|(_, until)| now < *until).map(|(leader, _)| leader)
    }

    /// `leaders` are the reachable ones, the best first.
    pub(super) fn choose(&self, leaders: &[LeaderId], now: Duration) -> Option<LeaderId> {
        let usable = self.leader.get().filter(|leader| leaders.contains(leader));
        let others = leaders.iter().copied().find(|leader| Some(*leader) != self.suspect(now));
        self.leader.set(usable.or(others).or(leaders.first().copied()));
        self.leader.get()
    }
}

#[derive(Default)]
pub(super) struct Forwarding {
    /// By number, while any job or route has use for them.
    pub(super) streams: RefCell<BTreeMap<u64, Rc<ForwardStream>>>,
    pub(super) is_tidying: Cell<bool>,
    pub(super) woken_at: Cell<Option<Duration>>,
    /// At a leader: the ids of the jobs in hand, and their size together.
    pub(super) led: RefCell<BTreeSet<u64>>,
    pub(super) led_bytes: Cell<usize>,
}
