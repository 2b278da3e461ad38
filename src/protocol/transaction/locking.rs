//! Transactions by locks, the only kind that a node of wire version 2 understands. They are used
//! while one is connected, or until a new front-end has reached its quorums, and their locks may be
//! met at any time after.
//!
//! A first attempt reads its keys, locks each that it writes, validates the others, and commits by
//! one write to its record. Later attempts lock every key before they read, so that busy keys cannot
//! starve them.
//!
//! Invariant: a transaction has committed exactly if its record says so.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};

use super::execution::{Execution, Part};
use super::inquiry::{Finding, Inquiry, MAX_INQUIRIES};
use super::intent::{Intent, KeyState};
use super::job::ProgramReply;
use super::lock::LockAttempt;
use super::page_inputs::{MAX_RUNS_FOR_PAGES, PageNeeds};
use super::port::{CoordinatorPort, series_step};
use super::program::{
    Effects, Inputs, KeyCopy, MAX_KEYS, MAX_READ_BYTES, Origin, PageInputs, Program,
};
use super::receipts::Lifetimes;
use super::recovery::{Data, look, recover};
use super::steps::SeriesStep;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::{decode, step};
use crate::protocol::command::step::Step;
use crate::protocol::command::step_reply::StepReply;
use crate::protocol::command::value::Effect;
use crate::protocol::ids::{GroupId, Key, Uid, WallTime};
use crate::protocol::paxos::read_span::ReadSpan;

#[derive(Default)]
struct Snapshot {
    keys: BTreeMap<Key, SnapshotKey>,
    pages: PageInputs,
}

struct SnapshotKey {
    state: KeyState,
    /// Where its pages are, if it has any.
    group: GroupId,
}

/// What a transaction's body makes of a snapshot.
enum BodyResult<T> {
    /// It must be run again with these keys too.
    Needs(Vec<Key>),
    NeedsPages(PageNeeds),
    Done {
        effects: Effects,
        result: T,
    },
}

/// The attempts of one transaction.
struct Transaction<'a, P> {
    port: &'a P,
    attempt: LockAttempt,
    gives_up_at: Duration,
    /// The keys on which this attempt may have a lock.
    locked: Vec<Key>,
    read_bytes: Cell<usize>,
    /// `None` from the moment that a commit is sent until its outcome is known.
    committed: Option<bool>,
}

/// Runs the first of the programs, and returns their replies.
pub async fn execute(
    port: &impl CoordinatorPort,
    mut programs: Vec<Program>,
) -> Result<Vec<ProgramReply>, Failure> {
    if let [key] = &programs[0].keys[..]
        && programs.iter().all(|it| it.keys == programs[0].keys && it.command.step.is_none())
    {
        if let Some(reply) = run_on_key(port, key, &programs[0]).await? {
            return Ok(vec![ProgramReply::OnKey(reply)]);
        }
        programs.truncate(1);
    }
    let mut keys = 0;
    let fitting = programs.iter().position(|program| {
        keys += program.keys.len();
        keys > MAX_KEYS
    });
    programs.truncate(fitting.unwrap_or(usize::MAX).max(1));
    // A snapshot has the data of all its keys anyway.
    programs.iter_mut().for_each(|program| program.command.needs_data = true);
    Ok(transact(port, Arc::new(programs)).await?.into_iter().map(ProgramReply::InRound).collect())
}

/// Waits for locks, and takes none: that would make a transaction of every command that met it in
/// turn. `None` if the program needs more than its key.
async fn run_on_key(
    port: &impl CoordinatorPort,
    key: &Key,
    program: &Program,
) -> Result<Option<Bytes>, Failure> {
    let gives_up_at = port.now().monotonic + port.tuning().transaction_deadline();
    let peek = async || step(port, key, Step::Peek { with_data: false }).await;
    while port.now().monotonic < gives_up_at {
        clear(port, key).await.map_err(|_| Failure::TooSlow)?;
        match port.call(key.clone(), program.command.clone()).await {
            Err(Failure::NeedsCoordinator) if peek().await? == StepReply::Changed => {}
            Err(Failure::NeedsCoordinator) => return Ok(None),
            result => return result.map(Some),
        }
    }
    Err(Failure::TooSlow)
}

