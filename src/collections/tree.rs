//! A copy-on-write B-tree that counts its entries, so that they are found by key or by position.
//!
//! A tree is used in one of two ways: with keys, by [`Tree::seek`] and [`Tree::put`], or without, by
//! [`Tree::insert`]. Reading and removing by position work on both.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use super::context::{PageContext, PageResult, PageShape};
use super::encoding::{NodeReader, NodeWriter};
use super::entry::{End, Entry, Extent};
use super::node::{Child, Fill, Node};
use crate::protocol::pages::page::Page;
use crate::protocol::pages::view::PageError;

#[derive(Clone, Default)]
pub struct Tree {
    /// It is stored in the value's root, and not in a page.
    top: Rc<Node>,
}

/// Where a key is, or would be.
pub struct Sought {
    /// The number of entries with lower keys.
    pub position: usize,
    pub value: Option<Bytes>,
}

/// Where an entry goes.
#[derive(Clone, Copy)]
enum Place {
    ByKey,
    Before(usize),
    InPlaceOf(usize),
}

/// The child that a key belongs to.
fn child_for_key(children: &[Child], key: &[u8]) -> usize {
    children[1..].partition_point(|child| child.bound <= key)
}

/// The child that holds a position, or else the last, and the position within it.
fn child_at(children: &[Child], mut position: usize) -> (usize, usize) {
    let mut index = 0;
    while index + 1 < children.len() && position >= children[index].extent.entries {
        position -= children[index].extent.entries;
        index += 1;
    }
    (index, position)
}

/// Takes the part of `range` that falls among the next `count` positions, and counts on from there.
pub(super) fn take_within(range: &mut Range<usize>, count: usize) -> Range<usize> {
    let within = range.start.min(count)..range.end.min(count);
    *range = range.start - within.start..range.end - within.end;
    within
}

impl Tree {
    /// The entries must be in order, if they have keys.
    pub fn of(entries: Vec<Entry>, shape: PageShape) -> Self {
        let mut tree = Self { top: Rc::new(Node::Leaf(entries)) };
        tree.grow(Fill::FromTheFront, shape);
        tree
    }

    /// The entry stays in the top node, whatever it weighs.
    pub(super) fn of_one(entry: Entry) -> Self {
        Self { top: Rc::new(Node::Leaf(vec![entry])) }
    }

    pub fn extent(&self) -> Extent {
        self.top.extent()
    }

    pub fn entries(&self) -> usize {
        match &*self.top {
            Node::Leaf(entries) => entries.len(),
            branch => branch.extent().entries,
        }
    }

    pub fn seek(&self, key: &[u8], context: &PageContext) -> PageResult<Sought> {
        let mut node = &self.top;
        let mut before = 0;
        loop {
            match &**node {
                Node::Leaf(entries) => {
                    let index = entries.partition_point(|entry| entry.key < key);
                    let found = entries.get(index).filter(|entry| entry.key == key);
                    let value = found.map(|entry| entry.value.clone());
                    return Ok(Sought { position: before + index, value });
                }
                Node::Branch(children) => {
                    let index = child_for_key(children, key);
                    before += children[..index].iter().map(|it| it.extent.entries).sum::<usize>();
                    node = children[index].load(context)?;
                }
            }
        }
    }

    pub fn get(&self, mut position: usize, context: &PageContext) -> PageResult<Entry> {
        let mut node = &self.top;
        loop {
            match &**node {
                Node::Leaf(entries) => {
                    return entries.get(position).cloned().ok_or(PageError::Unreadable);
                }
                Node::Branch(children) => {
                    let index;
                    (index, position) = child_at(children, position);
                    node = children[index].load(context)?;
                }
            }
        }
    }

    /// It fails only after it has asked for every page of the range that it can tell it lacks.
    pub fn read(
        &self,
        range: Range<usize>,
        context: &PageContext,
        each: &mut dyn FnMut(&[Entry]),
    ) -> PageResult<()> {
        read(&self.top, range, context, each)
    }

    pub fn range(&self, range: Range<usize>, context: &PageContext) -> PageResult<Vec<Entry>> {
        let mut entries = Vec::new();
        self.read(range, context, &mut |some| entries.extend_from_slice(some))?;
        Ok(entries)
    }

    /// It needs only the pages at the two ends of the range.
    pub fn extent_of(&self, range: Range<usize>, context: &PageContext) -> PageResult<Extent> {
        extent_of(&self.top, range, context)
    }

    /// The extent of the leaf at one end, which is not fetched for that.
    pub fn end_leaf(&self, end: End, context: &PageContext) -> PageResult<Extent> {
        let mut node = &self.top;
        while let Node::Branch(children) = &**node {
            let child = &children[if end == End::Front { 0 } else { children.len() - 1 }];
            if child.is_leaf() {
                return Ok(child.extent);
            }
            node = child.load(context)?;
        }
        Ok(node.extent())
    }

