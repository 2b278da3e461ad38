//! Splits of versions that were just replaced, so that a hot key cannot starve its readers.
//!
//! Invariant: they are in memory only, and serve only readers who name their version.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::ids::Key;
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::paxos::ballot::ValueId;
use crate::protocol::paxos::record::Split;

const KEPT_FOR: Duration = Duration::from_secs(1);
const MAX_BYTES: usize = 16 << 20;
const READER_WORDS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Superseded {
    splits: BTreeMap<ValueId, Split>,
    order: VecDeque<(Duration, ValueId)>,
    bytes: usize,
    /// A bit for each class of keys that was read in this period, and in the one before.
    readers: [Vec<u64>; 2],
    period_ends: Duration,
}

/// The word and the bit.
fn class_of(key: &Key) -> (usize, u64) {
    ((key.hash() >> 6) as usize % READER_WORDS, 1 << (key.hash() % 64))
}

impl Superseded {
    pub fn get(&self, value: ValueId) -> Option<Split> {
        self.splits.get(&value).cloned()
    }

    pub fn note_reader(&mut self, key: &Key) {
        let (word, bit) = class_of(key);
        self.readers[0].resize(READER_WORDS, 0);
        self.readers[0][word] |= bit;
    }

    /// Keeping a split takes a read from the disk, which is wasted on a key that nobody reads.
    pub fn may_be_wanted(&self, key: &Key) -> bool {
        let (word, bit) = class_of(key);
        self.readers.iter().any(|period| period.get(word).is_some_and(|bits| bits & bit != 0))
    }

    pub fn keep(&mut self, value: ValueId, mut split: Split, now: Duration) {
        // It may be a slice of a whole record, which the bound would not count.
        if split.bytes.len() <= SMALL_BODY_BYTES {
            split.bytes = Bytes::copy_from_slice(&split.bytes);
        }
        let bytes = split.bytes.len();
        if self.splits.insert(value, split).is_none() {
            self.bytes += bytes;
            self.order.push_back((now, value));
        }
        self.trim(now);
    }

    pub fn trim(&mut self, now: Duration) {
        if now >= self.period_ends {
            self.readers = [Vec::new(), std::mem::take(&mut self.readers[0])];
            self.period_ends = now + KEPT_FOR;
        }
        while let Some((_, value)) =
            self.order.pop_front_if(|(since, _)| self.bytes > MAX_BYTES || *since + KEPT_FOR <= now)
        {
            self.bytes -= self.splits.remove(&value).map_or(0, |split| split.bytes.len());
        }
    }
}
