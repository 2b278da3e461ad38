//! A page and its id. These shapes are part of the stored format.
//!
//! Invariant: an id is a hash of its page's links and payload. So a page never changes, anyone may
//! cache it without asking, and a copy of a tree has the same ids as the original.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

pub const PAGE_ID_BYTES: usize = 18;
const SIZES_PER_DOUBLING: u8 = 8;

/// Ids sort by height first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PageId {
    height: u8,
    size_class: u8,
    /// Cryptographic, since clients choose what is hashed.
    hash: [u8; 16],
}

fn largest_size_in(class: u8) -> usize {
    usize::from(SIZES_PER_DOUBLING + class % SIZES_PER_DOUBLING) << (class / SIZES_PER_DOUBLING)
}

fn class_of(size: usize) -> u8 {
    let doublings = (size / usize::from(SIZES_PER_DOUBLING)).max(1).ilog2();
    let least = u8::try_from(doublings * u32::from(SIZES_PER_DOUBLING)).unwrap_or(u8::MAX);
    (least..u8::MAX).find(|class| largest_size_in(*class) >= size).unwrap_or(u8::MAX)
}

impl PageId {
    /// Zero for a page without links, and else one more than the highest of its links.
    pub fn height(self) -> u8 {
        self.height
    }

    /// The page's size, rounded up by at most an eighth. It bounds a fetch before that is made.
    pub fn size(self) -> usize {
        largest_size_in(self.size_class)
    }

    pub fn to_bytes(self) -> [u8; PAGE_ID_BYTES] {
        let mut bytes = [self.height; PAGE_ID_BYTES];
        bytes[1] = self.size_class;
        bytes[2..].copy_from_slice(&self.hash);
        bytes
    }

    pub fn from_bytes([height, size_class, hash @ ..]: [u8; PAGE_ID_BYTES]) -> Self {
        Self { height, size_class, hash }
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_bytes().iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", &self.to_string()[..12])
    }
}

/// Cheap to clone. Its id is never sent, but worked out again by whoever receives it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(Arc<[PageId]>, Bytes)", into = "(Arc<[PageId]>, Bytes)")]
pub struct Page {
    id: PageId,
    links: Arc<[PageId]>,
    payload: Bytes,
}

pub type PagesById = BTreeMap<PageId, Page>;

impl Page {
    pub fn new(links: impl Into<Arc<[PageId]>>, payload: Bytes) -> Self {
        let links = links.into();
        let mut digest = Context::new(&SHA256);
        digest.update(&(links.len() as u64).to_be_bytes());
        links.iter().for_each(|link| digest.update(&link.to_bytes()));
        digest.update(&payload);
        let id = PageId {
            height: links.iter().map(|link| link.height.saturating_add(1)).max().unwrap_or(0),
            size_class: class_of(links.len() * PAGE_ID_BYTES + payload.len()),
            hash: *digest.finish().as_ref().first_chunk().expect("SHA-256 has 32 bytes"),
        };
        Self { id, links, payload }
    }

    pub fn id(&self) -> PageId {
        self.id
    }

    pub fn links(&self) -> &[PageId] {
        &self.links
    }

    pub fn payload(&self) -> &Bytes {
        &self.payload
    }
}

impl From<(Arc<[PageId]>, Bytes)> for Page {
    fn from((links, payload): (Arc<[PageId]>, Bytes)) -> Self {
        Self::new(links, payload)
    }
}

impl From<Page> for (Arc<[PageId]>, Bytes) {
    fn from(page: Page) -> Self {
        (page.links, page.payload)
    }
}

pub fn total_size<'a>(pages: impl IntoIterator<Item = &'a Page>) -> usize {
    pages.into_iter().map(|page| page.id.size()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_overstates_its_page_by_at_most_an_eighth() {
        for length in (0..5000).chain([1 << 20, (1 << 20) + 1]) {
            let size = Page::new([], vec![0; length].into()).id().size();
            assert!((length..=(length + length / 8).max(8)).contains(&size), "{length}: {size}");
        }
    }

    #[test]
    fn a_link_cannot_pass_for_payload() {
        let leaf = Page::new([], "leaf".into()).id();
        let linked = Page::new([leaf], Bytes::new()).id();
        let spelled_out = Page::new([], leaf.to_bytes().to_vec().into()).id();
        assert_ne!(linked.hash, spelled_out.hash);
        assert_eq!([leaf.height(), linked.height()], [0, 1]);
        assert_eq!(PageId::from_bytes(linked.to_bytes()), linked);
    }
}
