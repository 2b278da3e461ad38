//! Atomic changes to several keys, built from one-key steps.
//!
//! A first attempt reads its keys, places an intent on each that it writes, validates the others,
//! and commits by one write to its record. Later attempts lock every key before they read, so that
//! busy keys cannot starve them. Like the protocol, this does no I/O of its own.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};

use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::{
    Attempt, Command, Effect, Failure, Key, Now, Revision, Step, StepReply, Tuning, Value,
};

/// Where the records of decisions live, out of every client's reach.
pub const RECORD_DATABASE: u16 = u16::MAX;
/// How many command deadlines a transaction may spend on waiting for others.
const DEADLINES: u32 = 4;
const MAX_READ_BYTES: usize = 128 << 20;

/// A front-end, as a transaction sees it.
pub trait Port {
    fn call(&self, key: Key, command: Command) -> impl Future<Output = Result<Bytes, Failure>>;
    fn sleep(&self, span: Duration) -> impl Future<Output = ()>;
    fn now(&self) -> Now;
    fn tuning(&self) -> &Tuning;
}

pub type Snapshot = BTreeMap<Key, (Option<Value>, Revision)>;

/// What a transaction's body makes of a snapshot.
pub enum Verdict<T> {
    /// It must be run again with these keys too.
    Needs(Vec<Key>),
    Done {
        effects: Vec<(Key, Effect)>,
        result: T,
    },
}

/// The attempts of one transaction. Its caller calls [`Self::clean_up`] after answering.
pub struct Transaction<'a, P> {
    port: &'a P,
    attempt: Attempt,
    gives_up_at: Duration,
    /// The keys on which this attempt may have an intent.
    locked: Vec<Key>,
    read_bytes: AtomicUsize,
    /// `None` from the moment that a commit is sent until its outcome is known.
    committed: Option<bool>,
}

pub async fn step(port: &impl Port, key: &Key, step: Step) -> Result<StepReply, Failure> {
    let reply = port.call(key.clone(), step.into()).await?;
    postcard::from_bytes(&reply).map_err(|_| Failure::Unconfirmed)
}

fn record(attempt: Attempt) -> Key {
    // No keyspace's prefix starts with a byte that UTF-8 lacks.
    let name = [&[0xff][..], &attempt.transaction.to_be_bytes(), &attempt.number.to_be_bytes()];
    Key::new(RECORD_DATABASE, name.concat().into())
}

