//! Opens a stored value of any kind, and stores it again whole or paged.

use bytes::Bytes;

use super::context::{PageContext, PageResult, PageShape};
use super::encoding::{NodeReader, NodeWriter, decode_whole, encode_whole};
use super::entry::{Entry, Extent};
use super::flat::Flat;
use super::list::List;
use super::map::Map;
use super::rope::Rope;
use super::sorted_set::SortedSet;
use super::stream::Stream;
use super::tree::Tree;
use crate::protocol::command::value::Value;
use crate::protocol::pages::page::Page;
use crate::protocol::pages::root::{Root, plain_kind};
use crate::protocol::pages::view::PageError;

/// Stored in each version's header, so the numbers never change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    String = 0,
    List = 1,
    Set = 2,
    SortedSet = 3,
    Hash = 4,
    Stream = 5,
}

impl Kind {
    /// From the kind of a value, paged or not.
    pub fn of(stored: u8) -> Option<Self> {
        let all = [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];
        all.into_iter().find(|kind| *kind as u8 == plain_kind(stored))
    }
}

#[derive(Clone)]
pub enum Collection {
    String(Rope),
    List(List),
    Set(Map),
    SortedSet(SortedSet),
    Hash(Map),
    Stream(Stream),
}

fn read_trees<const N: usize>(root: &Root) -> PageResult<[Tree; N]> {
    let mut reader = NodeReader::new(root.payload.clone(), &root.links);
    let trees: Option<Vec<Tree>> = (0..N).map(|_| Tree::read_top(&mut reader)).collect();
    trees
        .filter(|_| reader.is_at_end())
        .and_then(|it| it.try_into().ok())
        .ok_or(PageError::Unreadable)
}

/// The pages that have changed go to `sink`, each after those that it links to.
pub(super) fn write_trees(kind: Kind, trees: &[Tree], sink: &mut dyn FnMut(Page)) -> Value {
    let mut writer = NodeWriter::default();
    trees.iter().for_each(|tree| tree.write(&mut writer, sink));
    let bytes = trees.iter().map(|tree| tree.extent().weight as u64).sum();
    Root { links: writer.links, bytes, payload: writer.payload.into() }.to_value(kind as u8)
}

impl Collection {
    /// Without a value it is empty.
    pub fn open(kind: Kind, value: Option<&Value>, context: PageContext) -> PageResult<Self> {
        match value {
            Some(paged) if paged.is_paged() => {
                Self::open_paged(kind, &Root::of(paged).ok_or(PageError::Unreadable)?, context)
            }
            whole => Self::open_whole(
                kind,
                &whole.map(|it| it.data.clone()).unwrap_or_default(),
                context,
            ),
        }
    }

    fn open_whole(kind: Kind, data: &Bytes, context: PageContext) -> PageResult<Self> {
        let strings = || decode_whole(data).ok_or(PageError::Unreadable);
        let flat = |has_values| strings().map(|strings| Flat::of_strings(strings, has_values));
        Ok(match kind {
            Kind::String => Self::String(Rope::of(data.clone(), context)),
            Kind::List => Self::List(List::of(strings()?, context)),
            Kind::Set => Self::Set(Map::of(flat(false)?, context)),
            Kind::SortedSet => Self::SortedSet(SortedSet::of(flat(true)?, context)),
            Kind::Hash => Self::Hash(Map::of(flat(true)?, context)),
            Kind::Stream => Self::Stream(Stream::new(context)),
        })
    }

    fn open_paged(kind: Kind, root: &Root, context: PageContext) -> PageResult<Self> {
        context.pages.note_root(&root.links);
        let list = |context| read_trees(root).map(|trees| List::of_trees(trees, context));
        let map = |context| read_trees(root).map(|[tree]| Map::of_tree(tree, context));
        Ok(match kind {
            Kind::String => Self::String(Rope::of_pieces(list(context.clone())?, context)),
            Kind::List => Self::List(list(context)?),
            Kind::Set => Self::Set(map(context)?),
            Kind::SortedSet => Self::SortedSet(SortedSet::of_trees(read_trees(root)?, context)),
            Kind::Hash => Self::Hash(map(context)?),
            Kind::Stream => Self::Stream(Stream::of_trees(read_trees(root)?, context)?),
        })
    }

    /// The entries must be as a whole one would hold them: a list's are its values, a string's are
    /// joined, a sorted set's are in order, and a stream has none.
    pub fn of(kind: Kind, entries: Vec<Entry>, context: PageContext) -> Self {
        let values = entries.iter().map(|entry| entry.value.clone());
        match kind {
            Kind::String => Self::String(Rope::of(values.flatten().collect(), context)),
            Kind::List => Self::List(List::of(values, context)),
            Kind::Set => Self::Set(Map::of(Flat::new(entries), context)),
            Kind::SortedSet => Self::SortedSet(SortedSet::of(Flat::new(entries), context)),
            Kind::Hash => Self::Hash(Map::of(Flat::new(entries), context)),
            Kind::Stream => Self::Stream(Stream::new(context)),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::String(_) => Kind::String,
            Self::List(_) => Kind::List,
            Self::Set(_) => Kind::Set,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::Hash(_) => Kind::Hash,
            Self::Stream(_) => Kind::Stream,
        }
    }

    pub fn extent(&self) -> Extent {
        match self {
            Self::String(rope) => rope.extent(),
            Self::List(list) => list.extent(),
            Self::Set(map) | Self::Hash(map) => map.extent(),
            Self::SortedSet(set) => set.extent(),
            Self::Stream(stream) => stream.extent(),
        }
    }

    /// There is a gap between the two limits, so that a value does not change form back and forth.
    pub fn is_best_paged(&self, was_paged: bool, shape: PageShape) -> bool {
        self.kind() == Kind::Stream
            || self.extent().weight > shape.whole_weight() / if was_paged { 2 } else { 1 }
    }

    /// The value never expires. A stream has no such form.
    pub fn to_whole(&self) -> PageResult<Value> {
        let pairs = |entries: Vec<Entry>| entries.into_iter().flat_map(|it| [it.key, it.value]);
        let data = match self {
            Self::String(rope) => rope.read(0..rope.len())?,
            Self::List(list) => encode_whole(list.range(0..list.len())?),
            Self::Set(set) => encode_whole(set.entries()?.into_iter().map(|entry| entry.key)),
            Self::SortedSet(set) => encode_whole(pairs(
                set.range(0..set.len())?.iter().map(|it| it.to_entry()).collect(),
            )),
            Self::Hash(hash) => encode_whole(pairs(hash.entries()?)),
            Self::Stream(_) => return Err(PageError::Unreadable),
        };
        Ok(Value { kind: self.kind() as u8, expires_at: None, data })
    }

    /// The same, with the pages that have changed going to `sink`.
    pub fn to_paged(&mut self, sink: &mut dyn FnMut(Page)) -> PageResult<Value> {
        let kind = self.kind();
        Ok(match self {
            Self::String(rope) => write_trees(kind, rope.pieces().trees()?, sink),
            Self::List(list) => write_trees(kind, list.trees()?, sink),
            Self::Set(map) | Self::Hash(map) => write_trees(kind, &[map.tree().clone()], sink),
            Self::SortedSet(set) => write_trees(kind, &set.trees(), sink),
            Self::Stream(stream) => write_trees(kind, &stream.trees()?, sink),
        })
    }
}
