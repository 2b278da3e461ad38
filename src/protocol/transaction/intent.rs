//! What a series leaves in the store: an intent on each of its keys, and its record.
//!
//! These shapes are part of the stored format.
//!
//! Invariant: an intent's old state is a committed one, so either outcome can be applied without
//! another read.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::lock::Lock;
use crate::plan::region::Region;
use crate::protocol::command::value::{INTENT_KIND, Value, encode};
use crate::protocol::ids::{Key, RECORD_DATABASE, Revision, WallTime};

const RECORD_KIND: u8 = 251;

/// A site in its role as a coordinator. Of two that meet, the one with the lower id gives way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeaderId(u64);

impl LeaderId {
    pub fn of(site: &Region) -> Self {
        Self(xxh3_64(site.slug().as_bytes()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SeriesId {
    /// Drawn at random.
    pub number: u64,
    pub began: WallTime,
    /// `None` if a sidecar coordinates it.
    pub leader: Option<LeaderId>,
}

impl SeriesId {
    pub fn record_key(self) -> Key {
        internal_key(b's', self.number)
    }
}

/// No keyspace's prefix starts with a byte that UTF-8 lacks, so these keys have the default layout.
pub(super) fn internal_key(tag: u8, number: u64) -> Key {
    Key::new(RECORD_DATABASE, [&[0xff, tag][..], &number.to_be_bytes()].concat().into())
}

/// A key as programs see it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyState {
    pub value: Option<Value>,
    pub revision: Revision,
}

/// What is known of the outcome of a series' rounds, which count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Decision {
    pub series: u64,
    /// This round and all before it have committed.
    pub committed: u32,
    /// No later round ever will.
    pub is_closed: bool,
}

/// Stands in for a key's value until its round's outcome is known. It never expires.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    pub series: SeriesId,
    pub round: u32,
    /// Always a committed state, since a round follows only one that has committed.
    pub old: KeyState,
    /// `None` if the round only holds the key still.
    pub new: Option<KeyState>,
}

impl Intent {
    /// `None` for any other value, a [`Lock`] among them.
    pub fn of(value: &Value) -> Option<Self> {
        let data = Some(&value.data).filter(|_| value.is_intent())?;
        let (lock, rest) = postcard::take_from_bytes::<Lock>(data).ok()?;
        postcard::from_bytes(rest).ok().filter(|_| lock == Lock::for_series())
    }

    /// It opens with a lock that can never be decided, so that an older node leaves it alone.
    pub fn to_value(&self) -> Value {
        Value { kind: INTENT_KIND, expires_at: None, data: encode(&(Lock::for_series(), self)) }
    }

    /// What the key holds, if the decision covers this intent.
    pub fn outcome(self, decision: Decision) -> Option<KeyState> {
        if decision.series != self.series.number {
            None
        } else if self.round <= decision.committed {
            Some(self.new.unwrap_or(self.old))
        } else {
            decision.is_closed.then_some(self.old)
        }
    }
}

/// The one key that says how far a series has come.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SeriesRecord {
    pub committed: u32,
    pub is_closed: bool,
    /// Round `committed + 1` has committed too if each of these keys has its intent.
    pub next_keys: Vec<Key>,
    /// The time that those intents carry.
    pub next_time: WallTime,
    /// The other keys on which the series may have an intent.
    pub held_keys: Vec<Key>,
}

impl SeriesRecord {
    pub fn of(value: &Value) -> Option<Self> {
        postcard::from_bytes(&value.data).ok().filter(|_| value.kind == RECORD_KIND)
    }

    pub fn to_value(&self) -> Value {
        let data: Bytes = encode(self);
        Value { kind: RECORD_KIND, expires_at: None, data }
    }
}
