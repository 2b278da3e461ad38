//! Which buckets of a site's keys may come to need maintenance, so that the sweep can pass over the
//! rest.

use super::digests::bucket_of;
use crate::protocol::fast_map::FastMap;
use crate::protocol::ids::Key;
use crate::protocol::paxos::record::{Record, Replies};

/// How many such records each bucket of key hashes has. Those with none are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SweepIndex(FastMap<u16, u32>);

/// Whether the record can stay as it is for ever.
fn is_at_rest(record: &Record) -> bool {
    record.open.is_none()
        && record.done.as_ref().is_none_or(|done| {
            done.has_split
                && done.header.staging().is_none()
                && done.header.value.as_ref().is_some_and(|value| value.expires_at.is_none())
                && !done.header.recent.iter().any(|it| matches!(it.replies, Replies::InBody { .. }))
        })
}

impl SweepIndex {
    pub fn replace(&mut self, key: &Key, old: &Record, new: &Record) {
        let bucket = bucket_of(key.hash());
        match (is_at_rest(old), is_at_rest(new)) {
            (true, false) => *self.0.entry(bucket).or_default() += 1,
            (false, true) => match self.0.get_mut(&bucket) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.0.remove(&bucket)),
            },
            _ => {}
        }
    }

    pub fn buckets(&self) -> Vec<u16> {
        let mut buckets = Vec::from_iter(self.0.keys().copied());
        buckets.sort_unstable();
        buckets
    }

    pub fn has(&self, bucket: u16) -> bool {
        self.0.contains_key(&bucket)
    }
}
