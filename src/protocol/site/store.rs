//! What the protocol asks of a disk.

use serde::{Deserialize, Serialize};

use crate::protocol::{Header, Key, Lives, Record, Split, ValueId, WallTime};

/// Changes are numbered from 1 in the order of writing, and become durable in that order. Reads
/// see them at once. The driver reports their durability through [`super::Site::synced`].
pub trait Store {
    fn meta(&self) -> Meta;

    /// The empty record if there is none.
    fn record(&self, key: &Key) -> Result<Record, StoreError>;

    /// The split as it is stored, sound or not. `None` if it is lost; an error may pass.
    fn split(&self, key: &Key, header: &Header) -> Result<Option<Split>, StoreError>;

    /// Up to `limit` records in key order, from `from` to the end of the hash `last_hash`.
    fn scan(
        &self,
        from: &Cursor,
        last_hash: u64,
        limit: usize,
    ) -> Result<Vec<(Key, Record)>, StoreError>;

    /// Whether there is room for a value of this size. Zero asks about one that frees room.
    fn has_room(&self, bytes: usize) -> bool;

    /// Applies the change whole or not at all.
    fn write(&mut self, change: Change);
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(clippy::large_enum_variant, reason = "nearly every change is of the large kind")]
pub enum Change {
    Meta(Meta),
    /// Replaces `old` by `new`, and drops the splits that only `old` refers to.
    Record {
        key: Key,
        old: Record,
        new: Record,
        split: Option<(ValueId, Split)>,
    },
}

/// What a site keeps apart from its keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Meta {
    pub standing: Standing,
    /// Later than every ballot that the site has promised.
    pub ceiling: WallTime,
    pub erased_through: WallTime,
    pub lives: Lives,
}

impl Meta {
    pub fn new(standing: Standing) -> Self {
        Self { standing, ceiling: WallTime(0), erased_through: WallTime(0), lives: Lives::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Standing {
    Voting,
    /// It has an empty disk, and may have made promises that it no longer knows.
    Blank,
    Rebuilding,
}

/// A position among the keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cursor {
    /// Before the first key with this hash or a higher one.
    Hash(u64),
    After(Key),
}

impl Cursor {
    pub const START: Self = Self::Hash(0);

    pub fn hash(&self) -> u64 {
        match self {
            Self::Hash(hash) => *hash,
            Self::After(key) => key.hash(),
        }
    }

    pub fn precedes(&self, key: &Key) -> bool {
        match self {
            Self::Hash(hash) => *hash <= key.hash(),
            Self::After(last) => last < key,
        }
    }
}
