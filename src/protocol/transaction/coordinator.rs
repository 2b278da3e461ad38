//! Finds each job a series of this node's, or else a leader, and keeps at it until it has run.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared, join_all, try_join_all};

use super::forward::Forwarding;
use super::intent::{Decision, Intent, LeaderId, SeriesId};
use super::job::{Doubt, Ending, Failed, Job, Outcome, Reply};
use super::locking;
use super::port::{CoordinatorPort, decode, series_step};
use super::program::{KeyCopy, Origin, Program};
use super::recovery::{Cleaner, Data, clean_up, has_committed, look, recover};
use super::routes::{Route, Routes};
use super::series::{Series, SeriesHandle};
use super::steps::{SeriesReply, SeriesStep};
use crate::protocol::{Answered, Failure, Key, MAX_VALUE_BYTES, Note, Step};

/// A larger job would not fit in one frame to a leader.
const MAX_JOB_BYTES: usize = 3 * MAX_VALUE_BYTES;

/// Ends once a series is closed, with its outcome.
pub(super) type Closing = Shared<LocalBoxFuture<'static, Result<Decision, Failure>>>;

type Fetched = Result<(KeyCopy, Option<Obstacle>), Failure>;
type Fetching = Shared<LocalBoxFuture<'static, Fetched>>;

pub struct Coordinator<P> {
    pub(super) port: P,
    /// `None` in a sidecar.
    pub(super) leader: Option<LeaderId>,
    pub(super) routes: Arc<Routes>,
    /// By number, until they have been cleaned up.
    pub(super) series: RefCell<BTreeMap<u64, Rc<SeriesHandle>>>,
    /// Others' series that this node has set out to recover, likewise.
    recoveries: RefCell<BTreeMap<u64, Closing>>,
    /// A leader's reads on behalf of jobs that have yet to join a round.
    prefetches: RefCell<BTreeMap<(Key, Fetch), Fetching>>,
    pub(super) forwarding: Forwarding,
}

/// What stands between a series and a key.
#[derive(Clone)]
pub(super) enum Obstacle {
    Intent(Box<Intent>),
    /// One of [`locking`].
    Lock,
}

pub(super) struct StepResult {
    pub key: Key,
    pub reply: Result<SeriesReply, Failure>,
    pub met_rival: bool,
}

impl StepResult {
    pub fn is_refused(&self) -> bool {
        self.reply == Ok(SeriesReply::Refused)
    }
}

/// How a series wants a key fetched.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fetch {
    pub data: Data,
    pub will_write: bool,
}

impl<P: CoordinatorPort> Coordinator<P> {
    pub fn new(port: P, leader: Option<LeaderId>, routes: Arc<Routes>) -> Rc<Self> {
        Rc::new(Self {
            port,
            leader,
            routes,
            series: RefCell::default(),
            recoveries: RefCell::default(),
            prefetches: RefCell::default(),
            forwarding: Forwarding::default(),
        })
    }

    pub fn port(&self) -> &P {
        &self.port
    }

    /// Whether no series is left to close or clean up.
    pub fn is_idle(&self) -> bool {
        self.series.borrow().is_empty() && self.recoveries.borrow().is_empty()
    }

    /// Runs the programs in order, here or at a leader. There must be at least one.
    pub async fn execute(self: &Rc<Self>, programs: Vec<Program>) -> Outcome {
        if programs.iter().map(Program::size).sum::<usize>() > MAX_JOB_BYTES {
            return Err(Failure::TooLarge.into());
        }
        if !self.port.has_rounds() {
            return Ok(locking::execute(&self.port, programs).await?);
        }
        let job = Job::new(Arc::new(programs), self.port.now().monotonic);
        if job.writes() {
            self.wake_leaders();
        }
        let replies = match self.coordinate(job).await {
            (_, Ending::Done(replies)) => Ok(replies),
            (_, Ending::Failed(failed)) => Err(failed),
            (job, Ending::Rival(leader)) => self.forward(job, leader).await,
            (job, Ending::Lost | Ending::Again) => self.forward(job, None).await,
        };
        Ok(replies?.into_iter().map(Reply::InRound).collect())
    }

    /// Makes sure that each of these writes has taken effect by now, or never will.
    pub async fn settle(self: &Rc<Self>, doubts: Vec<Doubt>) -> Result<(), Failure> {
        let settle = async |doubt| match doubt {
            Doubt::OnKey(key) => series_step(&self.port, &key, SeriesStep::Settle).await.map(drop),
            Doubt::InSeries(series) => self.recovery(series).await.map(drop),
            Doubt::Forwarded(ticket) => self.withdraw(ticket).await,
        };
        try_join_all(doubts.into_iter().map(settle)).await.map(drop)
    }

