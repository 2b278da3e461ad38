//! The names and numbers by which the protocol tells things apart and orders them.
//!
//! Invariant: a [`Uid`] is never used twice, since each run of a node draws a new [`Incarnation`]
//! and counts up from there. Clocks only break ties; no id relies on one to be unique.

use std::hash::Hasher;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use crate::plan::{Epoch, SiteId};

/// Where records and receipts live, out of every client's reach.
pub const RECORD_DATABASE: u16 = u16::MAX;

/// Microseconds since 1970 on some node's clock, which may be wrong.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct WallTime(pub u64);

/// One run of one node, drawn at random when it starts.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Incarnation(pub u64);

/// Unique across the deployment, and increasing within one incarnation.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Uid {
    pub origin: Incarnation,
    pub serial: u64,
}

/// Changes whenever a key's value does, unlike its version, which also records other things.
/// A key that holds nothing, not even a tombstone, has the default.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Revision(pub Uid);

impl WallTime {
    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros() as u64))
    }

    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_micros() as u64))
    }
}

impl Uid {
    /// Looks random, and is the same on every node.
    pub fn scrambled(self) -> u64 {
        xxh3_64([self.origin.0, self.serial].map(u64::to_le_bytes).as_flattened())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Peer {
    Site(SiteId),
    FrontEnd(Incarnation),
}

/// Keys sort by hash, so that a range of hashes is an even share of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(from = "(u16, Bytes)")]
pub struct Key {
    hash: u64,
    database: u16,
    name: Bytes,
}

impl Key {
    pub fn new(database: u16, name: Bytes) -> Self {
        Self { hash: xxh3_64(&name), database, name }
    }

    /// A copy to keep for long, which does not hold on to the buffer that the name was read into.
    pub fn detached(&self) -> Self {
        Self { name: Bytes::copy_from_slice(&self.name), ..*self }
    }

    pub fn hash(&self) -> u64 {
        self.hash
    }

    /// Nearly always tells it from any other key, also from its namesakes in other databases.
    pub fn fingerprint(&self) -> u64 {
        self.hash.wrapping_add(self.database.into())
    }

    pub fn database(&self) -> u16 {
        self.database
    }

    pub fn name(&self) -> &Bytes {
        &self.name
    }
}

impl From<(u16, Bytes)> for Key {
    fn from((database, name): (u16, Bytes)) -> Self {
        Self::new(database, name)
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.database, &self.name).serialize(serializer)
    }
}

impl std::hash::Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.fingerprint());
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SiteSet(u64);

impl SiteSet {
    /// Returns whether the site is new to the set.
    pub fn insert(&mut self, site: SiteId) -> bool {
        let new = !self.contains(site);
        self.0 |= 1 << site.0;
        new
    }

    pub fn remove(&mut self, site: SiteId) {
        self.0 &= !(1 << site.0);
    }

    pub fn extend(&mut self, others: Self) {
        self.0 |= others.0;
    }

    pub fn contains(self, site: SiteId) -> bool {
        self.0 >> site.0 & 1 == 1
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl FromIterator<SiteId> for SiteSet {
    fn from_iter<I: IntoIterator<Item = SiteId>>(sites: I) -> Self {
        Self(sites.into_iter().fold(0, |bits, site| bits | 1 << site.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId {
    pub epoch: Epoch,
    pub shard: u8,
    /// Tells apart the groups that nodes with different configs take for the first.
    pub fingerprint: u64,
}

impl GroupId {
    /// Stands in where nothing will be asked of the group.
    pub const UNKNOWN: Self = Self { epoch: Epoch::FIRST, shard: 0, fingerprint: 0 };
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
