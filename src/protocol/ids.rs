//! The names and numbers that the protocol orders things by.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::plan::SiteId;

macro_rules! ordered {
    ($($item:item)*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        $item
    )*};
}

ordered! {
    /// Microseconds since 1970 on some node's clock, which may be wrong.
    pub struct WallTime(pub u64);

    /// One run of one node, drawn at random when it starts.
    pub struct Incarnation(pub u64);

    /// Unique across the deployment, and increasing within one incarnation.
    pub struct Uid {
        pub origin: Incarnation,
        pub serial: u64,
    }

    /// The clock reading only helps a later proposer to win. The id makes the ballot unique.
    pub struct Ballot {
        pub time: WallTime,
        pub id: Uid,
    }

    /// Names one proposed version, under whichever ballots it is proposed.
    pub struct ValueId(pub Uid);

    /// Changes whenever a key's value does, unlike its version, which also records other things.
    /// A key that holds nothing, not even a tombstone, has the default.
    pub struct Revision(pub Uid);

    /// A position in a key's chain. A key that is created after its tombstone was erased is born
    /// later, and so outranks any copy of that tombstone that lingers.
    pub struct Version {
        pub born: WallTime,
        pub number: u64,
    }
}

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

impl Ballot {
    /// Above every ballot of an earlier time, and below every real one of this time.
    pub fn at(time: WallTime) -> Self {
        Self { time, id: Uid::default() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Peer {
    Site(SiteId),
    FrontEnd(Incarnation),
}

/// Keys sort by hash, so that a range of hashes is an even share of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "(u16, Bytes)", into = "(u16, Bytes)")]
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

impl From<Key> for (u16, Bytes) {
    fn from(key: Key) -> Self {
        (key.database, key.name)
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