    /// If the page at a position is lacking, has the next ones toward `end` fetched with it.
    pub fn read_ahead(&self, mut position: usize, end: End, context: &PageContext) {
        let mut node = &self.top;
        while let Node::Branch(children) = &**node {
            let index;
            (index, position) = child_at(children, position);
            if let Ok(child) = children[index].load(context) {
                node = child;
                continue;
            }
            let mut ahead = Vec::from_iter(match end {
                End::Front => &children[..index],
                End::Back => &children[index + 1..],
            });
            if end == End::Front {
                ahead.reverse();
            }
            let pages =
                ahead.into_iter().filter(|it| it.is_leaf()).filter_map(Child::unloaded_page);
            return pages.for_each(|id| context.pages.read_ahead(id));
        }
    }

    /// Adds an entry at its key, or replaces the one that is there.
    pub fn put(&mut self, entry: Entry, context: &PageContext) -> PageResult<()> {
        self.place(entry, Place::ByKey, context)
    }

    pub fn insert(
        &mut self,
        position: usize,
        entry: Entry,
        context: &PageContext,
    ) -> PageResult<()> {
        self.place(entry, Place::Before(position), context)
    }

    pub fn set(&mut self, position: usize, entry: Entry, context: &PageContext) -> PageResult<()> {
        self.place(entry, Place::InPlaceOf(position), context)
    }

    fn place(&mut self, entry: Entry, at: Place, context: &PageContext) -> PageResult<()> {
        let fill = place(Rc::make_mut(&mut self.top), entry, at, context)?;
        self.grow(fill, context.shape);
        Ok(())
    }

    fn grow(&mut self, fill: Fill, shape: PageShape) {
        while self.top.is_overfull(shape) {
            let top = Rc::unwrap_or_clone(std::mem::take(&mut self.top));
            self.top = Rc::new(Node::Branch(top.split(fill, shape)));
        }
        // One heavy entry goes in a page too, or every version's root would carry it.
        if matches!(&*self.top, Node::Leaf(one) if Extent::of(one).weight > shape.leaf_weight) {
            let leaf = Rc::unwrap_or_clone(std::mem::take(&mut self.top));
            self.top = Rc::new(Node::Branch(vec![Child::new(Bytes::new(), leaf)]));
        }
    }

    /// It needs only the pages at the two ends of the range, and perhaps their neighbours.
    pub fn remove(&mut self, range: Range<usize>, context: &PageContext) -> PageResult<()> {
        if range.is_empty() {
            return Ok(());
        }
        remove(Rc::make_mut(&mut self.top), range, context)?;
        while let Node::Branch(children) = &*self.top {
            self.top = match &children[..] {
                [] => Rc::default(),
                [only] if only.is_leaf() && only.extent.weight > context.shape.leaf_weight => break,
                [only] => only.load(context)?.clone(),
                _ => break,
            };
        }
        Ok(())
    }

    pub(super) fn write(&self, writer: &mut NodeWriter, sink: &mut dyn FnMut(Page)) {
        self.top.write(writer, sink);
    }

    pub(super) fn read_top(reader: &mut NodeReader) -> Option<Self> {
        Node::read(reader).map(|top| Self { top: Rc::new(top) })
    }

    /// For a tree that only grows at its end: writes all that will not change, and frees its memory.
    pub(super) fn unload_all_but_the_end(
        &mut self,
        context: &PageContext,
        sink: &mut dyn FnMut(Page),
    ) -> PageResult<()> {
        unload_all_but_the_end(Rc::make_mut(&mut self.top), context, sink)
    }
}

fn read(
    node: &Node,
    mut range: Range<usize>,
    context: &PageContext,
    each: &mut dyn FnMut(&[Entry]),
) -> PageResult<()> {
    let children = match node {
        Node::Leaf(entries) => {
            each(&entries[take_within(&mut range, entries.len())]);
            return Ok(());
        }
        Node::Branch(children) => children,
    };
    let mut result = Ok(());
    for child in children {
        let within = take_within(&mut range, child.extent.entries);
        if !within.is_empty() {
            let node = match within.len() == child.extent.entries {
                true => child.glance(context),
                false => child.load(context).cloned(),
            };
            result = result.and(node.and_then(|node| read(&node, within, context, each)));
        }
    }
    result
}

fn extent_of(node: &Node, mut range: Range<usize>, context: &PageContext) -> PageResult<Extent> {
    let children = match node {
        Node::Leaf(entries) => {
            return Ok(Extent::of(&entries[take_within(&mut range, entries.len())]));
        }
        Node::Branch(children) => children,
    };
    let parts = children.iter().map(|child| match take_within(&mut range, child.extent.entries) {
        within if within.is_empty() => Ok(Extent::default()),
        within if within.len() == child.extent.entries => Ok(child.extent),
        within => extent_of(child.load(context)?, within, context),
    });
    Vec::from_iter(parts).into_iter().sum()
}

