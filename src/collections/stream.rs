//! A stream: its messages in the order of their ids, the newest in a short buffer in the root.
//!
//! A position counts the messages from the oldest, so a range of ids is a range of positions.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::context::{PageContext, PageResult, gather};
use super::encoding::{decode_whole, encode_whole};
use super::entry::{End, Entry, Extent};
use super::row::TreeRow;
use super::tree::Tree;
use crate::protocol::command::value::encode;
use crate::protocol::pages::view::PageError;

/// Its shape is part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StreamId {
    pub milliseconds: u64,
    pub sequence: u64,
}

impl StreamId {
    pub const MIN: Self = Self::of_number(0);
    pub const MAX: Self = Self::of_number(u128::MAX);

    const fn of_number(number: u128) -> Self {
        Self { milliseconds: (number >> 64) as u64, sequence: number as u64 }
    }

    fn number(self) -> u128 {
        u128::from(self.milliseconds) << 64 | u128::from(self.sequence)
    }

    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of_number)
    }

    pub fn to_key(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    pub fn of_key(key: [u8; 16]) -> Self {
        Self::of_number(u128::from_be_bytes(key))
    }

    pub(super) fn ending(key: &[u8]) -> PageResult<Self> {
        key.last_chunk().copied().map(Self::of_key).ok_or(PageError::Unreadable)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.milliseconds, self.sequence)
    }
}

/// What Redis calls a stream's entry.
#[derive(Clone, Debug, PartialEq)]
pub struct StreamMessage {
    pub id: StreamId,
    /// Names and values in turn.
    pub fields: Vec<Bytes>,
}

impl StreamMessage {
    fn of(entry: &Entry, context: &PageContext) -> PageResult<Self> {
        let fields = || decode_whole(&entry.value).ok_or(PageError::Unreadable);
        // An empty field takes far more in memory than in its page.
        context.pages.charge(fields()?.count() * size_of::<Bytes>())?;
        Ok(Self { id: StreamId::ending(&entry.key)?, fields: fields()?.collect() })
    }
}

/// Its shape is part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StreamHeader {
    /// The highest that has been added, whether or not it is still there.
    pub last_id: StreamId,
    /// Trimming does not count.
    pub max_deleted_id: StreamId,
    pub messages_added: u64,
    /// Groups and consumers are numbered, so that a delivery need not repeat their names.
    pub(super) last_number: u64,
}

impl StreamHeader {
    /// However small the pages are, it stays in the root.
    pub(super) fn tree(&self) -> Tree {
        Tree::of_one(Entry::unkeyed(encode(self)))
    }
}

#[derive(Clone)]
pub struct Stream {
    pub header: StreamHeader,
    /// The older messages, and the buffer, which may outgrow a leaf until the stream is stored.
    parts: TreeRow<2>,
    /// See [`super::stream_groups`].
    pub(super) groups: Tree,
    pub(super) context: PageContext,
}

pub(super) fn decode<T: DeserializeOwned>(value: &[u8]) -> PageResult<T> {
    postcard::from_bytes(value).map_err(|_| PageError::Unreadable)
}

impl Stream {
    pub fn new(context: PageContext) -> Self {
        Self {
            header: <_>::default(),
            parts: TreeRow { trees: <_>::default() },
            groups: Tree::default(),
            context,
        }
    }

    pub(super) fn of_trees(
        [header, older, buffer, groups]: [Tree; 4],
        context: PageContext,
    ) -> PageResult<Self> {
        let header = decode(&header.get(0, &context)?.value)?;
        Ok(Self { header, parts: TreeRow { trees: [older, buffer] }, groups, context })
    }

    pub(super) fn trees(&mut self) -> PageResult<[Tree; 4]> {
        let [older, buffer] = &mut self.parts.trees;
        if buffer.extent().weight > self.context.shape.leaf_weight {
            for entry in std::mem::take(buffer).range(0..usize::MAX, &self.context)? {
                older.put(entry, &self.context)?;
            }
        }
        Ok([self.header.tree(), older.clone(), buffer.clone(), self.groups.clone()])
    }

