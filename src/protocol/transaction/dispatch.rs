//! Finds each job a series of this node's, or else a leader, and keeps at it until it has run.
//!
//! Invariant: a job is tried again only when its last round is known not to have committed.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};

use super::coordinator::{Coordinator, Fetch, Obstacle, not_applied};
use super::intent::{Decision, Intent, LeaderId, SeriesId};
use super::job::{Doubt, Failed, Job, JobEnding, JobOutcome, ProgramReply};
use super::locking;
use super::page_copies::{copies_to_stage, stage};
use super::port::{CoordinatorPort, series_step};
use super::program::{KeyCopy, Origin, Program};
use super::recovery::{Data, has_committed};
use super::routes::KeyRoute;
use super::series::Series;
use super::series_handle::SeriesHandle;
use super::steps::SeriesStep;
use crate::protocol::command::failure::Failure;
use crate::protocol::ids::Key;
use crate::protocol::limits::MAX_VALUE_BYTES;

/// A larger job would not fit in one frame to a leader.
const MAX_JOB_BYTES: usize = 3 * MAX_VALUE_BYTES;
/// A program is given up if its source has changed by more than a window after each of these.
const MAX_STAGINGS: usize = 8;

impl<P: CoordinatorPort> Coordinator<P> {
    /// Runs the programs in order, here or at a leader. There must be at least one.
    pub async fn execute(self: &Rc<Self>, programs: Vec<Program>) -> JobOutcome {
        if programs.iter().map(Program::size).sum::<usize>() > MAX_JOB_BYTES {
            return Err(Failure::TooLarge.into());
        }
        let programs = Arc::new(programs);
        for _ in 0..MAX_STAGINGS {
            let mut replies = self.execute_once(programs.clone()).await?;
            let copies = match replies.last() {
                Some(ProgramReply::InRound(reply)) => copies_to_stage(reply),
                _ => None,
            };
            let Some(copies) = copies else { return Ok(replies) };
            replies.pop();
            if !replies.is_empty() {
                return Ok(replies);
            }
            // One that has failed is asked for again, and goes on from where it was.
            join_all(copies.iter().map(|copy| stage(&self.port, copy))).await;
        }
        Err(Failure::TooSlow.into())
    }

    async fn execute_once(self: &Rc<Self>, programs: Arc<Vec<Program>>) -> JobOutcome {
        if !self.port.has_rounds() {
            return Ok(locking::execute(&self.port, programs.to_vec()).await?);
        }
        let job = Job::new(programs, self.port.now().monotonic);
        if job.writes() {
            self.wake_leaders();
        }
        let replies = match self.coordinate(job).await {
            (_, JobEnding::Done(replies)) => Ok(replies),
            (_, JobEnding::Failed(failed)) => Err(failed),
            (job, JobEnding::Rival(leader)) => self.forward(job, leader).await,
            (job, JobEnding::Lost | JobEnding::Again) => self.forward(job, None).await,
        };
        Ok(replies?.into_iter().map(ProgramReply::InRound).collect())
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
    pub(super) async fn coordinate(self: &Rc<Self>, mut job: Job) -> (Job, JobEnding) {
        let mut failing_since = None;
        loop {
            if self.stream_of(&job).is_some() {
                return (job, JobEnding::Rival(None));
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
                JobEnding::Again => {}
                // A read that met one write is likelier to get through than a write that did.
                JobEnding::Lost if self.leader.is_some() || !job.writes() && job.losses < 2 => {}
                JobEnding::Failed(Failed { failure: Failure::TooSlow, .. }) => {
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
                return (job, JobEnding::Failed(Failure::TooSlow.into()));
            }
        }
    }

    /// The series that is busy with any of the job's keys, or else a new one. If there are several,
    /// the others give their keys up to it.
    fn series_for(self: &Rc<Self>, job: &Job) -> Rc<SeriesHandle> {
        let numbers: BTreeSet<u64> = {
            let routes = self.routes.lock();
            let of_key = |key| match routes.get(key)? {
                KeyRoute::Series(number) => Some(*number),
                KeyRoute::Leader { .. } => None,
            };
            job.keys().filter_map(of_key).collect()
        };
        let mut busy: Vec<_> =
            numbers.iter().filter_map(|it| self.series.borrow().get(it).cloned()).collect();
        busy.retain(|series| series.is_open());
        busy.sort_by_key(|series| std::cmp::Reverse(series.id.began));
        let series = busy.pop().unwrap_or_else(|| Series::start(self, job));
        for other in busy {
            self.claim(&series, other.give_way().iter());
        }
        if !series.is_private {
            self.claim(&series, job.keys());
        }
        series
    }

    /// Fetches the job's keys while the series is busy with earlier rounds.
    async fn prefetch(
        self: &Rc<Self>,
        job: &mut Job,
        series: &SeriesHandle,
    ) -> Result<(), JobEnding> {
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
    ) -> Result<Option<KeyCopy>, JobEnding> {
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
                    self.claim(&owner, [key].into_iter());
                    return Err(JobEnding::Again);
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
    ) -> Result<KeyCopy, JobEnding> {
        let may_read = series.is_private && intent.series.leader.is_none();
        if !may_read || !has_committed(&self.port, &intent).await.map_err(not_applied)? {
            return Err(JobEnding::Rival(intent.series.leader));
        }
        let decision =
            Decision { series: intent.series.number, committed: intent.round, is_closed: false };
        Ok(KeyCopy { origin: Origin::Observed, ..copy.decided(intent, decision) })
    }
}