    /// Runs the job here. It comes back unfinished only if it is better off at a leader.
    pub(super) async fn coordinate(self: &Rc<Self>, mut job: Job) -> (Job, Ending) {
        let mut failing_since = None;
        loop {
            if self.stream_of(&job).is_some() {
                return (job, Ending::Rival(None));
            }
            let series = self.series_for(&job);
            let expected = series.expect();
            let ending = match self.prefetch(&mut job, &series).await {
                Ok(()) => {
                    let ending;
                    (job, ending) = expected.submit(job).await;
                    ending
                }
                Err(ending) => {
                    drop(expected);
                    ending
                }
            };
            job.copies.clear();
            match ending {
                Ending::Again => {}
                // A read that met one write is likelier to get through than a write that did.
                Ending::Lost if self.leader.is_some() || !job.writes() && job.losses < 2 => {}
                Ending::Failed(Failed { failure: Failure::TooSlow, .. }) => {
                    // Each such failure has taken a deadline, so it is the tries that are bounded.
                    let now = self.port.now().monotonic;
                    let since = *failing_since.get_or_insert(now);
                    if now >= since + self.port.tuning().deadline {
                        return (job, ending);
                    }
                    self.port.sleep(self.port.tuning().slack / 4).await;
                }
                ending => return (job, ending),
            }
            // Rival leaders, which only a partition leaves, can undo each other's work for ever.
            let gives_up_at = job.arrived + self.port.tuning().transaction_deadline();
            if job.losses > 2 && self.port.now().monotonic >= gives_up_at {
                return (job, Ending::Failed(Failure::TooSlow.into()));
            }
        }
    }

    /// The series that is busy with any of the job's keys, or else a new one. If there are several,
    /// the others give their keys up to it.
    fn series_for(self: &Rc<Self>, job: &Job) -> Rc<SeriesHandle> {
        let numbers: BTreeSet<u64> = {
            let routes = self.routes.lock();
            let of_key = |key| match routes.get(key)? {
                Route::Series(number) => Some(*number),
                Route::Leader { .. } => None,
            };
            job.keys().filter_map(of_key).collect()
        };
        let mut busy: Vec<_> =
            numbers.iter().filter_map(|it| self.series.borrow().get(it).cloned()).collect();
        busy.retain(|series| series.is_open());
        busy.sort_by_key(|series| std::cmp::Reverse(series.id.began));
        let series = busy.pop().unwrap_or_else(|| Series::start(self, job));
        for other in busy {
            series.claim(other.give_way().iter(), self);
        }
        if !series.is_private {
            series.claim(job.keys(), self);
        }
        series
    }

    /// Fetches the job's keys while the series is busy with earlier rounds.
    async fn prefetch(self: &Rc<Self>, job: &mut Job, series: &SeriesHandle) -> Result<(), Ending> {
        let mut wanted = BTreeMap::<&Key, bool>::new();
        for (key, needs_data) in job.needs().filter(|(key, _)| !series.holds(key)) {
            *wanted.entry(key).or_default() |= needs_data;
        }
        let fetches = wanted.into_iter().map(async |(key, needs_data)| {
            let data = if needs_data { Data::IfSmall } else { Data::None };
            // Taking a key needs no promise from before.
            let fetch = Fetch { data, will_write: job.writes() && !job.hot_keys.contains(key) };
            let copy = self.acquire(key, fetch, series, job.suspect).await?;
            Ok(copy.map(|copy| (key.clone(), copy)))
        });
        let copies = try_join_all(fetches).await?;
        job.copies = copies.into_iter().flatten().collect();
        Ok(())
    }

    /// Fetches a key, and clears away what is in the way of it. `None` if the series has it.
    async fn acquire(
        self: &Rc<Self>,
        key: &Key,
        fetch: Fetch,
        series: &SeriesHandle,
        suspect: Option<LeaderId>,
    ) -> Result<Option<KeyCopy>, Ending> {
        loop {
            let (copy, obstacle) = self.fetch_together(key, fetch).await.map_err(not_applied)?;
            let intent = match obstacle {
                None => return Ok(Some(copy)),
                Some(Obstacle::Intent(intent)) => *intent,
                Some(Obstacle::Lock) => {
                    locking::clear(&self.port, key).await.map_err(not_applied)?;
                    continue;
                }
            };
            let owner = self.series.borrow().get(&intent.series.number).cloned();
            let recovery = self.recoveries.borrow().get(&intent.series.number).cloned();
            let decision = match (owner, recovery) {
                (Some(owner), _) if !owner.is_open() => owner.closing.clone().await,
                (Some(owner), _) if owner.id == series.id => return Ok(None),
                // A program has named the key as it ran, so the two series must become one.
                (Some(owner), _) => {
                    owner.claim([key].into_iter(), self);
                    return Err(Ending::Again);
                }
                (None, Some(recovery)) => recovery.await,
                (None, None) if self.may_recover(intent.series, suspect) => {
                    self.recovery(intent.series).await
                }
                (None, None) => return self.read_through(copy, intent, series).await.map(Some),
            };
            return Ok(Some(copy.decided(intent, decision.map_err(not_applied)?)));
        }
    }

    /// A sidecar cannot be asked to give way, so a leader closes its series at once.
    fn may_recover(&self, series: SeriesId, suspect: Option<LeaderId>) -> bool {
        let outranks_us = |other: LeaderId| {
            Some(other) > self.leader
                && Some(other) != suspect
                && self.port.leaders().contains(&other)
        };
        self.leader.is_some() && !series.leader.is_some_and(outranks_us)
    }

