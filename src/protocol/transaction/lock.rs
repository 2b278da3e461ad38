//! The locks by which transactions go while a node of wire version 2 is connected.
//!
//! A lock is a value of a reserved kind that holds the key's old value and its proposed new one.
//!
//! Invariant: ordinary commands do not run on a locked key, and the first decision on an attempt's
//! record stands.

use serde::{Deserialize, Serialize};

use crate::protocol::command::value::{Effect, Value};
use crate::protocol::ids::{Key, RECORD_DATABASE, Revision, WallTime};

/// One attempt at a transaction. The older of two wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockAttempt {
    /// When the first attempt began.
    pub began: WallTime,
    pub transaction: u64,
    pub number: u32,
}

impl LockAttempt {
    /// Holds every intent of a series, in the eyes of a node that knows only locks. Sites keep such
    /// nodes from its record, so they can never decide it.
    pub const SERIES: Self = Self { began: WallTime(0), transaction: 0, number: u32::MAX };

    pub fn record_key(self) -> Key {
        // No keyspace's prefix starts with a byte that UTF-8 lacks.
        let name = [&[0xff][..], &self.transaction.to_be_bytes(), &self.number.to_be_bytes()];
        Key::new(RECORD_DATABASE, name.concat().into())
    }
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Lock {
    pub(crate) attempt: LockAttempt,
    pub(crate) old: Option<Value>,
    pub(crate) old_revision: Revision,
    pub(crate) effect: Effect,
}

impl Lock {
    pub(super) fn for_series() -> Self {
        let old_revision = Revision::default();
        Self { attempt: LockAttempt::SERIES, old: None, old_revision, effect: Effect::Keep }
    }
}
