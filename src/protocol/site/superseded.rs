//! Splits of versions that were just replaced, so that a hot key cannot starve its readers.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::protocol::{Split, ValueId};

const KEPT_FOR: Duration = Duration::from_secs(1);
const MAX_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Superseded {
    splits: BTreeMap<ValueId, Split>,
    order: VecDeque<(Duration, ValueId)>,
    bytes: usize,
}

impl Superseded {
    pub fn get(&self, value: ValueId) -> Option<Split> {
        self.splits.get(&value).cloned()
    }

    pub fn keep(&mut self, value: ValueId, split: Split, now: Duration) {
        let bytes = split.bytes.len();
        if self.splits.insert(value, split).is_none() {
            self.bytes += bytes;
            self.order.push_back((now, value));
        }
        self.trim(now);
    }

    pub fn trim(&mut self, now: Duration) {
        while let Some((_, value)) =
            self.order.pop_front_if(|(since, _)| self.bytes > MAX_BYTES || *since + KEPT_FOR <= now)
        {
            self.bytes -= self.splits.remove(&value).map_or(0, |split| split.bytes.len());
        }
    }
}
