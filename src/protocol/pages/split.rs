//! One site's share of a page. This shape is part of the stored and the wire format.
//!
//! Invariant: every site has a page's links whole, so that it can tell from its own disk which
//! pages a version needs. Only the payload is coded.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::page::{PAGE_ID_BYTES, Page, PageId};
use crate::coding::Code;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PageSplit {
    pub id: PageId,
    pub links: Vec<PageId>,
    pub payload_length: u32,
    /// Covers all the other fields, and the split's position.
    pub checksum: u64,
    pub bytes: Bytes,
}

impl PageSplit {
    /// One for each site, in the order of the layout.
    pub fn all_of(page: &Page, code: &Code) -> impl Iterator<Item = Self> {
        code.encode(page.payload()).into_iter().enumerate().map(|(index, bytes)| {
            let split = Self {
                id: page.id(),
                links: page.links().to_vec(),
                payload_length: page.payload().len() as u32,
                checksum: 0,
                bytes,
            };
            Self { checksum: split.checksum_at(index), ..split }
        })
    }

    fn checksum_at(&self, index: usize) -> u64 {
        let seed = u64::from(self.payload_length) << 8 | index as u64;
        let ids = [self.id].into_iter().chain(self.links.iter().copied());
        xxh3_64_with_seed(
            &self.bytes,
            ids.fold(seed, |seed, id| xxh3_64_with_seed(&id.to_bytes(), seed)),
        )
    }

    pub fn is_intact(&self, index: usize) -> bool {
        self.checksum == self.checksum_at(index)
    }

    pub fn size(&self) -> usize {
        (1 + self.links.len()) * PAGE_ID_BYTES + self.bytes.len()
    }

    /// The page, from the bytes of `k` of its splits by their position, if it matches the id.
    pub(super) fn decode(self, splits: &BTreeMap<usize, Bytes>, code: &Code) -> Option<Page> {
        let payload = code.decode(splits, self.payload_length as usize)?;
        Some(Page::new(self.links, payload)).filter(|page| page.id() == self.id)
    }
}
