//! The changes that reads find in memory, until a checkpoint has applied them.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;

use super::format::record_hash;

/// Roughly what the overlay and a checkpoint spend on an entry beyond its bytes.
const ENTRY_OVERHEAD_BYTES: usize = 128;
const BUCKET_BITS: u32 = 12;

pub struct Overlay {
    /// Records sort by the hash of their key, so its first bits give each a short, sorted list.
    records: Vec<Vec<RecordEntry>>,
    /// By key in the log, or by split file name.
    others: BTreeMap<Bytes, Change>,
    bytes: usize,
}

struct RecordEntry {
    /// It nearly always spares a look at the key.
    hash: u64,
    key: Bytes,
    change: Change,
}

struct Change {
    number: u64,
    content: Option<Bytes>,
}

pub fn size(key: &Bytes, value: &Option<Bytes>) -> usize {
    ENTRY_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len)
}

fn bucket_of(hash: u64) -> usize {
    (hash >> (u64::BITS - BUCKET_BITS)) as usize
}

fn search(bucket: &[RecordEntry], hash: u64, key: &[u8]) -> Result<usize, usize> {
    bucket.binary_search_by(|entry| entry.hash.cmp(&hash).then_with(|| entry.key[..].cmp(key)))
}

impl Default for Overlay {
    fn default() -> Self {
        let records = std::iter::repeat_with(Vec::new).take(1 << BUCKET_BITS).collect();
        Self { records, others: BTreeMap::new(), bytes: 0 }
    }
}

impl Overlay {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `Some(None)` if the entry has been removed.
    pub fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let change = match record_hash(key) {
            Some(hash) => {
                let bucket = &self.records[bucket_of(hash)];
                &bucket[search(bucket, hash, key).ok()?].change
            }
            None => self.others.get(key)?,
        };
        Some(change.content.clone())
    }

    /// The first entries that have not been removed. The range holds either records or none.
    pub fn first_in(
        &self,
        range: &(Bound<Bytes>, Bound<Bytes>),
        limit: usize,
    ) -> Vec<(Bytes, Bytes)> {
        let present =
            |(key, change): (&Bytes, &Change)| Some((key.clone(), change.content.clone()?));
        let bucket_at = |bound: &Bound<Bytes>| match bound {
            Bound::Included(key) | Bound::Excluded(key) => record_hash(key).map(bucket_of),
            Bound::Unbounded => None,
        };
        let Some(first) = bucket_at(&range.0) else {
            return self.others.range(range.clone()).filter_map(present).take(limit).collect();
        };
        let last = bucket_at(&range.1).unwrap_or(self.records.len() - 1);
        let entries =
            self.records[first..=last].iter().flatten().filter(|it| range.contains(&it.key));
        entries.filter_map(|it| present((&it.key, &it.change))).take(limit).collect()
    }

    pub fn set(&mut self, key: &Bytes, number: u64, content: Option<Bytes>) {
        self.bytes += size(key, &content);
        let change = Change { number, content };
        let replaced = match record_hash(key) {
            Some(hash) => {
                let bucket = &mut self.records[bucket_of(hash)];
                match search(bucket, hash, key) {
                    Ok(index) => Some(std::mem::replace(&mut bucket[index].change, change)),
                    Err(index) => {
                        return bucket
                            .insert(index, RecordEntry { hash, key: key.clone(), change });
                    }
                }
            }
            None => self.others.insert(key.clone(), change),
        };
        self.bytes -= replaced.map_or(0, |old| size(key, &old.content));
    }

    pub fn forget_through(&mut self, applied: u64) {
        let mut is_needed = |key: &Bytes, change: &Change| {
            if change.number <= applied {
                self.bytes -= size(key, &change.content);
            }
            change.number > applied
        };
        self.others.retain(|key, change| is_needed(key, change));
        for bucket in &mut self.records {
            bucket.retain(|entry| is_needed(&entry.key, &entry.change));
            bucket.shrink_to(8.max(2 * bucket.len()));
        }
    }
}
