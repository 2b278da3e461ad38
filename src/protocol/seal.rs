//! The steps that move one key between groups. `crate::mover` puts them together.
//!
//! A seal is a value of a reserved kind that holds the key's last value in its old group. It is
//! final, and answers every other command with [`MOVED`].

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::sabotage::{Rule, removed};
use super::step::encode;
use super::{Effect, Found, Header, Revision, StepReply, Value};

pub const SEAL_KIND: u8 = 253;

pub const CATALOG_KIND: u8 = 252;
/// No other reply starts with this byte.
pub(super) const MOVED: Bytes = Bytes::from_static(b"\xffmoved");
/// More would be stored a second time, as the reply.
const REPLY_DATA_BYTES: usize = 384;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Move {
    /// In the new group: `Done` if the key has arrived.
    Probe,
    /// In the old group: `Holds` if the value is small, and else `Done`.
    Seal,
    /// In the old group: what the seal `Holds`.
    Unpack,
    /// In the new group. Only the first has any effect.
    Seed(Option<Value>, Revision),
}

impl Value {
    pub fn is_seal(&self) -> bool {
        self.kind == SEAL_KIND
    }

    pub(super) fn seal(value: Option<&Value>, revision: Revision) -> Self {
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
    pub(super) fn adds_data(&self) -> bool {
        self.value.as_ref().is_some_and(|value| ![SEAL_KIND, CATALOG_KIND].contains(&value.kind))
    }
}

impl Move {
    pub(super) fn apply(&self, found: Found) -> (Effect, Bytes) {
        let (seal, done) = (found.value.filter(|value| value.is_seal()), encode(&StepReply::Done));
        match (self, seal) {
            (Self::Probe, _) if found.has_history => (Effect::Keep, done),
            (Self::Seal, _) => {
                let sealed =
                    seal.cloned().unwrap_or_else(|| Value::seal(found.value, found.revision));
                let reply =
                    if sealed.data.len() <= REPLY_DATA_BYTES { sealed.data.clone() } else { done };
                let is_needed =
                    seal.is_none() && (found.value.is_some() || !removed(Rule::SealMissingKeys));
                (if is_needed { Effect::Put(sealed) } else { Effect::Keep }, reply)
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
