//! How many keys a deployment holds, and how large they are, from a sample.

use std::collections::BTreeMap;

use anyhow::Result;
use pando::node::front_end::queries::Queries;
use pando::protocol::ids::{GroupId, Key, RECORD_DATABASE};
use pando::protocol::reconfig::catalog::{Catalog, KeyHomes};

/// Keys are listed in the order of their hashes, so the first are a fair sample of all.
const SAMPLE_BYTES: usize = 16 << 20;
const KEY_OVERHEAD_BYTES: usize = 128;

pub struct KeySample {
    /// Each with the length of its value.
    keys: Vec<(Key, u32)>,
    /// The share of all keys that was listed.
    pub sampled: f64,
}

#[derive(Clone, Copy, Default)]
pub struct Size {
    pub keys: u64,
    pub bytes: u64,
}

/// A group, and a layout of its plan.
pub type Place = (GroupId, usize);

impl KeySample {
    pub async fn take(queries: &Queries) -> Result<Self> {
        let mut keys = Vec::new();
        let mut bytes = 0;
        let mut first_hash = Some(0);
        while let Some(hash) = first_hash.filter(|_| bytes < SAMPLE_BYTES) {
            let page = queries.list(hash).await?;
            first_hash = page.end.map(|end| end.max(hash + 1));
            for it in page.keys {
                bytes += KEY_OVERHEAD_BYTES + it.key.name().len();
                if first_hash.is_none_or(|end| it.key.hash() < end)
                    && it.key.database() != RECORD_DATABASE
                {
                    keys.extend(it.value.map(|value| (it.key, value.length)));
                }
            }
        }
        Ok(Self { keys, sampled: first_hash.map_or(1.0, |end| end as f64 / u64::MAX as f64) })
    }

    /// The size of each class of keys, scaled up to the whole deployment.
    pub fn by<T: Ord>(&self, class: impl Fn(&Key) -> Option<T>) -> BTreeMap<T, Size> {
        let mut sizes = BTreeMap::<T, Size>::new();
        for (class, length) in self.keys.iter().filter_map(|(key, it)| Some((class(key)?, *it))) {
            let size = sizes.entry(class).or_default();
            size.keys += 1;
            size.bytes += u64::from(length);
        }
        for Size { keys, bytes } in sizes.values_mut() {
            [*keys, *bytes] = [*keys, *bytes].map(|count| (count as f64 / self.sampled) as u64);
        }
        sizes
    }

    /// What the catalog's change takes from each place to each other.
    pub fn moves(&self, catalog: &Catalog) -> BTreeMap<[Place; 2], Size> {
        self.by(|key| {
            let KeyHomes { from, to } = catalog.homes(key);
            let place = |id| Some((id, catalog.group(id)?.plan.layout_index(key.name())));
            Some([place(from).filter(|_| from != to)?, place(to)?])
        })
    }
}
