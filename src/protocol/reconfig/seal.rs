//! The steps that move one key between groups. [`super::key_move`] puts them together.
//!
//! A seal is a value of a reserved kind that holds the key's last value in its old group.
//!
//! Invariant: a seal is final, and answers every other command with "moved". The new group takes
//! only the first copy, so a late mover cannot undo a later write.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::protocol::command::step_reply::StepReply;
use crate::protocol::command::value::{
    CATALOG_KIND, CurrentValue, Effect, SEAL_KIND, Value, encode,
};
use crate::protocol::ids::Revision;
use crate::protocol::pages::links::paged_bytes;
use crate::protocol::paxos::record::Header;
use crate::protocol::sabotage::{Rule, removed};

/// More would be stored a second time, as the reply.
const REPLY_DATA_BYTES: usize = 384;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Move {
    /// In the new group: `Done` if the key has arrived.
    Probe,
    /// In the old group: `Holds` if the value is small, and else `Done`. A value with pages is left
    /// as it is, so that they can be copied first.
    Seal,
    /// In the old group: what the seal `Holds`.
    Unpack,
    /// In the new group. Only the first has any effect.
    Seed(Option<Value>, Revision),
    /// In the old group: seals any value.
    SealPaged,
}

impl Value {
    pub fn is_seal(&self) -> bool {
        self.kind == SEAL_KIND
    }

    pub(crate) fn seal(value: Option<&Value>, revision: Revision) -> Self {
        Self {
            kind: SEAL_KIND,
            expires_at: None,
            data: encode(&StepReply::Holds(value.cloned(), revision)),
        }
    }
}

impl Header {
    pub fn is_seal(&self) -> bool {
        self.value.as_ref().is_some_and(|value| value.kind == SEAL_KIND)
    }

    /// Whether a nearly full disk should refuse it. Deleting and moving away are how room is made.
    pub(crate) fn adds_data(&self) -> bool {
        self.value.as_ref().is_some_and(|value| ![SEAL_KIND, CATALOG_KIND].contains(&value.kind))
    }
}

impl Move {
    pub(crate) fn apply(&self, found: CurrentValue) -> (Effect, Bytes) {
        let seal = found.value.filter(|value| value.is_seal());
        let done = encode(&StepReply::Done);
        let page_bytes = paged_bytes(found.value);
        match (self, seal) {
            (Self::Probe, _) if found.has_history => (Effect::Keep, done),
            (Self::Seal, _) if let Some(bytes) = page_bytes => {
                (Effect::Keep, encode(&StepReply::HasPages(bytes)))
            }
            (Self::Seal | Self::SealPaged, _) => {
                let sealed =
                    seal.cloned().unwrap_or_else(|| Value::seal(found.value, found.revision));
                let reply =
                    if sealed.data.len() <= REPLY_DATA_BYTES { sealed.data.clone() } else { done };
                let is_needed =
                    seal.is_none() && (found.value.is_some() || !removed(Rule::SealMissingKeys));
                (if is_needed { Effect::Put(sealed) } else { Effect::Keep }, reply)
            }
            (Self::Unpack, Some(seal))
                if page_bytes.is_some()
                    && let Ok(StepReply::Holds(Some(value), revision)) =
                        postcard::from_bytes(&seal.data) =>
            {
                (Effect::Keep, encode(&StepReply::HoldsPaged(value, revision, found.group)))
            }
            (Self::Unpack, Some(seal)) => (Effect::Keep, seal.data.clone()),
            (Self::Probe | Self::Unpack, _) => (Effect::Keep, encode(&StepReply::Changed)),
            (Self::Seed(..), _)
                if seal.is_some() || found.has_history && !removed(Rule::SeedOnlyOnce) =>
            {
                (Effect::Keep, done)
            }
            (Self::Seed(value, revision), _) => (Effect::Restore(value.clone(), *revision), done),
        }
    }
}
