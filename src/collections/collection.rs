//! Opens a stored value of any kind, and stores it again whole or paged.

use bytes::Bytes;

use super::context::{PageContext, PageResult, PageShape};
use super::encoding::{NodeReader, NodeWriter, decode_whole, encode_whole};
use super::entry::{Entry, Extent};
use super::flat::Flat;
use super::hash::Hash;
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

/// The stored kind of a hash in which some field has an expiry.
const HASH_WITH_EXPIRIES: u8 = 6;
/// The same, where the header's expiry is that of the last field and not the key's own. The key then
/// goes with its last field, even for a command that looks at no data.
const HASH_THAT_ENDS: u8 = 7;

/// Whether a value of this stored kind is a hash whose fields have expiries.
pub fn has_field_expiries(stored: u8) -> bool {
    matches!(plain_kind(stored), HASH_WITH_EXPIRIES | HASH_THAT_ENDS)
}

/// Whether a value of this stored kind expires when its last field does.
pub fn ends_with_its_fields(stored: u8) -> bool {
    plain_kind(stored) == HASH_THAT_ENDS
}

impl Kind {
    /// From the kind of a value, paged or not.
    pub fn of(stored: u8) -> Option<Self> {
        let all = [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];
        let plain = all.into_iter().find(|kind| *kind as u8 == plain_kind(stored));
        plain.or(has_field_expiries(stored).then_some(Self::Hash))
    }
}

#[derive(Clone)]
pub enum Collection {
    String(Rope),
    List(List),
    Set(Map),
    SortedSet(SortedSet),
    Hash(Hash),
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
            Some(hash) if has_field_expiries(hash.kind) => {
                Self::open_with_expiries(hash, context).map(Self::Hash)
            }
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

    fn open_with_expiries(value: &Value, context: PageContext) -> PageResult<Hash> {
        if !value.is_paged() {
            return Hash::of_whole(&value.data, context);
        }
        let root = Root::of(value).ok_or(PageError::Unreadable)?;
        context.pages.note_root(&root.links);
        Hash::of_trees(read_trees(&root)?, context)
    }

    fn open_whole(kind: Kind, data: &Bytes, context: PageContext) -> PageResult<Self> {
        let strings = || decode_whole(data).ok_or(PageError::Unreadable);
        let flat = |has_values| strings().map(|strings| Flat::of_strings(strings, has_values));
        Ok(match kind {
            Kind::String => Self::String(Rope::of(data.clone(), context)),
            Kind::List => Self::List(List::of(strings()?, context)),
            Kind::Set => Self::Set(Map::of(flat(false)?, context)),
            Kind::SortedSet => Self::SortedSet(SortedSet::of(flat(true)?, context)),
            Kind::Hash => Self::Hash(Hash::of(Map::of(flat(true)?, context.clone()), context)),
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
            Kind::Hash => Self::Hash(Hash::of(map(context.clone())?, context)),
            Kind::Stream => Self::Stream(Stream::of_trees(read_trees(root)?, context)?),
        })
    }

    /// The entries must be as a whole one would hold them: a list's are its values, a string's are
    /// joined, a sorted set's are in order, and a stream has none.
    pub fn of(kind: Kind, entries: Vec<Entry>, context: PageContext) -> Self {
        let values = entries.iter().map(|entry| entry.value.clone());
        match kind {
            Kind::String => Self::String(Rope::of(Vec::from_iter(values).concat().into(), context)),
            Kind::List => Self::List(List::of(values, context)),
            Kind::Set => Self::Set(Map::of(Flat::new(entries), context)),
            Kind::SortedSet => Self::SortedSet(SortedSet::of(Flat::new(entries), context)),
            Kind::Hash => {
                Self::Hash(Hash::of(Map::of(Flat::new(entries), context.clone()), context))
            }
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
            Self::Set(set) => set.extent(),
            Self::Hash(hash) => hash.extent(),
            Self::SortedSet(set) => set.extent(),
            Self::Stream(stream) => stream.extent(),
        }
    }

    /// There is a gap between the two limits, so that a value does not change form back and forth.
    pub fn is_best_paged(&self, was_paged: bool, shape: PageShape) -> bool {
        self.kind() == Kind::Stream
            || self.extent().weight > shape.whole_weight() / if was_paged { 2 } else { 1 }
    }

    /// The value has an expiry only if it ends with its fields. A stream has no such form.
    pub fn to_whole(&self) -> PageResult<Value> {
        let pairs = |entries: Vec<Entry>| entries.into_iter().flat_map(|it| [it.key, it.value]);
        let data = match self {
            Self::String(rope) => rope.read(0..rope.len())?,
            Self::List(list) => encode_whole(list.range(0..list.len())?),
            Self::Set(set) => encode_whole(set.entries()?.into_iter().map(|entry| entry.key)),
            Self::SortedSet(set) => encode_whole(pairs(
                set.range(0..set.len())?.iter().map(|it| it.to_entry()).collect(),
            )),
            Self::Hash(hash) => hash.to_whole()?,
            Self::Stream(_) => return Err(PageError::Unreadable),
        };
        self.with_field_expiries(Value { kind: self.kind() as u8, expires_at: None, data })
    }

    /// Gives the value the stored kind and the expiry that its fields call for.
    fn with_field_expiries(&self, mut value: Value) -> PageResult<Value> {
        if let Self::Hash(hash) = self
            && hash.has_expiries()
        {
            value.expires_at = hash.end()?;
            let kind = if value.expires_at.is_some() { HASH_THAT_ENDS } else { HASH_WITH_EXPIRIES };
            value.kind += kind - Kind::Hash as u8;
        }
        Ok(value)
    }

    /// The same, with the pages that have changed going to `sink`.
    pub fn to_paged(&mut self, sink: &mut dyn FnMut(Page)) -> PageResult<Value> {
        let kind = self.kind();
        let value = match self {
            Self::String(rope) => write_trees(kind, rope.pieces().trees()?, sink),
            Self::List(list) => write_trees(kind, list.trees()?, sink),
            Self::Set(set) => write_trees(kind, &[set.tree().clone()], sink),
            Self::Hash(hash) => write_trees(kind, &hash.trees(), sink),
            Self::SortedSet(set) => write_trees(kind, &set.trees(), sink),
            Self::Stream(stream) => write_trees(kind, &stream.trees()?, sink),
        };
        self.with_field_expiries(value)
    }
}