/// May leave the node overfull. Returns how it is best split then.
fn place(node: &mut Node, entry: Entry, at: Place, context: &PageContext) -> PageResult<Fill> {
    let children = match node {
        Node::Leaf(entries) => return place_in_leaf(entries, entry, at),
        Node::Branch(children) => children,
    };
    let shape = context.shape;
    let (index, within) = match at {
        Place::ByKey => (child_for_key(children, &entry.key), at),
        Place::Before(position) => {
            let (index, position) = child_at(children, position);
            (index, Place::Before(position))
        }
        Place::InPlaceOf(position) => {
            let (index, position) = child_at(children, position);
            (index, Place::InPlaceOf(position))
        }
    };
    let is_last = index + 1 == children.len();
    let child = &mut children[index];
    let fill = if let Place::Before(position) = within
        && (position == 0 || position == child.extent.entries)
        && child.is_leaf()
        && child.extent.weight + entry.weight() > shape.leaf_weight
    {
        // The full leaf is then neither fetched nor written again.
        let leaf = Child::new(Bytes::new(), Node::Leaf(vec![entry]));
        children.insert(index + usize::from(position > 0), leaf);
        if position > 0 { Fill::FromTheFront } else { Fill::Even }
    } else {
        let (fill, mut parts) = child.change(context, |node| {
            let fill = place(node, entry, within, context)?;
            let overfull = node.is_overfull(shape).then(|| std::mem::take(node));
            Ok((fill, overfull.map(|node| node.split(fill, shape)).unwrap_or_default()))
        })?;
        if let Some(first) = parts.first_mut() {
            first.bound = child.bound.clone();
            children.splice(index..=index, parts);
        }
        fill
    };
    Ok(if is_last { fill } else { Fill::Even })
}

fn place_in_leaf(entries: &mut Vec<Entry>, entry: Entry, at: Place) -> PageResult<Fill> {
    let replaced = match at {
        Place::ByKey => match entries.binary_search_by(|it| it.key.cmp(&entry.key)) {
            Ok(index) => index..index + 1,
            Err(index) => index..index,
        },
        Place::Before(position) => position..position,
        Place::InPlaceOf(position) => position..position + 1,
    };
    if replaced.end > entries.len() {
        return Err(PageError::Unreadable);
    }
    let fill = if replaced.start == entries.len() { Fill::FromTheFront } else { Fill::Even };
    entries.splice(replaced, [entry]);
    Ok(fill)
}

fn remove(node: &mut Node, mut range: Range<usize>, context: &PageContext) -> PageResult<()> {
    let children = match node {
        Node::Leaf(entries) => {
            entries.drain(take_within(&mut range, entries.len()));
            return Ok(());
        }
        Node::Branch(children) => children,
    };
    let mut result = Ok(());
    let mut kept = 0;
    let mut shrunk = Vec::new();
    children.retain_mut(|child| {
        let within = take_within(&mut range, child.extent.entries);
        if within.len() == child.extent.entries {
            child.unloaded_page().inspect(|id| context.pages.note_replaced(*id));
            return false;
        }
        if !within.is_empty() {
            result = result.and(child.change(context, |node| remove(node, within, context)));
            shrunk.push(kept);
        }
        kept += 1;
        true
    });
    result?;
    shrunk.into_iter().rev().try_for_each(|index| join_if_sparse(children, index, context))
}

/// Joins a child with one of its neighbours, if they fit in one node with room to spare.
fn join_if_sparse(
    children: &mut Vec<Child>,
    index: usize,
    context: &PageContext,
) -> PageResult<()> {
    let shape = context.shape;
    if !children[index].load(context)?.is_sparse(shape) {
        return Ok(());
    }
    for first in [Some(index), index.checked_sub(1)].into_iter().flatten() {
        let Some([left, right]) = children.get_mut(first..first + 2) else { continue };
        let fits = match left.is_leaf() {
            true => left.extent.weight + right.extent.weight <= shape.leaf_weight * 3 / 4,
            false => match [left.load(context), right.load(context)].map(|it| it.map(|it| &**it)) {
                [Ok(Node::Branch(a)), Ok(Node::Branch(b))] => a.len() + b.len() < shape.fanout,
                [a, b] => a.and(b).map(|_| false)?,
            },
        };
        if fits {
            let next = right.load(context)?;
            left.change(context, |node| node.append(next, &right.bound))?;
            children.remove(first + 1);
            break;
        }
    }
    Ok(())
}

fn unload_all_but_the_end(
    node: &mut Node,
    context: &PageContext,
    sink: &mut dyn FnMut(Page),
) -> PageResult<()> {
    let Node::Branch(children) = node else { return Ok(()) };
    let Some((last, earlier)) = children.split_last_mut() else { return Ok(()) };
    earlier.iter_mut().for_each(|child| child.unload(sink));
    last.change(context, |node| unload_all_but_the_end(node, context, sink))
}
