//! The splits of pages: an entry in sled for each, and its bytes in a slab or a file.

use std::cell::Ref;
use std::ops::Bound;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::format::{self, PageEntry, PageOwner};
use super::store::DiskStore;
use crate::protocol::ids::Key;
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::split::PageSplit;
use crate::protocol::site::store::{NewPages, StampedPage};

impl DiskStore {
    /// The site nearly always goes on with the key whose pages it used last.
    fn page_owner(&self, key: &Key) -> PageOwner {
        let known = Ref::filter_map(self.last_page_owner.borrow(), Option::as_ref).ok();
        if let Some(owner) = known.filter(|it| it.0 == *key).map(|it| it.1) {
            return owner;
        }
        self.last_page_owner.borrow_mut().insert((key.detached(), PageOwner::of(key))).1
    }

    pub(super) fn page_entry(&self, key: &Key, id: PageId) -> Result<Option<PageEntry>> {
        let stored = self.get(&self.page_owner(key).entry_key(id))?;
        stored.map(|bytes| PageEntry::decode(&bytes)).transpose()
    }

    pub(super) fn read_page(&self, key: &Key, id: PageId) -> Result<Option<PageSplit>> {
        let Some(entry) = self.page_entry(key, id)? else { return Ok(None) };
        let content = match entry.shelf {
            Some(shelf) => self.read_shelf(shelf)?,
            None => self.read_file(&self.page_owner(key).file_name(id))?,
        };
        // What the disk has lost then fails its checksum, like any other damage.
        let bytes = content.and_then(format::decode_page_split).unwrap_or_default();
        let PageEntry { links, payload_length, checksum, .. } = entry;
        Ok(Some(PageSplit { id, links, payload_length, checksum, bytes }))
    }

    pub(super) fn list_pages(
        &self,
        key: &Key,
        after: Option<PageId>,
        limit: usize,
    ) -> Result<Vec<StampedPage>> {
        let owner = self.page_owner(key);
        let [first, last] = [0, u8::MAX].map(|byte| owner.entry_key(PageId::from_bytes([byte; _])));
        let start = after.map_or(Bound::Included(first), |id| Bound::Excluded(owner.entry_key(id)));
        let entries = self.entries((start, Bound::Included(last)), limit)?.into_iter();
        let stamped = entries.map(|(key, value)| {
            let (_, id) = format::decode_page_key(&key)?;
            Ok(StampedPage { id, stamp: PageEntry::decode(&value)?.stamp })
        });
        stamped.collect()
    }

    pub(super) fn add_pages(
        &mut self,
        key: &Key,
        NewPages { splits, stamp }: NewPages,
    ) -> Result<()> {
        let owner = self.page_owner(key);
        for PageSplit { id, links, payload_length, checksum, bytes } in splits {
            let old = self.release_page(owner, id)?;
            let bytes = format::encode_page_split(&bytes);
            let shelf = if bytes.len() > format::BODY_IN_SLAB_BYTES {
                self.set_file(owner.file_name(id), Some(bytes));
                None
            } else {
                let shelf = self.vacancies.take(bytes.len() as u32).context("a slab is full")?;
                self.set(format::shelf_key(shelf), Some(bytes));
                Some(shelf)
            };
            let entry = PageEntry { stamp, shelf, payload_length, checksum, links };
            self.replace(owner.entry_key(id), old, Some(format::encode(&entry)));
        }
        Ok(())
    }

    pub(super) fn drop_pages(&mut self, key: &Key, ids: Vec<PageId>) -> Result<()> {
        let owner = self.page_owner(key);
        for id in ids {
            let old = self.release_page(owner, id)?;
            self.replace(owner.entry_key(id), old, None);
        }
        Ok(())
    }

    /// Frees the space of the page's split, if it has one, and returns its entry.
    fn release_page(&mut self, owner: PageOwner, id: PageId) -> Result<Option<Bytes>> {
        let Some(stored) = self.get(&owner.entry_key(id))? else { return Ok(None) };
        match PageEntry::decode(&stored)?.shelf {
            Some(shelf) => self.vacancies.free(shelf, self.pending.through),
            None => self.set_file(owner.file_name(id), None),
        }
        Ok(Some(stored))
    }
}
