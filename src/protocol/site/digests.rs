//! A summary of what a site holds, which two sites compare to find where they differ.

use std::ops::RangeInclusive;

use crate::plan::Plan;
use crate::protocol::fast_map::FastMap;
use crate::protocol::ids::Key;
use crate::protocol::paxos::record::Record;

const BUCKET_SHIFT: u32 = 64 - 12;

/// For each layout and bucket of key hashes, the XOR over the chosen versions that the site holds
/// with their splits. Empty buckets are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Digests(FastMap<(u8, u16), u64>);

impl Digests {
    pub fn replace(&mut self, key: &Key, old: &Record, new: &Record, plan: &Plan) {
        let digest_of = |record: &Record| {
            record
                .done
                .as_ref()
                .filter(|done| done.has_split)
                .map_or(0, |done| done.header.id.0.scrambled())
        };
        let change = digest_of(old) ^ digest_of(new);
        if change == 0 {
            return;
        }
        let place = (plan.layout_index(key.name()) as u8, bucket_of(key.hash()));
        let digest = self.0.entry(place).or_default();
        *digest ^= change;
        if *digest == 0 {
            self.0.remove(&place);
        }
    }

    pub fn buckets(&self, layout: u8) -> impl Iterator<Item = (u16, u64)> {
        let mut buckets = Vec::from_iter(self.in_any_order(layout));
        buckets.sort_unstable();
        buckets.into_iter()
    }

    fn in_any_order(&self, layout: u8) -> impl Iterator<Item = (u16, u64)> {
        let buckets = self.0.iter().filter(move |((of, _), _)| *of == layout);
        buckets.map(|((_, bucket), digest)| (*bucket, *digest))
    }

    pub fn root(&self, layout: u8) -> u64 {
        self.in_any_order(layout).fold(0, |root, (_, digest)| root ^ digest)
    }

    /// The buckets in which a peer holds something, and not the same as this site.
    pub fn differing(&self, layout: u8, theirs: &[(u16, u64)]) -> Vec<u16> {
        let differs =
            |(bucket, digest): &&(u16, u64)| self.0.get(&(layout, *bucket)) != Some(digest);
        theirs.iter().filter(differs).map(|(bucket, _)| *bucket).collect()
    }
}

pub fn bucket_of(hash: u64) -> u16 {
    (hash >> BUCKET_SHIFT) as u16
}

pub fn hashes_in(bucket: u16) -> RangeInclusive<u64> {
    let first = u64::from(bucket) << BUCKET_SHIFT;
    first..=first | ((1 << BUCKET_SHIFT) - 1)
}
