//! A transaction's steps on one key. `crate::transaction` puts them together.
//!
//! An intent is a value of a reserved kind that holds the key's old value and its proposed new one.
//! Only these steps see it: other commands wait until it is resolved.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Applied, Command, Effect, Found, GroupId, Move, Revision, Value, WallTime};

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
    /// Replaces the value whole, if the key is at `expected`. It waits for an intent as commands do.
    Put {
        expected: Option<Revision>,
        value: Option<Value>,
    },
    /// Goes to that group, wherever the key is at home.
    Move(GroupId, Move),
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

#[derive(Serialize, Deserialize)]
struct Intent {
    attempt: Attempt,
    old: Option<Value>,
    old_revision: Revision,
    effect: Effect,
}

pub(super) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("steps always serialise").into()
}

impl From<Step> for Command {
    fn from(step: Step) -> Self {
        Self {
            writes: !matches!(
                step,
                Step::Peek { .. } | Step::ReadDecision | Step::Move(_, Move::Probe | Move::Unpack)
            ),
            needs_data: !matches!(
                step,
                Step::Peek { with_data: false }
                    | Step::Put { .. }
                    | Step::Move(_, Move::Probe | Move::Seed(..))
            ),
            args: Vec::new(),
            step: Some(Box::new(step)),
        }
    }
}

impl Step {
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Lock { effect: Effect::Put(value), .. }
            | Self::Put { value: Some(value), .. }
            | Self::Move(_, Move::Seed(Some(value), _)) => value.data.len(),
            _ => 0,
        }
    }

    pub(super) fn apply(&self, found: Found) -> Applied {
        let is_locked = found.value.is_some_and(Value::is_intent);
        let intent = found.value.filter(|_| is_locked);
        let intent: Option<Intent> =
            intent.and_then(|value| postcard::from_bytes(&value.data).ok());
        let decision = found.value.map(|value| value.data[..] == [1]);
        let place = |intent: Intent| {
            Effect::Put(Value { kind: INTENT_KIND, expires_at: None, data: encode(&intent) })
        };

        let (effect, reply) = match (self.clone(), intent) {
            (Self::Peek { with_data: false }, _) if is_locked => (Effect::Keep, StepReply::Changed),
            (Self::Peek { with_data }, None) => {
                let value = found.value.filter(|_| with_data).cloned();
                (Effect::Keep, StepReply::Holds(value, found.revision))
            }
            (Self::Lock { attempt, effect, .. }, Some(own)) if own.attempt == attempt => {
                (place(Intent { effect, ..own }), StepReply::Done)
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
                (place(Intent { attempt, old, old_revision, effect }), reply)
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
            (Self::Move(_, step), _) => {
                let (effect, reply) = step.apply(found);
                return Applied { effect, reply, spent: Duration::ZERO };
            }
        };
        Applied { effect, reply: encode(&reply), spent: Duration::ZERO }
    }
}
