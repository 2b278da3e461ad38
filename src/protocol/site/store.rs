//! What the protocol asks of a disk. [`crate::storage::store::DiskStore`] is the real one.
//!
//! Invariant: after a crash the store holds some prefix of its changes, which includes all that it
//! has reported durable.

use serde::{Deserialize, Serialize};

use super::standing::{RebuildFences, Standing};
use crate::protocol::ids::{Cursor, Key, Uid, WallTime};
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::split::PageSplit;
use crate::protocol::paxos::ballot::ValueId;
use crate::protocol::paxos::purpose::Purpose;
use crate::protocol::paxos::record::{Header, Record, Split};

/// Changes are numbered from 1 in the order of writing, and become durable in that order. Reads
/// see them at once. The driver reports their durability through [`crate::protocol::site::Site::synced`].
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

    /// The page's split as it is stored, sound or not. `None` if there is none; an error may pass.
    fn page(&self, key: &Key, id: PageId) -> Result<Option<PageSplit>, StoreError>;

    /// `None` if the site does not have the page.
    fn page_links(&self, key: &Key, id: PageId) -> Result<Option<Vec<PageId>>, StoreError>;

    /// Up to `limit` of the key's pages, in the order of their ids.
    fn pages(
        &self,
        key: &Key,
        after: Option<PageId>,
        limit: usize,
    ) -> Result<Vec<StampedPage>, StoreError>;

    /// Whether there is room for a write of this size.
    fn has_room(&self, purpose: Purpose, bytes: usize) -> bool;

    /// Applies the change whole or not at all.
    fn write(&mut self, change: StoreChange);
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(clippy::large_enum_variant, reason = "nearly every change is of the large kind")]
pub enum StoreChange {
    Meta(Meta),
    /// Replaces `old` by `new`, and drops the splits that only `old` refers to.
    Record {
        key: Key,
        old: Record,
        new: Record,
        split: Option<(ValueId, Split)>,
        pages: Option<NewPages>,
    },
    AddPages(Key, NewPages),
    DropPages(Key, Vec<PageId>),
}

/// Each replaces any split of the same page that the key has.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NewPages {
    pub splits: Vec<PageSplit>,
    /// Says in which run of the site they were stored, and in what order.
    pub stamp: Uid,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StampedPage {
    pub id: PageId,
    pub stamp: Uid,
}

/// What a site keeps apart from its keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Meta {
    pub standing: Standing,
    /// Later than every ballot that the site has promised.
    pub ceiling: WallTime,
    pub erased_through: WallTime,
    pub rebuild_fences: RebuildFences,
}

impl Meta {
    pub fn new(standing: Standing) -> Self {
        Self {
            standing,
            ceiling: WallTime(0),
            erased_through: WallTime(0),
            rebuild_fences: RebuildFences::new(),
        }
    }
}

pub type StoreResult<T = ()> = Result<T, StoreError>;
