//! What a tree holds.

use std::iter::Sum;
use std::ops::{Add, Range};

use bytes::Bytes;

/// What an entry weighs beyond its bytes. It bounds the number of short entries in a page, and is
/// part of the stored format.
pub const ENTRY_WEIGHT: usize = 8;

/// The entries of a list have no key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub key: Bytes,
    pub value: Bytes,
}

impl Entry {
    pub fn unkeyed(value: Bytes) -> Self {
        Self { key: Bytes::new(), value }
    }

    pub fn weight(&self) -> usize {
        ENTRY_WEIGHT + self.key.len() + self.value.len()
    }
}

/// How much there is in a tree, or in a part of one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extent {
    pub entries: usize,
    pub weight: usize,
}

impl Extent {
    pub fn of(entries: &[Entry]) -> Self {
        Self { entries: entries.len(), weight: entries.iter().map(Entry::weight).sum() }
    }

    /// Those of the keys and values alone.
    pub fn bytes(self) -> usize {
        self.weight.saturating_sub(ENTRY_WEIGHT * self.entries)
    }
}

impl Add for Extent {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { entries: self.entries + other.entries, weight: self.weight + other.weight }
    }
}

impl Sum for Extent {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), Add::add)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// Up to `count` positions from this end of a range.
    pub fn take(self, range: Range<usize>, count: usize) -> Range<usize> {
        let count = count.min(range.len());
        match self {
            Self::Front => range.start..range.start + count,
            Self::Back => range.end - count..range.end,
        }
    }
}
