//! What a site keeps for a key: the latest version that it knows to be chosen, and at most one
//! proposal after that. These shapes are part of the stored format.
//!
//! Invariant: a site keeps its split of a version until it knows a later one to be chosen, so a
//! failed write never costs the old value. Paper: section 3.4.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ballot::{Ballot, ValueId, Version};
use crate::protocol::ids::{Revision, Uid, WallTime};
use crate::protocol::pages::page::PageId;

/// The part of a version that every site holds whole. Clones share it, which also keeps messages small.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Header(Arc<HeaderFields>);

impl From<HeaderFields> for Header {
    fn from(fields: HeaderFields) -> Self {
        Self(Arc::new(fields))
    }
}

impl Deref for Header {
    type Target = HeaderFields;

    fn deref(&self) -> &HeaderFields {
        &self.0
    }
}

/// Copies the fields first if they are shared.
impl DerefMut for Header {
    fn deref_mut(&mut self) -> &mut HeaderFields {
        Arc::make_mut(&mut self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HeaderFields {
    pub id: ValueId,
    pub version: Version,
    pub revision: Revision,
    pub written_at: WallTime,
    /// `None` is a tombstone.
    pub value: Option<ValueInfo>,
    pub body: Body,
    /// The latest batch of each front-end that wrote recently.
    pub recent: Vec<Receipt>,
    /// The highest stamp that has left `recent`.
    pub watermark: WallTime,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ValueInfo {
    pub kind: u8,
    pub length: u32,
    pub expires_at: Option<WallTime>,
}

/// The value's bytes, followed by any replies too large for the header.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Body {
    Inline(Bytes),
    Coded {
        length: u32,
        checksum: u64,
    },
    /// Coded too, however short it is.
    Paged {
        length: u32,
        checksum: u64,
        paging: Box<Paging>,
    },
}

/// What a version has to do with pages.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Paging {
    /// The page that links to all that the version needs. Its payload lists those that are new.
    pub manifest: Option<PageId>,
    pub staging: Option<Staging>,
    /// Pages have been staged, but nothing else has ever been written to the key in this group.
    pub lacks_history: bool,
}

/// Pages that are kept for a value which has yet to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Staging {
    pub page: PageId,
    pub expires_at: WallTime,
}

/// Proof that a batch was applied, with what it answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Receipt {
    pub batch: Uid,
    pub stamp: WallTime,
    pub replies: Replies,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Replies {
    Inline(Vec<Bytes>),
    InBody {
        offset: u32,
        length: u32,
    },
    /// Given up to bound the body.
    Dropped,
}

impl Header {
    pub fn inline_body(&self) -> Option<&Bytes> {
        match &self.body {
            Body::Inline(bytes) => Some(bytes),
            Body::Coded { .. } | Body::Paged { .. } => None,
        }
    }

    /// Zero for an inline body.
    pub fn coded_len(&self) -> usize {
        match self.body {
            Body::Inline(_) => 0,
            Body::Coded { length, .. } | Body::Paged { length, .. } => length as usize,
        }
    }

    pub fn paging(&self) -> Option<&Paging> {
        match &self.body {
            Body::Paged { paging, .. } => Some(paging),
            _ => None,
        }
    }

    pub fn manifest(&self) -> Option<PageId> {
        self.paging()?.manifest
    }

    pub fn staging(&self) -> Option<Staging> {
        self.paging()?.staging
    }

    /// False only if no command has ever written the key in this group.
    pub fn has_history(&self) -> bool {
        self.latest_stamp() > WallTime(0) && !self.paging().is_some_and(|it| it.lacks_history)
    }

    pub fn has_expired(&self, now: WallTime) -> bool {
        self.value.as_ref().and_then(|value| value.expires_at).is_some_and(|time| time <= now)
    }

    /// No batch that this version or an earlier one applied has a later stamp.
    pub fn latest_stamp(&self) -> WallTime {
        self.recent.iter().map(|receipt| receipt.stamp).fold(self.watermark, WallTime::max)
    }
}

/// A version at a site, with the ballot under which it was accepted or chosen.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Slot {
    pub ballot: Ballot,
    pub header: Header,
    /// Always true of an inline body.
    pub has_split: bool,
}

impl Slot {
    /// A version without its split.
    pub fn bare(ballot: Ballot, header: Header) -> Self {
        Self { ballot, has_split: header.inline_body().is_some(), header }
    }

    /// Whether this accepted proposal may still come after `chosen`. One from an earlier ballot
    /// cannot: the proposer of `chosen` would have found it.
    pub fn may_follow(&self, chosen: Option<&Slot>) -> bool {
        chosen.is_none_or(|chosen| {
            self.header.version > chosen.header.version && self.ballot >= chosen.ballot
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    /// The highest version that the site knows to be chosen.
    pub done: Option<Slot>,
    /// A proposal that it accepted for the version after that.
    pub open: Option<Slot>,
}

impl Record {
    pub fn is_empty(&self) -> bool {
        self.done.is_none() && self.open.is_none()
    }

    pub fn done_version(&self) -> Option<Version> {
        self.done.as_ref().map(|slot| slot.header.version)
    }

    pub fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.done.iter().chain(&self.open)
    }

    pub fn has_manifest(&self) -> bool {
        self.slots().any(|slot| slot.header.manifest().is_some())
    }

    /// The versions for which the site stores a split.
    pub fn stored_splits(&self) -> impl Iterator<Item = &Header> {
        let stored = self.slots().filter(|slot| slot.has_split && slot.header.coded_len() > 0);
        stored.map(|slot| &slot.header)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Split {
    pub checksum: u64,
    pub bytes: Bytes,
}

impl Split {
    pub fn new(value: ValueId, index: usize, bytes: Bytes) -> Self {
        Self { checksum: Self::checksum(value, index, &bytes), bytes }
    }

    /// Also fails for a sound split of another value or position.
    pub fn is_intact(&self, value: ValueId, index: usize) -> bool {
        self.checksum == Self::checksum(value, index, &self.bytes)
    }

    fn checksum(ValueId(id): ValueId, index: usize, bytes: &[u8]) -> u64 {
        xxh3_64_with_seed(bytes, id.scrambled() ^ index as u64)
    }
}