async fn transact(
    port: &impl CoordinatorPort,
    programs: Arc<Vec<Program>>,
) -> Result<Vec<Bytes>, Failure> {
    let keys: Vec<Key> = programs.iter().flat_map(|program| program.keys.clone()).collect();
    let mut findings = BTreeMap::new();
    while findings.len() <= MAX_INQUIRIES {
        let mut transaction = Transaction::new(port);
        let time = port.now().wall;
        let body = |snapshot: &Snapshot| judge(port, (&programs, time), snapshot, &findings);
        let result = transaction.run(keys.clone(), body).await;
        transaction.clean_up().await;
        match result? {
            Judged::Done(reply) => return Ok(reply),
            Judged::TooManyKeys => return Err(Failure::TooManyKeys),
            Judged::NeedsFindings(inquiries) => {
                for inquiry in inquiries {
                    let finding = port.inquire(&inquiry).await;
                    findings.insert(inquiry, finding.map_err(|_| Failure::TooSlow)?);
                }
            }
        }
    }
    Err(Failure::TooManyInquiries)
}

enum Judged {
    Done(Vec<Bytes>),
    NeedsFindings(Vec<Inquiry>),
    TooManyKeys,
}

fn judge(
    port: &impl CoordinatorPort,
    (programs, time): (&Arc<Vec<Program>>, WallTime),
    snapshot: &Snapshot,
    findings: &BTreeMap<Inquiry, Finding>,
) -> BodyResult<Judged> {
    let copies = snapshot.keys.iter().map(|(key, SnapshotKey { state, group })| {
        let copy = KeyCopy {
            state: state.clone(),
            group: *group,
            omitted_bytes: None,
            replaces: None,
            read_span: ReadSpan::between(Duration::ZERO, Duration::MAX),
            origin: Origin::Read,
        };
        (key.clone(), copy)
    });
    let fetched = Arc::new(copies.collect());
    let part = Part { programs: programs.clone(), runnable: programs.len(), time, ticket: None };
    let mut executed = Execution {
        machine: port.machine(),
        inputs: Inputs {
            fetched,
            findings: findings.clone(),
            pages: snapshot.pages.clone(),
            ..Inputs::default()
        },
        parts: vec![part],
        last_revision: Uid::default(),
        now: time,
        lifetimes: Lifetimes::new(port.tuning()),
        page_cache: port.page_cache(),
        page_window_bytes: port.tuning().page_window_bytes,
    }
    .run();
    let result = executed.results.pop().unwrap_or_default();
    let lacks = result.lacks.into_iter().map(|(_, lacks)| lacks).reduce(|mut all, more| {
        all.keys.extend(more.keys);
        all.inquiries.extend(more.inquiries);
        all
    });
    let unchanged = |result| BodyResult::Done { effects: Effects::default(), result };
    match lacks {
        _ if !executed.page_needs.is_empty() => BodyResult::NeedsPages(executed.page_needs),
        Some(lacks) if snapshot.keys.len() + lacks.keys.len() > MAX_KEYS => {
            unchanged(Judged::TooManyKeys)
        }
        Some(lacks) if !lacks.keys.is_empty() => BodyResult::Needs(Vec::from_iter(lacks.keys)),
        Some(lacks) => unchanged(Judged::NeedsFindings(Vec::from_iter(lacks.inquiries))),
        None => {
            let reply = result.replies.unwrap_or_default();
            BodyResult::Done { effects: executed.effects, result: Judged::Done(reply) }
        }
    }
}

/// Frees a key of an intent that a series placed before an older node connected.
async fn clear_series(port: &impl CoordinatorPort, key: &Key) -> Result<(), Failure> {
    let (stored, _) = look(port, key, Data::None, false).await?;
    if let Some(intent) = stored.state.value.as_ref().and_then(Intent::of) {
        let closed = recover(port, intent.series, false).await?;
        series_step(port, key, SeriesStep::Resolve(closed.decision)).await?;
    }
    Ok(())
}

