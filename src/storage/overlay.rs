//! The changes that reads find in memory, until a checkpoint has applied them.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;

/// Roughly what the overlay and a checkpoint spend on an entry beyond its bytes.
const ENTRY_OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub struct Overlay {
    /// By key in the log, or by split file name: the number of the change, and the new content.
    entries: BTreeMap<SortKey, (u64, Option<Bytes>)>,
    bytes: usize,
}

/// Sorts as its bytes do, mostly without following the pointer to them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct SortKey {
    first_bytes: [u64; 2],
    pub bytes: Bytes,
}

impl From<Bytes> for SortKey {
    fn from(bytes: Bytes) -> Self {
        let mut first = [[0; 8]; 2];
        let length = bytes.len().min(16);
        first.as_flattened_mut()[..length].copy_from_slice(&bytes[..length]);
        Self { first_bytes: first.map(u64::from_be_bytes), bytes }
    }
}

pub fn size(key: &Bytes, value: &Option<Bytes>) -> usize {
    ENTRY_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len)
}

impl Overlay {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `Some(None)` if the entry has been removed.
    pub fn get(&self, key: Bytes) -> Option<Option<Bytes>> {
        self.entries.get(&key.into()).map(|(_, value)| value.clone())
    }

    /// Leaves out the entries that have been removed.
    pub fn range(
        &self,
        (start, end): (Bound<Bytes>, Bound<Bytes>),
    ) -> impl Iterator<Item = (Bytes, Bytes)> {
        let entries = self.entries.range((start.map(SortKey::from), end.map(SortKey::from)));
        entries.filter_map(|(key, (_, value))| Some((key.bytes.clone(), value.clone()?)))
    }

    pub fn set(&mut self, key: Bytes, change: u64, value: Option<Bytes>) {
        self.bytes += size(&key, &value);
        if let Some((_, old)) = self.entries.insert(key.clone().into(), (change, value)) {
            self.bytes -= size(&key, &old);
        }
    }

    pub fn forget_through(&mut self, applied: u64) {
        let all = std::mem::take(&mut self.entries).into_iter();
        self.entries = all.filter(|(_, (change, _))| *change > applied).collect();
        self.bytes = self.entries.iter().map(|(key, (_, value))| size(&key.bytes, value)).sum();
    }
}
