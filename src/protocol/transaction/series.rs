//! One series at its coordinator, from its first job to the collection of its record.
//!
//! Invariant: a round is sent only after the one before it has committed, and intents are resolved
//! only after the record says their outcome.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::{mpsc, oneshot};
use futures_util::{FutureExt, StreamExt};

use super::coordinator::Coordinator;
use super::intent::{Decision, SeriesId};
use super::job::{Doubt, Failed, Job, JobEnding};
use super::port::{CoordinatorPort, SharedResult, series_step, shared_result, within};
use super::program::Copies;
use super::recovery::{Cleaner, Closed, Data, clean_up, look, recover};
use super::routes::KeyRoute;
use super::series_handle::{QueuedJob, SeriesHandle};
use super::steps::{SeriesReply, SeriesStep};
use crate::plan::Epoch;
use crate::protocol::command::failure::Failure;
use crate::protocol::ids::{Incarnation, Key, Uid};
use crate::protocol::sabotage::{Rule, removed};

/// A series that holds more than this closes, and so gives up all its keys.
const MAX_HELD_KEYS: usize = 1 << 15;
const MAX_HELD_BYTES: usize = 64 << 20;

/// Why a series can have no further round.
pub(super) enum Stop {
    /// The latest round did not commit, or there is no more work.
    Decided,
    /// The record has refused the latest round, so another node is closing the series.
    Overtaken,
    /// Only the record can say whether the latest round committed. These are its jobs, each with
    /// what it gets if so.
    Undecided(Vec<(QueuedJob, JobEnding)>),
}

pub(super) struct Series<P> {
    pub coordinator: Rc<Coordinator<P>>,
    pub handle: Rc<SeriesHandle>,
    pub committed: u32,
    /// Of the keys that it holds, and of the one that its latest round replaced without an intent.
    pub copies: Arc<Copies>,
    /// Keys whose intents are being resolved, or may have been placed by a round that failed.
    pub loose_keys: Rc<RefCell<BTreeMap<Key, u32>>>,
    pub has_record: bool,
    /// Where the record was found missing. It is read only if it is awaited.
    pub record_epoch: SharedResult<Epoch>,
    pub last_revision: Uid,
    pub last_write: Duration,
    /// How long it waits for more work, and how long it keeps a key that it has no use for.
    pub linger: Duration,
    woken: mpsc::Receiver<()>,
}

impl<P: CoordinatorPort> Series<P> {
    pub fn start(coordinator: &Rc<Coordinator<P>>, first: &Job) -> Rc<SeriesHandle> {
        let port = &coordinator.port;
        let id = SeriesId {
            number: port.random(),
            began: port.now().ordering(),
            leader: coordinator.leader,
        };
        let (closed, closing) = shared_result();
        let (wake, woken) = mpsc::channel(0);
        let handle = Rc::new(SeriesHandle {
            id,
            is_private: !first.writes() && coordinator.leader.is_none(),
            closing,
            held: RefCell::default(),
            claims: RefCell::default(),
            queue: RefCell::default(),
            is_open: Cell::new(true),
            expected: Cell::new(0),
            wake: RefCell::new(wake),
        });
        coordinator.series.borrow_mut().insert(id.number, handle.clone());
        let shared = coordinator.clone();
        let record_epoch = async move {
            let prepares_write = shared.leader.is_some();
            Ok(look(&shared.port, &id.record_key(), Data::None, prepares_write)
                .await?
                .0
                .group
                .epoch)
        };
        let series = Self {
            coordinator: coordinator.clone(),
            handle: handle.clone(),
            committed: 0,
            copies: Arc::default(),
            loose_keys: Rc::default(),
            has_record: false,
            record_epoch: record_epoch.boxed_local().shared(),
            last_revision: Uid { origin: Incarnation(id.number), serial: 0 },
            last_write: port.now().monotonic,
            linger: port.tuning().slack,
            woken,
        };
        if first.writes() {
            port.spawn(series.record_epoch.clone().map(drop).boxed_local());
        }
        port.spawn(Box::pin(series.run(closed)));
        handle
    }

    pub fn port(&self) -> &P {
        &self.coordinator.port
    }

    async fn run(mut self, closed: oneshot::Sender<Result<Decision, Failure>>) {
        let stop = loop {
            let Some(jobs) = self.next_jobs().await else { break Stop::Decided };
            if let Err(stop) = self.round(jobs).await {
                break stop;
            }
        };
        let own = KeyRoute::Series(self.handle.id.number);
        self.coordinator.routes.remove(self.handle.give_way().iter(), |route| route == own);
        self.handle.queue.take().into_iter().for_each(|waiting| waiting.end(JobEnding::Again));
        if self.has_record {
            self.close(stop, closed).await;
        }
        self.coordinator.series.borrow_mut().remove(&self.handle.id.number);
    }