/// Waits until the key is free of `holder`'s lock. It aborts a holder that is younger than
/// `rival`, or that stays undecided for so long that its sidecar is likely dead.
async fn outlast(
    port: &impl CoordinatorPort,
    key: &Key,
    holder: LockAttempt,
    rival: Option<LockAttempt>,
) -> Result<(), Failure> {
    if holder == LockAttempt::SERIES {
        return clear_series(port, key).await;
    }
    let abandoned_at = port.now().monotonic + port.tuning().deadline * 3 / 5;
    loop {
        let now = port.now();
        let may_abort = rival.is_some_and(|rival| rival < holder)
            || now.monotonic >= abandoned_at
            || holder.began.plus(port.tuning().transaction_deadline() + port.tuning().deadline)
                < now.wall;
        let ask = if may_abort {
            Step::Decide { attempt: holder, commit: false }
        } else {
            Step::ReadDecision
        };
        if let StepReply::Decision(Some(commit)) = step(port, &holder.record_key(), ask).await? {
            return step(port, key, Step::Resolve { attempt: holder, commit }).await.map(drop);
        }
        port.sleep(port.tuning().slack / 4).await;
        if step(port, key, Step::Peek { with_data: false }).await? != StepReply::Changed
            || step(port, key, Step::Peek { with_data: true }).await? != StepReply::LockedBy(holder)
        {
            return Ok(());
        }
    }
}

/// Frees a key on which an ordinary command has met a lock.
pub async fn clear(port: &impl CoordinatorPort, key: &Key) -> Result<(), Failure> {
    match step(port, key, Step::Peek { with_data: true }).await? {
        StepReply::LockedBy(holder) => outlast(port, key, holder, None).await,
        _ => Ok(()),
    }
}

impl<'a, P: CoordinatorPort> Transaction<'a, P> {
    fn new(port: &'a P) -> Self {
        let now = port.now();
        Self {
            port,
            attempt: LockAttempt { began: now.wall, transaction: port.random(), number: 0 },
            gives_up_at: now.monotonic + port.tuning().transaction_deadline(),
            locked: Vec::new(),
            read_bytes: Cell::new(0),
            committed: Some(false),
        }
    }

    /// Runs `body` on `keys`, as often as it takes, and applies the effects of its last run at one
    /// instant.
    async fn run<T>(
        &mut self,
        mut keys: Vec<Key>,
        mut body: impl FnMut(&Snapshot) -> BodyResult<T>,
    ) -> Result<T, Failure> {
        loop {
            match self.try_once(&mut keys, &mut body).await {
                Ok(Some(result)) => return Ok(result),
                Ok(None) => {}
                Err(_) if self.committed.is_none() => return Err(Failure::Unconfirmed),
                Err(failure @ (Failure::NoQuorum | Failure::TooLarge)) => return Err(failure),
                // Without a commit a lock comes to nothing, whatever became of it.
                Err(_) => return Err(Failure::TooSlow),
            }
            self.clean_up().await;
            self.check_time()?;
            self.attempt.number += 1;
            self.read_bytes = Cell::new(0);
        }
    }

    fn check_time(&self) -> Result<(), Failure> {
        if self.port.now().monotonic < self.gives_up_at { Ok(()) } else { Err(Failure::TooSlow) }
    }

    fn locks_first(&self) -> bool {
        self.attempt.number > 0
    }

