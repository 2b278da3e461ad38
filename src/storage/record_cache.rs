//! The records that a site has just used, decoded. A write needs its key's record three times: for
//! the promise, the vote and the news that it is chosen.

use bytes::Bytes;

use super::format::{self, StoredRecord};
use crate::protocol::ids::Key;

const SLOTS: usize = 1024;
/// Larger ones take turns in one slot, which bounds the whole at a few megabytes.
const SLOT_BYTES: usize = 4 << 10;

pub struct CachedRecord {
    key: Key,
    pub entry_key: Bytes,
    /// `None` if the key has no record.
    encoded: Option<Bytes>,
    entry_hash: Option<u64>,
    pub stored: StoredRecord,
}

impl CachedRecord {
    pub fn decode(key: &Key, entry_key: Bytes, encoded: Option<Bytes>) -> anyhow::Result<Self> {
        let stored = encoded.as_ref().map(StoredRecord::decode).transpose()?.unwrap_or_default();
        Ok(Self { key: key.clone(), entry_key, encoded, entry_hash: None, stored })
    }

    /// Its part in the store's checksum.
    pub fn entry_hash(&mut self) -> u64 {
        let Some(encoded) = &self.encoded else { return 0 };
        *self.entry_hash.get_or_insert_with(|| format::entry_hash(&self.entry_key, encoded))
    }

    /// To be called after a change to `stored`.
    pub fn encode(&mut self) -> Option<Bytes> {
        self.encoded = (!self.stored.record.is_empty()).then(|| self.stored.encode());
        self.entry_hash = None;
        self.encoded.clone()
    }
}

/// Each key has one slot, by its hash, and the last slot is for a large record.
pub struct RecordCache(Vec<Option<Box<CachedRecord>>>);

impl Default for RecordCache {
    fn default() -> Self {
        Self(std::iter::repeat_with(|| None).take(SLOTS + 1).collect())
    }
}

impl RecordCache {
    pub fn take(&mut self, key: &Key) -> Option<Box<CachedRecord>> {
        let slots = [key.hash() as usize % SLOTS, SLOTS];
        slots.into_iter().find_map(|slot| self.0[slot].take_if(|cached| cached.key == *key))
    }

    pub fn put(&mut self, cached: Box<CachedRecord>) {
        let bytes = cached.entry_key.len() + cached.encoded.as_ref().map_or(0, Bytes::len);
        let slot = if bytes <= SLOT_BYTES { cached.key.hash() as usize % SLOTS } else { SLOTS };
        self.0[slot] = Some(cached);
    }
}
