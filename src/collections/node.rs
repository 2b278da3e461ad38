//! The nodes of a tree, and how they are split, joined, loaded and written.
//!
//! Invariant: a child's extent is exact. In a tree with keys, its bound is at most its first key,
//! and above every key of the child before it. The bound of a branch's first child is never used.

use std::cell::OnceCell;
use std::rc::Rc;

use bytes::Bytes;

use super::context::{PageContext, PageResult, PageShape};
use super::encoding::{NodeReader, NodeWriter};
use super::entry::{Entry, Extent};
use crate::protocol::pages::page::{Page, PageId};
use crate::protocol::pages::view::PageError;

const LEAF: usize = 0;
const BRANCH: usize = 1;
/// No disk holds a tree this high, and the code for trees recurses.
const MAX_HEIGHT: u8 = 48;
/// A branch with long bounds is split at this many times the weight of a leaf.
const BOUNDS_WEIGHT_FACTOR: usize = 4;

#[derive(Clone)]
pub enum Node {
    Leaf(Vec<Entry>),
    Branch(Vec<Child>),
}

/// It has a page unless it has been changed, and a node unless it has yet to be loaded.
#[derive(Clone)]
pub struct Child {
    pub bound: Bytes,
    pub extent: Extent,
    page: OnceCell<PageId>,
    node: OnceCell<Rc<Node>>,
}

/// How full the parts of a split node are.
#[derive(Clone, Copy, PartialEq)]
pub enum Fill {
    Even,
    /// All but the last are full, which suits a tree that grows at its end.
    FromTheFront,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Child {
    pub fn new(bound: Bytes, node: Node) -> Self {
        Self { bound, extent: node.extent(), page: OnceCell::new(), node: Rc::new(node).into() }
    }

    /// Its page, if that would have to be fetched.
    pub fn unloaded_page(&self) -> Option<PageId> {
        self.page.get().copied().filter(|_| self.node.get().is_none())
    }

    pub fn is_leaf(&self) -> bool {
        match self.node.get() {
            Some(node) => matches!(**node, Node::Leaf(_)),
            None => self.page.get().is_some_and(|id| id.height() == 0),
        }
    }

    /// Decodes it without keeping it, since a long range would take many times its size in memory.
    pub fn glance(&self, context: &PageContext) -> PageResult<Rc<Node>> {
        if let Some(node) = self.node.get() {
            return Ok(node.clone());
        }
        let page = context.pages.get(*self.page.get().ok_or(PageError::Unreadable)?)?;
        let mut reader = NodeReader::new(page.payload().clone(), page.links());
        let node = Node::read(&mut reader).filter(|it| it.extent() == self.extent);
        node.filter(|_| reader.is_at_end()).map(Rc::new).ok_or(PageError::Unreadable)
    }

    pub fn load(&self, context: &PageContext) -> PageResult<&Rc<Node>> {
        match self.node.get() {
            Some(node) => Ok(node),
            None => self.glance(context).map(|node| self.node.get_or_init(|| node)),
        }
    }

    /// Changes its node, and keeps its extent exact.
    pub fn change<T>(
        &mut self,
        context: &PageContext,
        change: impl FnOnce(&mut Node) -> PageResult<T>,
    ) -> PageResult<T> {
        self.load(context)?;
        self.page.take().inspect(|id| context.pages.note_replaced(*id));
        let node = Rc::make_mut(self.node.get_mut().expect("it has just been loaded"));
        let result = change(node);
        self.extent = node.extent();
        result
    }

    /// Makes a page of it if it has changed, after doing the same for its children.
    fn write(&self, sink: &mut dyn FnMut(Page)) -> PageId {
        *self.page.get_or_init(|| {
            let mut writer = NodeWriter::default();
            self.node.get().expect("a child has a page or a node").write(&mut writer, sink);
            let page = Page::new(writer.links, writer.payload.into());
            let id = page.id();
            sink(page);
            id
        })
    }

    /// Writes it, and frees its memory.
    pub fn unload(&mut self, sink: &mut dyn FnMut(Page)) {
        self.write(sink);
        self.node.take();
    }
}

impl Node {
    pub fn extent(&self) -> Extent {
        match self {
            Self::Leaf(entries) => Extent::of(entries),
            Self::Branch(children) => children.iter().map(|child| child.extent).sum(),
        }
    }

    pub fn is_overfull(&self, shape: PageShape) -> bool {
        match self {
            Self::Leaf(entries) => {
                entries.len() > 1 && Extent::of(entries).weight > shape.leaf_weight
            }
            Self::Branch(children) => {
                let bounds: usize = children.iter().map(|child| child.bound.len()).sum();
                children.len() > shape.fanout
                    || children.len() >= 4 && bounds > BOUNDS_WEIGHT_FACTOR * shape.leaf_weight
            }
        }
    }

