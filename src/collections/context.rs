//! Where a value's pages come from, and how large they are to be.

use crate::protocol::pages::view::{KeyPages, PageError};

pub type PageResult<T> = Result<T, PageError>;

#[derive(Clone, Copy, Debug)]
pub struct PageShape {
    /// The most that a leaf weighs, unless it has only one entry.
    pub leaf_weight: usize,
    /// The most children that a branch has. At least four.
    pub fanout: usize,
    /// The length of each piece of a paged string. It is part of the stored format.
    pub piece_bytes: usize,
}

impl PageShape {
    /// A million entries of 100 bytes are three pages deep. Wider branches would not save a level
    /// there, and every change would have more to rewrite.
    pub const DEFAULT: Self = Self { leaf_weight: 4096, fanout: 64, piece_bytes: 1016 };

    /// A heavier value becomes paged. It becomes whole again at half of this.
    pub fn whole_weight(self) -> usize {
        2 * self.leaf_weight
    }
}

#[derive(Clone)]
pub struct PageContext {
    pub pages: KeyPages,
    pub shape: PageShape,
}

/// Goes on past a result that lacks a page, so that all their pages are fetched together.
pub fn gather<T>(results: impl IntoIterator<Item = PageResult<T>>) -> PageResult<Vec<T>> {
    Vec::from_iter(results).into_iter().collect()
}