    /// All that have arrived, or `None` if it is time to close.
    async fn next_jobs(&mut self) -> Option<Vec<QueuedJob>> {
        loop {
            let handle = self.handle.clone();
            let now = self.port().now().monotonic;
            let will_write = handle.queue.borrow().iter().any(|waiting| waiting.job.writes());
            // Reads alone do not keep it open, since they are quicker on a key without an intent.
            let closes_at = self.last_write + self.linger * (1 + u32::from(will_write));
            let is_over = self.has_record && now >= closes_at;
            if !handle.is_open() || is_over || self.holds_too_much() {
                return None;
            }
            if !handle.queue.borrow().is_empty() {
                self.drop_old_claims(now);
                return Some(handle.queue.take().into());
            }
            if self.has_record {
                within(&self.coordinator.port, closes_at - now, self.woken.next()).await;
            } else if handle.expected.get() > 0 {
                self.woken.next().await;
            } else {
                return None;
            }
        }
    }

    fn holds_too_much(&self) -> bool {
        let bytes = self.copies.iter().map(|(key, copy)| key.name().len() + copy.bytes());
        self.handle.held.borrow().len() > MAX_HELD_KEYS || bytes.sum::<usize>() > MAX_HELD_BYTES
    }

    fn drop_old_claims(&self, now: Duration) {
        let is_old = |key: &Key, claimed: &mut Duration| {
            now > *claimed + self.linger && !self.handle.holds(key)
        };
        let old: BTreeMap<_, _> = self.handle.claims.borrow_mut().extract_if(.., is_old).collect();
        let own = KeyRoute::Series(self.handle.id.number);
        self.coordinator.routes.remove(old.keys(), |route| route == own);
    }

    async fn close(&mut self, stop: Stop, announce: oneshot::Sender<Result<Decision, Failure>>) {
        assert!(!self.handle.is_open(), "a series takes no job once its record is being closed");
        self.copies = Arc::default();
        let port = self.port();
        let id = self.handle.id;
        let mut keys: BTreeSet<Key> = self.handle.held.take().into_keys().collect();
        keys.extend(self.loose_keys.take().into_keys());
        let known = Decision { series: id.number, committed: self.committed, is_closed: true };
        if removed(Rule::ResolveOnlyAfterTheRecord) && matches!(stop, Stop::Decided) {
            let steps = keys.iter().map(|key| (key.clone(), SeriesStep::Resolve(known)));
            self.coordinator.each_step(steps.collect()).await;
        }
        if matches!(stop, Stop::Overtaken) && id.leader.is_none() {
            // Two closings at once would outbid each other, and no job of a sidecar waits for this.
            port.sleep(port.patience()).await;
        }
        let closed = match stop {
            Stop::Decided | Stop::Overtaken => {
                let close = SeriesStep::Close { series: id, committed: self.committed, read: None };
                series_step(port, &id.record_key(), close).await.map(|reply| match reply {
                    SeriesReply::Closed { by_this_step: true, .. } => (known, Cleaner::Owner),
                    _ => (known, Cleaner::Overtaken),
                })
            }
            Stop::Undecided(jobs) => {
                let closed = recover(port, id, self.coordinator.leader.is_some()).await;
                let decision =
                    closed.as_ref().ok().filter(|it| it.has_record).map(|it| it.decision);
                for (waiting, if_committed) in jobs {
                    let ending = match decision {
                        Some(decision) if decision.committed > self.committed => if_committed,
                        None if waiting.job.writes() => JobEnding::Failed(Failed {
                            failure: Failure::Unconfirmed,
                            doubt: Some(Doubt::InSeries(id)),
                        }),
                        _ => JobEnding::Failed(Failure::TooSlow.into()),
                    };
                    waiting.end(ending);
                }
                closed.map(|_| (decision.unwrap_or(known), Cleaner::Overtaken))
            }
        };
        announce.send(closed.map(|(decision, _)| decision)).ok();
        if let Ok((decision, cleaner)) = closed {
            if cleaner == Cleaner::Overtaken {
                // Whoever closed it is about to replace its intents, and is best not raced.
                port.sleep(port.patience()).await;
            }
            clean_up(port, id, Closed { decision, has_record: true, keys }, cleaner).await;
        }
    }
}
