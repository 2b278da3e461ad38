//! Commands that the protocol itself gives meaning to: those of transactions, of a key's move, those on
//! pages, and the whole-value reads and writes of `WATCH`, backups and restores.
//!
//! Invariant: a step is an ordinary one-key command, so it is linearizable and takes effect at most
//! once. Everything that spans keys is built on that.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::reply::Applied;
use super::step_reply::StepReply;
use super::value::{CurrentValue, Effect, INTENT_KIND, Value, encode};
use crate::protocol::ids::{GroupId, Revision};
use crate::protocol::pages::steps::{PageStep, fetch, inspect};
use crate::protocol::reconfig::seal::Move;
use crate::protocol::transaction::lock::{Lock, LockAttempt};
use crate::protocol::transaction::steps::SeriesStep;

const DECISION_KIND: u8 = 254;
/// A commit must come within this time, and an abort is remembered for far longer.
const COMMIT_WITHIN: Duration = Duration::from_secs(300);
const ABORT_KEPT_FOR: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Step {
    Peek {
        with_data: bool,
    },
    /// Takes the key, if it is at `expected`, or changes what the attempt's own intent proposes.
    Lock {
        attempt: LockAttempt,
        expected: Option<Revision>,
        effect: Effect,
    },
    Resolve {
        attempt: LockAttempt,
        commit: bool,
    },
    /// On the attempt's record. The first decision stands.
    Decide {
        attempt: LockAttempt,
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
    /// Goes to that group, or else follows the key.
    Pages(Option<GroupId>, PageStep),
}

impl Step {
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Lock { effect: Effect::Put(value), .. }
            | Self::Put { value: Some(value), .. }
            | Self::Move(_, Move::Seed(Some(value), _)) => value.data.len(),
            Self::Series(step) => step.size(),
            _ => 0,
        }
    }

    pub(crate) fn apply(&self, found: CurrentValue) -> Applied {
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
                (Effect::Keep, StepReply::holds(value, found.revision, found.group))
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
                let old = found.value.cloned();
                let old_revision = found.revision;
                let reply = if expected.is_some() {
                    StepReply::Done
                } else {
                    StepReply::holds(old.clone(), old_revision, found.group)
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
            (Self::Pages(_, PageStep::Inspect { with_links }), _) => {
                (Effect::Keep, inspect(found, with_links))
            }
            (Self::Pages(_, PageStep::Fetch { ids, .. }), _) => (Effect::Keep, fetch(found, &ids)),
            // These need the key's history or an attachment, which `Command::apply` has.
            (Self::Series(_) | Self::Pages(_, PageStep::Stage(_)), _) => {
                (Effect::Keep, StepReply::Changed)
            }
            (Self::Move(_, step), _) => {
                let (effect, reply) = step.apply(found);
                return Applied::answer(effect, reply);
            }
        };
        Applied::answer(effect, encode(&reply))
    }
}