    /// Empties a stream that has never been stored of its messages' entries and of its groups', for
    /// a [`super::bulk::BulkBuilder`].
    pub fn take_entries(&mut self) -> [Vec<Entry>; 2] {
        [&mut self.parts.trees[1], &mut self.groups].map(|tree| {
            let entries = std::mem::take(tree).range(0..usize::MAX, &self.context);
            entries.expect("it has no pages to lack")
        })
    }

    /// Its weight is never zero, since a stream without messages still exists.
    pub fn extent(&self) -> Extent {
        self.parts.extent() + Extent { entries: 0, weight: 1 }
    }

    pub fn len(&self) -> usize {
        self.parts.entries()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of messages with lower ids.
    pub fn position_of(&self, id: StreamId) -> PageResult<usize> {
        let [older, buffer] = &self.parts.trees;
        if id == StreamId::MIN {
            return Ok(0);
        }
        // A reader that keeps up thus needs no page.
        let in_buffer = buffer.seek(&id.to_key(), &self.context)?;
        if id > self.header.last_id || in_buffer.position > 0 || in_buffer.value.is_some() {
            return Ok(older.entries() + in_buffer.position);
        }
        Ok(older.seek(&id.to_key(), &self.context)?.position)
    }

    /// The number of messages with that id or a lower one.
    pub fn position_after(&self, id: StreamId) -> PageResult<usize> {
        id.next().map_or(Ok(self.len()), |next| self.position_of(next))
    }

    /// Both ids are included.
    pub fn positions(&self, first: StreamId, last: StreamId) -> PageResult<Range<usize>> {
        let ends = gather([self.position_of(first), self.position_after(last)])?;
        Ok(ends[0]..ends[1].max(ends[0]))
    }

    pub fn extent_of(&self, range: Range<usize>) -> PageResult<Extent> {
        self.parts.extent_of(range, &self.context)
    }

    fn entries(&self, range: Range<usize>) -> PageResult<impl Iterator<Item = Entry>> {
        let [older, _] = &self.parts.trees;
        if !range.is_empty() && range.end < older.entries() {
            older.read_ahead(range.end - 1, End::Back, &self.context);
        }
        let mut entries = Vec::new();
        self.parts.read(range, &self.context, &mut |some| entries.extend_from_slice(some))?;
        Ok(entries.into_iter())
    }

    pub fn range(&self, range: Range<usize>) -> PageResult<Vec<StreamMessage>> {
        self.entries(range)?.map(|entry| StreamMessage::of(&entry, &self.context)).collect()
    }

    pub fn ids(&self, range: Range<usize>) -> PageResult<Vec<StreamId>> {
        self.entries(range)?.map(|entry| StreamId::ending(&entry.key)).collect()
    }

    /// The id of the oldest or the newest message.
    pub fn id_at(&self, end: End) -> PageResult<Option<StreamId>> {
        let position = if end == End::Front { 0 } else { self.len().saturating_sub(1) };
        Ok(self.ids(position..position + 1)?.pop())
    }

    pub fn get(&self, id: StreamId) -> PageResult<Option<StreamMessage>> {
        Ok(self.range(self.positions(id, id)?)?.pop())
    }

    /// The id must be higher than the header's last.
    pub fn append(&mut self, id: StreamId, fields: &[Bytes]) -> PageResult<()> {
        self.header.last_id = id;
        self.header.messages_added = self.header.messages_added.saturating_add(1);
        let entry = Entry { key: id.to_key().to_vec().into(), value: encode_whole(fields) };
        self.parts.trees[1].put(entry, &self.context)
    }

    pub fn remove(&mut self, range: Range<usize>) -> PageResult<()> {
        self.parts.remove(range, &self.context)
    }

    /// Returns whether the message was there.
    pub fn delete(&mut self, id: StreamId) -> PageResult<bool> {
        let positions = self.positions(id, id)?;
        if !positions.is_empty() {
            self.header.max_deleted_id = self.header.max_deleted_id.max(id);
        }
        self.remove(positions.clone()).map(|()| !positions.is_empty())
    }
}
