//! Several trees whose entries are counted as one sequence, as a list's and a stream's are.

use std::ops::Range;

use super::context::{PageContext, PageResult, gather};
use super::entry::{Entry, Extent};
use super::tree::{Tree, take_within};

#[derive(Clone)]
pub struct TreeRow<const N: usize> {
    pub trees: [Tree; N],
}

impl<const N: usize> TreeRow<N> {
    pub fn extent(&self) -> Extent {
        self.trees.iter().map(Tree::extent).sum()
    }

    pub fn entries(&self) -> usize {
        self.trees.iter().map(Tree::entries).sum()
    }

    /// The share of a range that each tree has.
    pub fn divide(&self, mut range: Range<usize>) -> [Range<usize>; N] {
        self.trees.each_ref().map(|tree| take_within(&mut range, tree.entries()))
    }

    pub fn extent_of(&self, range: Range<usize>, context: &PageContext) -> PageResult<Extent> {
        let shares = self.trees.iter().zip(self.divide(range));
        shares.map(|(tree, share)| tree.extent_of(share, context)).sum()
    }

    pub fn read(
        &self,
        range: Range<usize>,
        context: &PageContext,
        each: &mut dyn FnMut(&[Entry]),
    ) -> PageResult<()> {
        let shares = self.trees.iter().zip(self.divide(range));
        gather(shares.map(|(tree, share)| tree.read(share, context, each))).map(drop)
    }

    pub fn remove(&mut self, range: Range<usize>, context: &PageContext) -> PageResult<()> {
        let shares = self.divide(range);
        let trees = self.trees.iter_mut().zip(shares);
        gather(trees.map(|(tree, share)| tree.remove(share, context))).map(drop)
    }
}