    /// Spares a read that follows another sidecar's transaction its trip to a leader.
    async fn read_through(
        &self,
        copy: KeyCopy,
        intent: Intent,
        series: &SeriesHandle,
    ) -> Result<KeyCopy, Ending> {
        let may_read = series.is_private && intent.series.leader.is_none();
        if !may_read || !has_committed(&self.port, &intent).await.map_err(not_applied)? {
            return Err(Ending::Rival(intent.series.leader));
        }
        let decision =
            Decision { series: intent.series.number, committed: intent.round, is_closed: false };
        Ok(KeyCopy { origin: Origin::Observed, ..copy.decided(intent, decision) })
    }

    /// A new leader gets the jobs of all clients at once, and a read for each would queue ahead of
    /// its first round. A read that began before the job came will do, since rounds check their copies.
    async fn fetch_together(self: &Rc<Self>, key: &Key, fetch: Fetch) -> Fetched {
        if self.leader.is_none() {
            return self.fetch(key, fetch).await;
        }
        let start = || {
            let (coordinator, key) = (self.clone(), key.clone());
            let (sender, fetched) = futures_channel::oneshot::channel();
            self.port.spawn(Box::pin(async move {
                let result = coordinator.fetch(&key, fetch).await;
                coordinator.prefetches.borrow_mut().remove(&(key, fetch));
                sender.send(result).ok();
            }));
            fetched.map(|it| it.unwrap_or(Err(Failure::TooSlow))).boxed_local().shared()
        };
        let fetching =
            self.prefetches.borrow_mut().entry((key.clone(), fetch)).or_insert_with(start).clone();
        fetching.await
    }

    /// One read. With an obstacle, the copy's state is not the key's.
    pub(super) async fn fetch(&self, key: &Key, Fetch { data, will_write }: Fetch) -> Fetched {
        // A sidecar's Phase 1 is hidden in the trip to its delegate, but a leader has none.
        let prepares_write = will_write && self.leader.is_some();
        let (stored, sighting) = look(&self.port, key, data, prepares_write).await?;
        let obstacle = stored.state.value.as_ref().filter(|value| value.is_intent()).map(|value| {
            Intent::of(value).map_or(Obstacle::Lock, |intent| Obstacle::Intent(Box::new(intent)))
        });
        let copy = KeyCopy {
            state: stored.state,
            epoch: stored.epoch,
            omitted_bytes: stored.omitted_bytes,
            replaces: None,
            sighting,
            origin: Origin::Read,
        };
        Ok((copy, obstacle))
    }

    /// The outcome of a series, if this node has it at hand.
    pub(super) fn known_decision(&self, series: u64) -> Option<Decision> {
        let own = self.series.borrow().get(&series).map(|it| it.closing.clone());
        let closing = own.or_else(|| self.recoveries.borrow().get(&series).cloned())?;
        closing.now_or_never()?.ok()
    }

    fn recovery(self: &Rc<Self>, series: SeriesId) -> Closing {
        if let Some(running) = self.recoveries.borrow().get(&series.number) {
            return running.clone();
        }
        let (sender, receiver) = futures_channel::oneshot::channel();
        let closing = receiver.map(|it| it.unwrap_or(Err(Failure::TooSlow))).boxed_local().shared();
        self.recoveries.borrow_mut().insert(series.number, closing.clone());
        let coordinator = self.clone();
        self.port.spawn(Box::pin(async move {
            let port = &coordinator.port;
            port.note(Note::SeriesRecovered);
            let closed = recover(port, series, coordinator.leader.is_some()).await;
            sender.send(closed.as_ref().map(|it| it.decision).map_err(|it| *it)).ok();
            if let Ok(closed) = closed {
                // The jobs that waited replace most of its intents, which saves resolving those.
                port.sleep(port.patience()).await;
                clean_up(port, series, closed, Cleaner::Other).await;
            }
            coordinator.recoveries.borrow_mut().remove(&series.number);
        }));
        closing
    }

    /// Runs several one-key steps at once.
    pub(super) async fn each_step(&self, steps: Vec<(Key, SeriesStep)>) -> Vec<StepResult> {
        let calls = steps.into_iter().map(async |(key, step)| {
            let Answered { result, evidence } =
                self.port.submit(key.clone(), Step::Series(step).into()).await;
            StepResult {
                key,
                reply: result.and_then(|it| decode(&it)),
                met_rival: evidence.met_rival,
            }
        });
        join_all(calls).await
    }
}

impl KeyCopy {
    /// The decision must cover the intent.
    pub(super) fn decided(mut self, intent: Intent, decision: Decision) -> Self {
        self.state = intent.outcome(decision).expect("the decision covers the intent");
        self.replaces = Some(decision);
        self.origin = Origin::Decided;
        self
    }
}

/// For a failure before any of the job's own writes.
pub(super) fn not_applied(failure: Failure) -> Ending {
    let failure = if failure == Failure::NoQuorum { failure } else { Failure::TooSlow };
    Ending::Failed(failure.into())
}
