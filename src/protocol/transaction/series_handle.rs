//! What jobs see of a series: its queue, and the keys that it holds and claims.
//!
//! Invariant: a series that has given way takes no further job.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use futures_channel::{mpsc, oneshot};

use super::intent::{Decision, SeriesId};
use super::job::{Job, JobEnding};
use super::port::SharedResult;
use super::routes::{KeyRoute, Routes};
use crate::protocol::ids::Key;

/// A job in a series, and whoever waits for it.
pub(super) struct QueuedJob {
    pub job: Job,
    answer: oneshot::Sender<(Job, JobEnding)>,
}

impl QueuedJob {
    pub fn end(self, ending: JobEnding) {
        self.answer.send((self.job, ending)).ok();
    }
}

/// A key that has the series' intent.
#[derive(Clone, Copy)]
pub(super) struct HeldKey {
    pub round: u32,
    /// When a round that wrote last had use for it.
    pub used_at: Duration,
}

/// What the coordinator's jobs see of a series.
pub(super) struct SeriesHandle {
    pub id: SeriesId,
    /// It runs one job that only reads, and claims no keys for others to join it by.
    pub is_private: bool,
    pub closing: PendingDecision,
    /// Those too on which the round in flight is placing one.
    pub held: RefCell<BTreeMap<Key, HeldKey>>,
    /// The keys whose jobs come here, and when one last did.
    pub(super) claims: RefCell<BTreeMap<Key, Duration>>,
    pub(super) queue: RefCell<VecDeque<QueuedJob>>,
    pub(super) is_open: Cell<bool>,
    /// How many jobs are fetching their keys on their way here.
    pub(super) expected: Cell<usize>,
    pub(super) wake: RefCell<mpsc::Sender<()>>,
}

impl SeriesHandle {
    pub fn is_open(&self) -> bool {
        self.is_open.get()
    }

    pub fn holds(&self, key: &Key) -> bool {
        self.held.borrow().contains_key(key)
    }

    pub fn expect(&self) -> ExpectedJob<'_> {
        self.expected.set(self.expected.get() + 1);
        ExpectedJob(self)
    }

    fn wake(&self) {
        self.wake.borrow_mut().try_send(()).ok();
    }

    pub fn claim<'a>(&self, keys: impl Iterator<Item = &'a Key>, routes: &Routes, now: Duration) {
        let keys = Vec::from_iter(keys);
        self.claims.borrow_mut().extend(keys.iter().map(|key| ((*key).clone(), now)));
        routes.set(keys.into_iter(), KeyRoute::Series(self.id.number));
    }

    /// Has the series close after its round in flight. Returns the keys that it had claimed.
    pub fn give_way(&self) -> Vec<Key> {
        self.is_open.set(false);
        self.wake();
        self.claims.take().into_keys().collect()
    }

    pub fn hot_keys_in_queue(&self) -> BTreeSet<Key> {
        self.queue.borrow().iter().flat_map(|it| it.job.hot_keys.iter().cloned()).collect()
    }

    pub fn requeue(&self, jobs: impl DoubleEndedIterator<Item = QueuedJob>) {
        jobs.rev().for_each(|waiting| self.queue.borrow_mut().push_front(waiting));
    }
}

/// Keeps an idle series from ending while a job is on its way.
pub(super) struct ExpectedJob<'a>(&'a SeriesHandle);

impl ExpectedJob<'_> {
    pub async fn submit(self, job: Job) -> (Job, JobEnding) {
        if !self.0.is_open() {
            return (job, JobEnding::Again);
        }
        let (answer, ending) = oneshot::channel();
        self.0.queue.borrow_mut().push_back(QueuedJob { job, answer });
        drop(self);
        match ending.await {
            Ok(ending) => ending,
            // The series is dropped only along with its whole node.
            Err(oneshot::Canceled) => std::future::pending().await,
        }
    }
}

impl Drop for ExpectedJob<'_> {
    fn drop(&mut self) {
        self.0.expected.set(self.0.expected.get() - 1);
        self.0.wake();
    }
}

/// Ends once a series is closed, with its outcome.
pub(super) type PendingDecision = SharedResult<Decision>;
