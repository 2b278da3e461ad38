//! How many keys a site holds. This shape is part of the wire format.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::command::value::SEAL_KIND;
use super::paxos::record::Record;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyCount {
    pub keys: i64,
    /// Those that have an expiry.
    pub expiring: i64,
    /// The sum of their expiry times, in microseconds.
    pub total_expiry: i128,
}

impl KeyCount {
    /// What one record counts for. A key that holds an intent counts as existing.
    pub fn of(record: &Record) -> Self {
        let value = record.done.as_ref().and_then(|done| done.header.value.as_ref());
        let value = value.filter(|value| value.kind != SEAL_KIND);
        let expiry = value.and_then(|value| value.expires_at);
        Self {
            keys: value.is_some().into(),
            expiring: expiry.is_some().into(),
            total_expiry: expiry.map_or(0, |time| time.0.into()),
        }
    }

    pub fn negated(self) -> Self {
        Self { keys: -self.keys, expiring: -self.expiring, total_expiry: -self.total_expiry }
    }
}

impl AddAssign for KeyCount {
    fn add_assign(&mut self, other: Self) {
        self.keys = self.keys.saturating_add(other.keys);
        self.expiring = self.expiring.saturating_add(other.expiring);
        self.total_expiry = self.total_expiry.saturating_add(other.total_expiry);
    }
}
