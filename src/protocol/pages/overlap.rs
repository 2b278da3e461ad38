//! Finds which parts of a tree are staged already, by comparing two trees from the top down. Where
//! both have a page, all below it is the same, so the work is in proportion to their difference.
//!
//! Invariant: it never takes a page for staged that is not. One that it overlooks is copied again.

use std::collections::BTreeSet;

use super::page::{Page, PageId};

/// It stops after this many windows of pages, which bounds its memory.
const MAX_WINDOWS: usize = 4;

pub struct Overlap {
    /// Pages of the tree that have yet to be matched or opened.
    wanted: BTreeSet<PageId>,
    /// The same among the staged ones.
    unmatched: BTreeSet<PageId>,
    staged: BTreeSet<PageId>,
    budget: usize,
}

/// The pages of one height that only one side has.
pub struct Difference {
    pub wanted: Vec<PageId>,
    pub staged: Vec<PageId>,
}

impl Overlap {
    pub fn new(wanted: BTreeSet<PageId>, staged: BTreeSet<PageId>, window_bytes: usize) -> Self {
        Self { wanted, unmatched: staged.clone(), staged, budget: MAX_WINDOWS * window_bytes }
    }

    /// The pages to give to [`Self::open`] next. `None` at the end.
    pub fn next_difference(&mut self) -> Option<Difference> {
        let height = self.wanted.last()?.max(self.unmatched.last()?).height();
        let take_highest = |ids: &mut BTreeSet<PageId>| -> BTreeSet<PageId> {
            ids.extract_if(.., |id| id.height() == height).collect()
        };
        let wanted = take_highest(&mut self.wanted);
        let staged = take_highest(&mut self.unmatched);
        let bytes = wanted.symmetric_difference(&staged).map(|id| id.size()).sum();
        self.budget = self.budget.checked_sub(bytes).filter(|_| height > 0)?;
        Some(Difference {
            wanted: wanted.difference(&staged).copied().collect(),
            staged: staged.difference(&wanted).copied().collect(),
        })
    }

    pub fn open(&mut self, wanted: &[Page], staged: &[Page]) {
        self.wanted.extend(wanted.iter().flat_map(Page::links));
        self.unmatched.extend(staged.iter().flat_map(Page::links));
        self.staged.extend(staged.iter().flat_map(Page::links));
    }

    /// Pages that are staged, with all below them.
    pub fn into_staged(self) -> BTreeSet<PageId> {
        self.staged
    }
}