/// Waits until the key is free of `holder`'s intent. It aborts a holder that is younger than
/// `rival`, or that stays undecided for so long that its sidecar is likely dead.
async fn outlast(
    port: &impl Port,
    key: &Key,
    holder: Attempt,
    rival: Option<Attempt>,
) -> Result<(), Failure> {
    let abandoned_at = port.now().monotonic + port.tuning().deadline * 3 / 5;
    loop {
        let now = port.now();
        let may_abort = rival.is_some_and(|rival| rival < holder)
            || now.monotonic >= abandoned_at
            || holder.began.plus((DEADLINES + 1) * port.tuning().deadline) < now.wall;
        let ask = if may_abort {
            Step::Decide { attempt: holder, commit: false }
        } else {
            Step::ReadDecision
        };
        if let StepReply::Decision(Some(commit)) = step(port, &record(holder), ask).await? {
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

/// Frees a key on which an ordinary command has met an intent.
pub async fn clear(port: &impl Port, key: &Key) -> Result<(), Failure> {
    match step(port, key, Step::Peek { with_data: true }).await? {
        StepReply::LockedBy(holder) => outlast(port, key, holder, None).await,
        _ => Ok(()),
    }
}

/// The key's revision, and its value if that is wanted, once no intent is on it.
pub async fn peek(
    port: &impl Port,
    key: &Key,
    with_data: bool,
) -> Result<(Option<Value>, Revision), Failure> {
    let gives_up_at = port.now().monotonic + DEADLINES * port.tuning().deadline;
    while port.now().monotonic < gives_up_at {
        if let StepReply::Holds(value, revision) = step(port, key, Step::Peek { with_data }).await?
        {
            return Ok((value, revision));
        }
        clear(port, key).await.map_err(|_| Failure::TooSlow)?;
    }
    Err(Failure::TooSlow)
}

impl<'a, P: Port> Transaction<'a, P> {
    /// `id` must be unique in the deployment.
    pub fn new(port: &'a P, id: u64) -> Self {
        let now = port.now();
        Self {
            port,
            attempt: Attempt { began: now.wall, transaction: id, number: 0 },
            gives_up_at: now.monotonic + DEADLINES * port.tuning().deadline,
            locked: Vec::new(),
            read_bytes: AtomicUsize::new(0),
            committed: Some(false),
        }
    }

    /// Runs `body` on `keys`, as often as it takes, and applies the effects of its last run at one
    /// instant.
    pub async fn run<T>(
        &mut self,
        mut keys: Vec<Key>,
        mut body: impl FnMut(&Snapshot) -> Verdict<T>,
    ) -> Result<T, Failure> {
        loop {
            match self.try_once(&mut keys, &mut body).await {
                Ok(Some(result)) => return Ok(result),
                Ok(None) => {}
                Err(_) if self.committed.is_none() => return Err(Failure::Unconfirmed),
                Err(failure @ (Failure::NoQuorum | Failure::TooLarge)) => return Err(failure),
                // Without a commit an intent comes to nothing, whatever became of it.
                Err(_) => return Err(Failure::TooSlow),
            }
            self.clean_up().await;
            self.check_time()?;
            self.attempt.number += 1;
            self.read_bytes = AtomicUsize::new(0);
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
        body: &mut impl FnMut(&Snapshot) -> Verdict<T>,
    ) -> Result<Option<T>, Failure> {
        let mut snapshot = Snapshot::new();
        let (effects, result) = loop {
            keys.sort();
            keys.dedup();
            let missing: Vec<Key> =
                keys.iter().filter(|key| !snapshot.contains_key(key)).cloned().collect();
            if self.locks_first() {
                self.locked.extend(missing.clone());
            }
            let loaded = try_join_all(missing.iter().map(|key| self.load(key))).await?;
            let Some(loaded) = loaded.into_iter().collect::<Option<Vec<_>>>() else {
                return Ok(None);
            };
            snapshot.extend(missing.into_iter().zip(loaded));
            match body(&snapshot) {
                Verdict::Needs(more) => keys.extend(more),
                Verdict::Done { effects, result } => break (effects, result),
            }
            self.check_time()?;
        };

        let written: BTreeMap<Key, Effect> = effects.into_iter().collect();
        if !self.locks_first() {
            self.locked.extend(written.keys().cloned());
        }
        let (port, attempt) = (self.port, self.attempt);
        let locks = written.iter().map(|(key, effect)| {
            let expected = snapshot.get(key).map(|(_, revision)| *revision);
            step(port, key, Step::Lock { attempt, expected, effect: effect.clone() })
        });
        if try_join_all(locks).await?.iter().any(|reply| *reply != StepReply::Done) {
            return Ok(None);
        }
        // One read by itself is a snapshot already.
        if !self.locks_first() && snapshot.len() > 1 && !removed(Rule::ValidateReads) {
            let read = snapshot.iter().filter(|(key, _)| !written.contains_key(key));
            let checks = read.map(async |(key, (_, revision))| {
                let reply = step(port, key, Step::Peek { with_data: false }).await;
                reply.map(|reply| reply == StepReply::Holds(None, *revision))
            });
            if try_join_all(checks).await?.contains(&false) {
                return Ok(None);
            }
        }
        Ok((self.locked.is_empty() || self.commit().await?).then_some(result))
    }

    /// `None` if an attempt without locks finds the key taken a second time.
    async fn load(&self, key: &Key) -> Result<Option<(Option<Value>, Revision)>, Failure> {
        let mut has_waited = false;
        loop {
            let ask = match self.locks_first() {
                true => Step::Lock { attempt: self.attempt, expected: None, effect: Effect::Keep },
                false => Step::Peek { with_data: true },
            };
            match step(self.port, key, ask).await? {
                StepReply::Holds(value, revision) => {
                    let bytes = value.as_ref().map_or(0, |value| value.data.len());
                    let total = bytes + self.read_bytes.fetch_add(bytes, Ordering::Relaxed);
                    return (total <= MAX_READ_BYTES)
                        .then_some(Some((value, revision)))
                        .ok_or(Failure::TooLarge);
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

    /// Nobody removes an intent of an undecided attempt, so a commit also proves that all its locks
    /// held until then.
    async fn commit(&mut self) -> Result<bool, Failure> {
        self.committed = None;
        let reply = step(
            self.port,
            &record(self.attempt),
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

    /// Resolves the intents. Any that it fails to are left to whoever meets them.
    pub async fn clean_up(&mut self) {
        let (port, attempt, locked) = (self.port, self.attempt, std::mem::take(&mut self.locked));
        let Some(commit) = self.committed else { return };
        let resolved =
            join_all(locked.iter().map(|key| step(port, key, Step::Resolve { attempt, commit })))
                .await;
        if commit && resolved.iter().all(Result::is_ok) {
            step(port, &record(attempt), Step::ForgetDecision).await.ok();
        }
    }
}
