//! The state of a node's coordinator, and what its series and jobs share: fetching keys, running
//! steps, and recovering other nodes' series.
//!
//! Invariant: a node runs one recovery of a series at a time, which all that meet it wait for.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::intent::{Decision, Intent, LeaderId, SeriesId};
use super::job::JobEnding;
use super::port::{CoordinatorPort, SharedResult, shared_result};
use super::program::{KeyCopy, Origin};
use super::recovery::{Cleaner, Data, clean_up, look, recover};
use super::routes::Routes;
use super::series_handle::{PendingDecision, SeriesHandle};
use super::steps::{SeriesReply, SeriesStep};
use super::streams::Forwarding;
use crate::protocol::command::batch::Command;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::decode;
use crate::protocol::command::step::Step;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::front_end::client::Answered;
use crate::protocol::ids::Key;

type Fetched = Result<(KeyCopy, Option<Obstacle>), Failure>;
type Fetching = SharedResult<(KeyCopy, Option<Obstacle>)>;

pub struct Coordinator<P> {
    pub(super) port: P,
    /// `None` in a sidecar.
    pub(super) leader: Option<LeaderId>,
    pub(super) routes: Arc<Routes>,
    /// By number, until they have been cleaned up.
    pub(super) series: RefCell<BTreeMap<u64, Rc<SeriesHandle>>>,
    /// Others' series that this node has set out to recover, likewise.
    pub(super) recoveries: RefCell<BTreeMap<u64, PendingDecision>>,
    /// A leader's reads on behalf of jobs that have yet to join a round.
    prefetches: RefCell<BTreeMap<(Key, Fetch), Fetching>>,
    pub(super) forwarding: Forwarding,
}

/// What stands between a series and a key.
#[derive(Clone)]
pub(super) enum Obstacle {
    Intent(Box<Intent>),
    /// One of [`super::locking`].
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

    /// Sends the jobs on these keys to that series from now on.
    pub(super) fn claim<'a>(&self, series: &SeriesHandle, keys: impl Iterator<Item = &'a Key>) {
        series.claim(keys, &self.routes, self.port.now().monotonic);
    }

    /// A new leader gets the jobs of all clients at once, and a read for each would queue ahead of
    /// its first round. A read that began before the job came will do, since rounds check their copies.
    pub(super) async fn fetch_together(self: &Rc<Self>, key: &Key, fetch: Fetch) -> Fetched {
        if self.leader.is_none() {
            return self.fetch(key, fetch).await;
        }
        let start = || {
            let coordinator = self.clone();
            let key = key.clone();
            let (sender, fetched) = shared_result();
            self.port.spawn(Box::pin(async move {
                let result = coordinator.fetch(&key, fetch).await;
                coordinator.prefetches.borrow_mut().remove(&(key, fetch));
                sender.send(result).ok();
            }));
            fetched
        };
        let fetching =
            self.prefetches.borrow_mut().entry((key.clone(), fetch)).or_insert_with(start).clone();
        fetching.await
    }

    /// One read. With an obstacle, the copy's state is not the key's.
    pub(super) async fn fetch(&self, key: &Key, Fetch { data, will_write }: Fetch) -> Fetched {
        // A sidecar's Phase 1 is hidden in the trip to its delegate, but a leader has none.
        let prepares_write = will_write && self.leader.is_some();
        let (stored, span) = look(&self.port, key, data, prepares_write).await?;
        let obstacle = stored.state.value.as_ref().filter(|value| value.is_intent()).map(|value| {
            Intent::of(value).map_or(Obstacle::Lock, |intent| Obstacle::Intent(Box::new(intent)))
        });
        let copy = KeyCopy {
            state: stored.state,
            group: stored.group,
            omitted_bytes: stored.omitted_bytes,
            replaces: None,
            read_span: span,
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

    pub(super) fn recovery(self: &Rc<Self>, series: SeriesId) -> PendingDecision {
        if let Some(running) = self.recoveries.borrow().get(&series.number) {
            return running.clone();
        }
        let (sender, closing) = shared_result();
        self.recoveries.borrow_mut().insert(series.number, closing.clone());
        let coordinator = self.clone();
        self.port.spawn(Box::pin(async move {
            let port = &coordinator.port;
            port.count(ProtocolEvent::SeriesRecovered);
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
        let commands = steps.into_iter().map(|(key, step)| (key, Step::Series(step).into()));
        self.each_command(commands.collect()).await
    }

    /// The same for steps that have been made into commands.
    pub(super) async fn each_command(&self, commands: Vec<(Key, Command)>) -> Vec<StepResult> {
        let calls = commands.into_iter().map(async |(key, command)| {
            let Answered { result, evidence } = self.port.submit(key.clone(), command).await;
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
pub(super) fn not_applied(failure: Failure) -> JobEnding {
    let failure = if failure == Failure::NoQuorum { failure } else { Failure::TooSlow };
    JobEnding::Failed(failure.into())
}
