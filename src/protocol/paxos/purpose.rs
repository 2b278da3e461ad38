//! What a write is for, which decides whether a site with a nearly full disk takes it.
//!
//! A site has only a split, and cannot tell an intent that deletes from one that stores. So the
//! proposer tells it.

use serde::{Deserialize, Serialize};

use crate::protocol::command::value::{Effect, LOWEST_PROTOCOL_KIND, Value};
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::transaction::intent::Intent;
use crate::protocol::transaction::lock::Lock;

/// Each may use more of the disk than the one before. This is part of the wire format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Purpose {
    NewData,
    /// A value that may have been chosen. Its key can be neither read nor deleted until it is.
    WriteBack,
    /// A deletion, or a step that a deletion or a read may have to wait for.
    Removal,
}

impl Purpose {
    /// That of replacing a key's value.
    pub(super) fn of_change(old: Option<&Value>, new: Option<&Value>) -> Self {
        // An intent holds both of its outcomes, so either is smaller.
        let resolves = old.is_some_and(Value::is_intent) && !new.is_some_and(Value::is_intent);
        let adds_data = !resolves && new.is_some_and(brings_data) && old != new;
        if adds_data || removed(Rule::FullDisksTakeRemovals) {
            Self::NewData
        } else {
            Self::Removal
        }
    }
}

/// Whether it is a client's value, or would leave a new one if its transaction commits.
fn brings_data(value: &Value) -> bool {
    let is_clients = |value: &Value| value.kind < LOWEST_PROTOCOL_KIND;
    if !value.is_intent() {
        return is_clients(value);
    }
    match Intent::of(value) {
        Some(intent) => intent.new.and_then(|new| new.value).as_ref().is_some_and(is_clients),
        None => postcard::from_bytes::<Lock>(&value.data)
            .is_ok_and(|lock| matches!(lock.effect, Effect::Put(_))),
    }
}