    /// Whether it is worth joining with a neighbour.
    pub fn is_sparse(&self, shape: PageShape) -> bool {
        match self {
            Self::Leaf(entries) => Extent::of(entries).weight <= shape.leaf_weight / 4,
            Self::Branch(children) => children.len() <= shape.fanout / 4,
        }
    }

    /// The parts of an overfull node. The first has no bound.
    pub fn split(self, fill: Fill, shape: PageShape) -> Vec<Child> {
        match self {
            Self::Leaf(entries) => split_leaf(entries, fill, shape),
            Self::Branch(children) => {
                let parts = children.len().div_ceil(shape.fanout).max(2);
                let width = match fill {
                    Fill::FromTheFront if children.len() > shape.fanout => shape.fanout,
                    _ => children.len().div_ceil(parts),
                };
                let part =
                    |part: &[Child]| Child::new(part[0].bound.clone(), Self::Branch(part.into()));
                children.chunks(width).map(part).collect()
            }
        }
    }

    /// Takes over the contents of the next node, whose bound is given.
    pub fn append(&mut self, next: &Self, bound: &Bytes) -> PageResult<()> {
        match (self, next) {
            (Self::Leaf(entries), Self::Leaf(more)) => entries.extend_from_slice(more),
            (Self::Branch(children), Self::Branch(more)) => {
                let first = children.len();
                children.extend_from_slice(more);
                children.get_mut(first).ok_or(PageError::Unreadable)?.bound = bound.clone();
            }
            _ => return Err(PageError::Unreadable),
        }
        Ok(())
    }

    /// Changed nodes below it go to `sink`, each after its children.
    pub fn write(&self, writer: &mut NodeWriter, sink: &mut dyn FnMut(Page)) {
        match self {
            Self::Leaf(entries) => {
                writer.numbers([LEAF, entries.len()]);
                for Entry { key, value } in entries {
                    writer.bytes(key);
                    writer.bytes(value);
                }
            }
            Self::Branch(children) => {
                writer.numbers([BRANCH, children.len()]);
                for child in children {
                    writer.links.push(child.write(sink));
                    writer.numbers([child.extent.entries, child.extent.weight]);
                    writer.bytes(&child.bound);
                }
            }
        }
    }

    pub fn read(reader: &mut NodeReader) -> Option<Self> {
        let variant = reader.number()?;
        let count = reader.number()?;
        let read_entry = |reader: &mut NodeReader| {
            let key = reader.bytes()?;
            Some(Entry { key, value: reader.bytes()? })
        };
        let read_child = |reader: &mut NodeReader| {
            let page = reader.link().filter(|id| id.height() < MAX_HEIGHT)?;
            let entries = reader.number().filter(|entries| *entries > 0)?;
            let extent = Extent { entries, weight: reader.number()? };
            Some(Child { bound: reader.bytes()?, extent, page: page.into(), node: OnceCell::new() })
        };
        match variant {
            LEAF => (0..count).map(|_| read_entry(reader)).collect::<Option<_>>().map(Self::Leaf),
            BRANCH if (1..=usize::from(u8::MAX)).contains(&count) => {
                (0..count).map(|_| read_child(reader)).collect::<Option<_>>().map(Self::Branch)
            }
            _ => None,
        }
    }
}

/// A heavy entry ends up alone, so that changes to its neighbours do not rewrite it.
fn split_leaf(entries: Vec<Entry>, fill: Fill, shape: PageShape) -> Vec<Child> {
    let total = Extent::of(&entries).weight;
    let target = match fill {
        Fill::Even => total.div_ceil(total.div_ceil(shape.leaf_weight)),
        Fill::FromTheFront => shape.leaf_weight,
    };
    let mut parts = Vec::new();
    let mut part = Vec::<Entry>::new();
    let mut bound = Bytes::new();
    let mut weight = 0;
    for entry in entries {
        if let Some(last) = part.last()
            && (weight >= target || weight + entry.weight() > shape.leaf_weight)
        {
            let next_bound = shortest_bound(&last.key, &entry.key);
            let leaf = Node::Leaf(std::mem::take(&mut part));
            parts.push(Child::new(std::mem::replace(&mut bound, next_bound), leaf));
            weight = 0;
        }
        weight += entry.weight();
        part.push(entry);
    }
    parts.push(Child::new(bound, Node::Leaf(part)));
    parts
}

/// The shortest start of `key` that is above `before`.
fn shortest_bound(before: &[u8], key: &[u8]) -> Bytes {
    let shared = before.iter().zip(key).take_while(|(a, b)| a == b).count();
    Bytes::copy_from_slice(&key[..key.len().min(shared + 1)])
}
