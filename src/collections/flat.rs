//! The entries of a whole set, hash or sorted set, in the order in which they are stored.

use std::cell::{Cell, OnceCell};
use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::entry::{Entry, Extent};

/// An earlier release may have stored millions of entries whole. Searching them is quicker than
/// indexing them, unless it is done more often than this.
const SEARCHES_BEFORE_INDEXING: u32 = 16;
const WORTH_INDEXING: usize = 1024;

#[derive(Default)]
pub struct Flat {
    entries: Vec<Entry>,
    weight: usize,
    searches: Cell<u32>,
    index: OnceCell<HashMap<Bytes, usize>>,
}

/// A clone is about to be changed, so it has no use for the index.
impl Clone for Flat {
    fn clone(&self) -> Self {
        Self::new(self.entries.clone())
    }
}

impl Flat {
    pub fn new(entries: Vec<Entry>) -> Self {
        Self { weight: Extent::of(&entries).weight, entries, ..Self::default() }
    }

    /// From stored strings: each key and, if `has_values`, its value.
    pub fn of_strings(mut strings: impl Iterator<Item = Bytes>, has_values: bool) -> Self {
        let entries = std::iter::from_fn(|| {
            let key = strings.next()?;
            Some(Entry { key, value: if has_values { strings.next()? } else { Bytes::new() } })
        });
        Self::new(entries.collect())
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn extent(&self) -> Extent {
        Extent { entries: self.entries.len(), weight: self.weight }
    }

    pub fn position(&self, key: &[u8]) -> Option<usize> {
        self.searches.set(self.searches.get().saturating_add(1));
        if self.entries.len() < WORTH_INDEXING || self.searches.get() <= SEARCHES_BEFORE_INDEXING {
            return self.entries.iter().position(|entry| entry.key == key);
        }
        let index = || self.entries.iter().map(|entry| entry.key.clone()).zip(0..).collect();
        self.index.get_or_init(index).get(key).copied()
    }

    pub fn splice(&mut self, range: Range<usize>, new: Option<Entry>) {
        self.index.take();
        self.weight += new.as_ref().map_or(0, Entry::weight);
        self.weight -= self.entries.splice(range, new).map(|old| old.weight()).sum::<usize>();
    }
}
