//! A list: a tree without keys, between two short buffers.
//!
//! The buffers are in the root. So most pushes and pops write no page and fetch none, even when
//! the two ends are worked on in different regions.

use std::ops::Range;

use bytes::Bytes;

use super::context::{PageContext, PageResult};
use super::entry::{End, Entry, Extent};
use super::row::TreeRow;
use super::tree::Tree;
use crate::protocol::pages::view::PageError;

const FRONT: usize = 0;
const MIDDLE: usize = 1;
const BACK: usize = 2;

/// A search reads this many elements first, and then more each time.
const FIRST_SEARCH_STEP: usize = 4;
const MAX_SEARCH_STEP_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct List {
    /// A buffer may outgrow a leaf until the list is stored.
    parts: TreeRow<3>,
    context: PageContext,
}

fn buffer_at(end: End) -> usize {
    if end == End::Front { FRONT } else { BACK }
}

impl List {
    pub(super) fn of(elements: impl Iterator<Item = Bytes>, context: PageContext) -> Self {
        let all = Tree::of(elements.map(Entry::unkeyed).collect(), context.shape);
        Self::of_trees([Tree::default(), all, Tree::default()], context)
    }

    pub(super) fn of_trees(trees: [Tree; 3], context: PageContext) -> Self {
        Self { parts: TreeRow { trees }, context }
    }

    /// Empties each buffer that has outgrown a leaf into the tree.
    pub(super) fn trees(&mut self) -> PageResult<&[Tree]> {
        let context = &self.context;
        for end in [End::Front, End::Back] {
            let buffer = &mut self.parts.trees[buffer_at(end)];
            if buffer.extent().weight <= context.shape.leaf_weight {
                continue;
            }
            let mut entries = std::mem::take(buffer).range(0..usize::MAX, context)?;
            let middle = &mut self.parts.trees[MIDDLE];
            if end == End::Front {
                entries.reverse();
            }
            for entry in entries {
                middle.insert(
                    if end == End::Front { 0 } else { middle.entries() },
                    entry,
                    context,
                )?;
            }
        }
        Ok(&self.parts.trees)
    }

    pub fn extent(&self) -> Extent {
        self.parts.extent()
    }

    pub fn len(&self) -> usize {
        self.parts.entries()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The part that holds a position, and the position within it.
    fn locate(&self, position: usize) -> PageResult<(usize, usize)> {
        let shares = self.parts.divide(position..position + 1).into_iter().enumerate();
        let mut holders = shares.filter(|(_, share)| !share.is_empty());
        holders.next().map(|(part, share)| (part, share.start)).ok_or(PageError::Unreadable)
    }

    pub fn extent_of(&self, range: Range<usize>) -> PageResult<Extent> {
        self.parts.extent_of(range, &self.context)
    }

    pub fn get(&self, position: usize) -> PageResult<Bytes> {
        let (part, position) = self.locate(position)?;
        Ok(self.parts.trees[part].get(position, &self.context)?.value)
    }

    pub fn range(&self, range: Range<usize>) -> PageResult<Vec<Bytes>> {
        let mut elements = Vec::new();
        let mut keep = |some: &[Entry]| elements.extend(some.iter().map(|it| it.value.clone()));
        self.parts.read(range, &self.context, &mut keep).map(|()| elements)
    }

    /// The positions of up to `count` elements that equal `wanted`, among the `limit` at one end.
    /// They are in order from that end, and it reads little further than the last.
    pub fn find(
        &self,
        wanted: &[u8],
        from: End,
        limit: usize,
        count: usize,
    ) -> PageResult<Vec<usize>> {
        let Extent { entries: length, weight } = self.extent();
        let longest_step = MAX_SEARCH_STEP_BYTES / (weight / length.max(1)).max(1) + 1;
        let limit = limit.min(length);
        let mut found = Vec::new();
        let mut searched = 0;
        while searched < limit && found.len() < count {
            let step =
                (3 * searched).max(FIRST_SEARCH_STEP).min(longest_step).min(limit - searched);
            let start = if from == End::Front { searched } else { length - searched - step };
            let elements = (start..).zip(self.range(start..start + step)?);
            let mut matches = Vec::from_iter(elements.filter(|it| it.1 == wanted).map(|it| it.0));
            if from == End::Back {
                matches.reverse();
            }
            found.extend(matches);
            searched += step;
        }
        found.truncate(count);
        Ok(found)
    }

    pub fn push(&mut self, end: End, element: Bytes) -> PageResult<()> {
        let buffer = &mut self.parts.trees[buffer_at(end)];
        let position = if end == End::Front { 0 } else { buffer.entries() };
        buffer.insert(position, Entry::unkeyed(element), &self.context)
    }

    /// Up to `count` elements, the outermost first.
    pub fn pop(&mut self, end: End, count: usize) -> PageResult<Vec<Bytes>> {
        self.refill(end)?;
        let range = end.take(0..self.len(), count);
        let mut popped = self.range(range.clone())?;
        self.remove(range)?;
        if end == End::Back {
            popped.reverse();
        }
        Ok(popped)
    }

    /// Moves a leaf into an empty buffer, so that the next pops leave the tree alone.
    fn refill(&mut self, end: End) -> PageResult<()> {
        let context = &self.context;
        let middle = &self.parts.trees[MIDDLE];
        let length = middle.entries();
        if length == 0 || self.parts.trees[buffer_at(end)].entries() > 0 {
            return Ok(());
        }
        let count = middle.end_leaf(end, context)?.entries;
        let (leaf, inward) = match end {
            End::Front => (0..count, End::Back),
            End::Back => (length - count..length, End::Front),
        };
        middle.read_ahead(leaf.start, inward, context);
        let entries = middle.range(leaf.clone(), context)?;
        self.parts.trees[MIDDLE].remove(leaf, context)?;
        self.parts.trees[buffer_at(end)] = Tree::of(entries, context.shape);
        Ok(())
    }

    pub fn set(&mut self, position: usize, element: Bytes) -> PageResult<()> {
        let (part, position) = self.locate(position)?;
        self.parts.trees[part].set(position, Entry::unkeyed(element), &self.context)
    }

    pub fn insert(&mut self, position: usize, element: Bytes) -> PageResult<()> {
        if position == self.len() {
            return self.push(End::Back, element);
        }
        let (part, position) = self.locate(position)?;
        self.parts.trees[part].insert(position, Entry::unkeyed(element), &self.context)
    }

    pub fn remove(&mut self, range: Range<usize>) -> PageResult<()> {
        self.parts.remove(range, &self.context)
    }
}
