//! Commands that the protocol itself gives meaning to.
//!
//! Most are the steps of [`super::transaction::locking`]. Its lock is a value of a reserved kind
//! that holds the key's old value and its proposed new one. Ordinary commands do not run on a key
//! that holds a value of that kind.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::transaction::intent::RECORD_DATABASE;
use super::transaction::steps::SeriesStep;
use super::{Applied, Command, Effect, Found, GroupId, Key, Move, Revision, Value, WallTime};

pub const INTENT_KIND: u8 = 255;
const DECISION_KIND: u8 = 254;
/// A commit must come within this time, and an abort is remembered for far longer.
const COMMIT_WITHIN: Duration = Duration::from_secs(300);
const ABORT_KEPT_FOR: Duration = Duration::from_secs(3600);

/// One attempt at a transaction. The older of two wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Attempt {
    /// When the first attempt began.
    pub began: WallTime,
    pub transaction: u64,
    pub number: u32,
}

impl Attempt {
    /// Holds every intent of a series, in the eyes of a node that knows only locks. Sites keep such
    /// nodes from its record, so they can never decide it.
    pub const SERIES: Self = Self { began: WallTime(0), transaction: 0, number: u32::MAX };

    pub fn record_key(self) -> Key {
        // No keyspace's prefix starts with a byte that UTF-8 lacks.
        let name = [&[0xff][..], &self.transaction.to_be_bytes(), &self.number.to_be_bytes()];
        Key::new(RECORD_DATABASE, name.concat().into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Step {
    Peek {
        with_data: bool,
    },
    /// Takes the key, if it is at `expected`, or changes what the attempt's own intent proposes.
    Lock {
        attempt: Attempt,
        expected: Option<Revision>,
        effect: Effect,
    },
    Resolve {
        attempt: Attempt,
        commit: bool,
    },
    /// On the attempt's record. The first decision stands.
    Decide {
        attempt: Attempt,
        commit: bool,
    },
    ReadDecision,
    ForgetDecision,
    /// Replaces the value whole, if the key is at `expected`. An intent stops it as it does commands.
    Put {
        expected: Option<Revision>,
        value: Option<Value>,
    },
    /// Goes to that group, wherever the key is at home.
    Move(GroupId, Move),
    Series(SeriesStep),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StepReply {
    Holds(Option<Value>, Revision),
    LockedBy(Attempt),
    Changed,
    Done,
    /// Whether the attempt committed; `None` while that is open.
    Decision(Option<bool>),
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Lock {
    attempt: Attempt,
    old: Option<Value>,
    old_revision: Revision,
    effect: Effect,
}

impl Lock {
    pub(super) fn for_series() -> Self {
        let old_revision = Revision::default();
        Self { attempt: Attempt::SERIES, old: None, old_revision, effect: Effect::Keep }
    }
}

pub(super) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("steps always serialise").into()
}

impl From<Step> for Command {
    fn from(step: Step) -> Self {
        let (writes, needs_data) = match &step {
            Step::Series(step) => (step.writes(), step.needs_data()),
            Step::Peek { with_data } => (false, *with_data),
            Step::Move(_, Move::Probe) => (false, false),
            Step::ReadDecision | Step::Move(_, Move::Unpack) => (false, true),
            Step::Put { .. } | Step::Move(_, Move::Seed(..)) => (true, false),
            _ => (true, true),
        };
        Self { writes, needs_data, args: Vec::new(), step: Some(Box::new(step)) }
    }
}

impl Step {
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Lock { effect: Effect::Put(value), .. }
            | Self::Put { value: Some(value), .. }
            | Self::Move(_, Move::Seed(Some(value), _)) => value.data.len(),
            Self::Series(step) => step.size(),
            _ => 0,
        }
    }

    pub(super) fn apply(&self, found: Found) -> Applied {
        let is_locked = found.value.is_some_and(Value::is_intent);
        let intent = found.value.filter(|_| is_locked);
        let intent: Option<Lock> = intent.and_then(|value| postcard::from_bytes(&value.data).ok());
        let decision = found.value.map(|value| value.data[..] == [1]);
        let place = |intent: Lock| {
            Effect::Put(Value { kind: INTENT_KIND, expires_at: None, data: encode(&intent) })
        };

        let (effect, reply) = match (self.clone(), intent) {
            (Self::Peek { with_data: false }, _) if is_locked => (Effect::Keep, StepReply::Changed),
            (Self::Peek { with_data }, None) => {
                let value = found.value.filter(|_| with_data).cloned();
                (Effect::Keep, StepReply::Holds(value, found.revision))
            }
            (Self::Lock { attempt, effect, .. }, Some(own)) if own.attempt == attempt => {
                (place(Lock { effect, ..own }), StepReply::Done)
            }
            (Self::Peek { .. } | Self::Lock { .. }, Some(other)) => {
                (Effect::Keep, StepReply::LockedBy(other.attempt))
            }
            (Self::Lock { expected, .. }, None)
                if expected.is_some_and(|it| it != found.revision) =>
            {
                (Effect::Keep, StepReply::Changed)
            }
            (Self::Lock { attempt, expected, effect }, None) => {
                let (old, old_revision) = (found.value.cloned(), found.revision);
                let reply = if expected.is_some() {
                    StepReply::Done
                } else {
                    StepReply::Holds(old.clone(), old_revision)
                };
                (place(Lock { attempt, old, old_revision, effect }), reply)
            }
            (Self::Resolve { attempt, commit }, Some(own)) if own.attempt == attempt => match own
                .effect
            {
                effect @ (Effect::Put(_) | Effect::Delete) if commit => (effect, StepReply::Done),
                _ => (Effect::Restore(own.old, own.old_revision), StepReply::Done),
            },
            (Self::Resolve { .. }, _) => (Effect::Keep, StepReply::Done),
            (Self::Decide { attempt, commit }, _) if decision.is_none() => {
                let commit = commit && found.now < attempt.began.plus(COMMIT_WITHIN);
                let expires_at =
                    (!commit).then(|| found.now.max(attempt.began).plus(ABORT_KEPT_FOR));
                let record =
                    Value { kind: DECISION_KIND, expires_at, data: vec![commit.into()].into() };
                (Effect::Put(record), StepReply::Decision(Some(commit)))
            }
            (Self::Decide { .. } | Self::ReadDecision, _) => {
                (Effect::Keep, StepReply::Decision(decision))
            }
            (Self::ForgetDecision, _) => (Effect::Delete, StepReply::Done),
            (Self::Put { expected, .. }, _) if expected.is_some_and(|it| it != found.revision) => {
                (Effect::Keep, StepReply::Changed)
            }
            (Self::Put { value, .. }, _) => {
                (value.map_or(Effect::Delete, Effect::Put), StepReply::Done)
            }
            // It needs the key's history, which `Command::apply` gives it.
            (Self::Series(_), _) => (Effect::Keep, StepReply::Changed),
            (Self::Move(_, step), _) => {
                let (effect, reply) = step.apply(found);
                return Applied { effect, reply, spent: Duration::ZERO };
            }
        };
        Applied { effect, reply: encode(&reply), spent: Duration::ZERO }
    }
}