    /// `None` if the attempt lost a race.
    async fn try_once<T>(
        &mut self,
        keys: &mut Vec<Key>,
        body: &mut impl FnMut(&Snapshot) -> BodyResult<T>,
    ) -> Result<Option<T>, Failure> {
        let mut snapshot = Snapshot::default();
        let mut runs_for_pages = 0;
        let (effects, result) = loop {
            keys.sort();
            keys.dedup();
            let missing: Vec<Key> =
                keys.iter().filter(|key| !snapshot.keys.contains_key(key)).cloned().collect();
            if self.locks_first() {
                self.locked.extend(missing.clone());
            }
            let loaded = try_join_all(missing.iter().map(|key| self.load(key))).await?;
            let Some(loaded) = loaded.into_iter().collect::<Option<Vec<_>>>() else {
                return Ok(None);
            };
            snapshot.keys.extend(missing.into_iter().zip(loaded));
            match body(&snapshot) {
                BodyResult::Needs(more) => keys.extend(more),
                BodyResult::NeedsPages(needs) => {
                    runs_for_pages += 1;
                    let group_of = |key: &Key| Some(snapshot.keys.get(key)?.group);
                    if runs_for_pages > MAX_RUNS_FOR_PAGES
                        || !snapshot.pages.supply(self.port, needs, group_of).await.is_empty()
                    {
                        return Ok(None);
                    }
                }
                BodyResult::Done { effects, result } => break (effects, result),
            }
            self.check_time()?;
        };

        let written = &effects.changed;
        if !self.locks_first() {
            self.locked.extend(written.keys().cloned());
        }
        let port = self.port;
        let attempt = self.attempt;
        let locks = written.iter().map(async |(key, new)| {
            let expected = snapshot.keys.get(key).map(|old| old.state.revision);
            let effect = new.value.clone().map_or(Effect::Delete, Effect::Put);
            let lock = effects.command_for(key, Step::Lock { attempt, expected, effect });
            decode::<StepReply>(&port.call(key.clone(), lock).await?)
        });
        if try_join_all(locks).await?.iter().any(|reply| *reply != StepReply::Done) {
            return Ok(None);
        }
        // One read by itself is a snapshot already.
        if !self.locks_first() && snapshot.keys.len() > 1 {
            let read = snapshot.keys.iter().filter(|(key, _)| !written.contains_key(key));
            let checks = read.map(async |(key, read)| {
                let reply = step(port, key, Step::Peek { with_data: false }).await;
                reply.map(|reply| reply == StepReply::Holds(None, read.state.revision))
            });
            if try_join_all(checks).await?.contains(&false) {
                return Ok(None);
            }
        }
        Ok((self.locked.is_empty() || self.commit().await?).then_some(result))
    }

    /// `None` if an attempt without locks finds the key taken a second time.
    async fn load(&self, key: &Key) -> Result<Option<SnapshotKey>, Failure> {
        let mut has_waited = false;
        loop {
            let ask = match self.locks_first() {
                true => Step::Lock { attempt: self.attempt, expected: None, effect: Effect::Keep },
                false => Step::Peek { with_data: true },
            };
            match step(self.port, key, ask).await? {
                StepReply::Holds(value, revision) => {
                    return self.count(KeyState { value, revision }, GroupId::UNKNOWN).map(Some);
                }
                StepReply::HoldsPaged(value, revision, group) => {
                    return self.count(KeyState { value: Some(value), revision }, group).map(Some);
                }
                StepReply::LockedBy(_) if has_waited && !self.locks_first() => return Ok(None),
                StepReply::LockedBy(holder) => {
                    // An attempt that holds no lock is part of no deadlock, and can afford to wait.
                    outlast(self.port, key, holder, self.locks_first().then_some(self.attempt))
                        .await?;
                }
                _ => return Err(Failure::Unconfirmed),
            }
            has_waited = true;
            self.check_time()?;
        }
    }

    /// Counts a key toward what the transaction may read.
    fn count(&self, state: KeyState, group: GroupId) -> Result<SnapshotKey, Failure> {
        let bytes = state.value.as_ref().map_or(0, |value| value.data.len());
        self.read_bytes.set(self.read_bytes.get() + bytes);
        let fits = self.read_bytes.get() <= MAX_READ_BYTES;
        fits.then_some(SnapshotKey { state, group }).ok_or(Failure::TooLarge)
    }

    /// Nobody removes a lock of an undecided attempt, so a commit also proves that all its locks
    /// held until then.
    async fn commit(&mut self) -> Result<bool, Failure> {
        self.committed = None;
        let reply = step(
            self.port,
            &self.attempt.record_key(),
            Step::Decide { attempt: self.attempt, commit: true },
        )
        .await;
        self.committed = match reply {
            Ok(StepReply::Decision(decision)) => decision,
            Err(failure) if !failure.may_be_applied() => Some(false),
            _ => None,
        };
        reply.and(self.committed.ok_or(Failure::Unconfirmed))
    }

    /// Resolves the locks. Any that it fails to are left to whoever meets them.
    async fn clean_up(&mut self) {
        let port = self.port;
        let attempt = self.attempt;
        let locked = std::mem::take(&mut self.locked);
        let Some(commit) = self.committed else { return };
        let resolved =
            join_all(locked.iter().map(|key| step(port, key, Step::Resolve { attempt, commit })))
                .await;
        if commit && resolved.iter().all(Result::is_ok) {
            step(port, &attempt.record_key(), Step::ForgetDecision).await.ok();
        }
    }
}
