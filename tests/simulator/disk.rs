//! A disk in memory that loses its unsynced changes in a crash.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use pando::plan::SiteId;
use pando::protocol::env::Env;
use pando::protocol::ids::{Cursor, Key, Uid};
use pando::protocol::pages::page::PageId;
use pando::protocol::pages::split::PageSplit;
use pando::protocol::paxos::ballot::ValueId;
use pando::protocol::paxos::purpose::Purpose;
use pando::protocol::paxos::record::{Header, Record, Split};
use pando::protocol::site::Site;
use pando::protocol::site::inventory::Inventory;
use pando::protocol::site::standing::Standing;
use pando::protocol::site::store::{Meta, NewPages, StampedPage, Store, StoreChange, StoreError};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Contents {
    pub meta: Meta,
    pub records: BTreeMap<Key, Record>,
    pub splits: BTreeMap<ValueId, Split>,
    pub pages: BTreeMap<(Key, PageId), (PageSplit, Uid)>,
}

impl Contents {
    fn add_pages(&mut self, key: &Key, NewPages { splits, stamp }: &NewPages) {
        self.pages.extend(splits.iter().map(|it| ((key.clone(), it.id), (it.clone(), *stamp))));
    }

    fn apply(&mut self, change: &StoreChange) {
        match change {
            StoreChange::Meta(meta) => self.meta = meta.clone(),
            StoreChange::AddPages(key, pages) => self.add_pages(key, pages),
            StoreChange::DropPages(key, ids) => {
                ids.iter().for_each(|id| _ = self.pages.remove(&(key.clone(), *id)))
            }
            StoreChange::Record { key, old, new, split, pages } => {
                pages.iter().for_each(|pages| self.add_pages(key, pages));
                let replaced = match new.is_empty() {
                    true => self.records.remove(key),
                    false => self.records.insert(key.clone(), new.clone()),
                };
                assert_eq!(
                    &replaced.unwrap_or_default(),
                    old,
                    "a change was made to a stale record"
                );
                self.splits.extend(split.clone());
                for header in old.stored_splits() {
                    if new.stored_splits().all(|kept| kept.id != header.id) {
                        self.splits.remove(&header.id);
                    }
                }
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Disk {
    pub visible: Contents,
    pub durable: Contents,
    unsynced: VecDeque<StoreChange>,
    /// The number of the last durable change.
    pub synced: u64,
    /// It has no room for this purpose, nor for any that may use less of the disk.
    pub full_for: Option<Purpose>,
    /// Splits cannot be read just now.
    pub is_hiccuping: bool,
    corrupted_pages: BTreeSet<(Key, PageId)>,
}

impl Disk {
    pub fn new(standing: Standing) -> Self {
        let empty = Contents {
            meta: Meta::new(standing),
            records: <_>::default(),
            splits: <_>::default(),
            pages: <_>::default(),
        };
        Self {
            visible: empty.clone(),
            durable: empty,
            unsynced: VecDeque::new(),
            synced: 0,
            full_for: None,
            is_hiccuping: false,
            corrupted_pages: BTreeSet::new(),
        }
    }

    pub fn boot(self, id: SiteId, env: Env) -> Site<Self> {
        let mut inventory = Inventory::default();
        self.visible.records.iter().for_each(|(key, record)| inventory.add(key, record, &env.plan));
        Site::new(id, self, inventory, env)
    }

    pub fn unsynced(&self) -> usize {
        self.unsynced.len()
    }

    /// Makes the oldest `count` changes durable, and returns them. That a corrupt page is dropped
    /// is left out, since the fault has taken that page, and not the site.
    pub fn sync(&mut self, count: usize) -> Vec<StoreChange> {
        self.synced += count as u64;
        let mut changes = Vec::from_iter(self.unsynced.drain(..count));
        for change in &mut changes {
            self.durable.apply(change);
            if let StoreChange::DropPages(key, ids) = change {
                ids.retain(|id| !self.corrupted_pages.contains(&(key.clone(), *id)));
            }
        }
        changes
    }

    /// What the next start finds.
    pub fn after_crash(&self) -> Self {
        Self { visible: self.durable.clone(), unsynced: VecDeque::new(), synced: 0, ..self.clone() }
    }

    pub fn corrupt_page(&mut self, page: (Key, PageId)) {
        for contents in [&mut self.visible, &mut self.durable] {
            if let Some((split, _)) = contents.pages.get_mut(&page) {
                split.checksum = split.checksum.wrapping_add(1);
            }
        }
        self.corrupted_pages.insert(page);
    }

    pub fn corrupt(&mut self, value: ValueId) {
        for contents in [&mut self.visible, &mut self.durable] {
            if let Some(split) = contents.splits.get_mut(&value) {
                split.bytes = split.bytes.iter().map(|byte| byte.wrapping_add(1)).collect();
            }
        }
    }
}

impl Store for Disk {
    fn meta(&self) -> Meta {
        self.visible.meta.clone()
    }

    fn record(&self, key: &Key) -> Result<Record, StoreError> {
        Ok(self.visible.records.get(key).cloned().unwrap_or_default())
    }

    fn split(&self, _: &Key, header: &Header) -> Result<Option<Split>, StoreError> {
        if self.is_hiccuping {
            return Err(StoreError("too many open files".into()));
        }
        Ok(self.visible.splits.get(&header.id).cloned())
    }

    fn scan(
        &self,
        from: &Cursor,
        last_hash: u64,
        limit: usize,
    ) -> Result<Vec<(Key, Record)>, StoreError> {
        let records = self.visible.records.iter();
        let within = records.filter(|(key, _)| from.precedes(key) && key.hash() <= last_hash);
        Ok(within.take(limit).map(|(key, record)| (key.clone(), record.clone())).collect())
    }

    fn page(&self, key: &Key, id: PageId) -> Result<Option<PageSplit>, StoreError> {
        if self.is_hiccuping {
            return Err(StoreError("too many open files".into()));
        }
        Ok(self.visible.pages.get(&(key.clone(), id)).map(|(split, _)| split.clone()))
    }

    fn page_links(&self, key: &Key, id: PageId) -> Result<Option<Vec<PageId>>, StoreError> {
        Ok(self.visible.pages.get(&(key.clone(), id)).map(|(split, _)| split.links.clone()))
    }

    fn pages(
        &self,
        key: &Key,
        after: Option<PageId>,
        limit: usize,
    ) -> Result<Vec<StampedPage>, StoreError> {
        let first = Bound::Included((key.clone(), PageId::from_bytes([0; _])));
        let start = after.map_or(first, |id| Bound::Excluded((key.clone(), id)));
        let own =
            self.visible.pages.range((start, Bound::Unbounded)).take_while(|it| it.0.0 == *key);
        Ok(own
            .take(limit)
            .map(|(_, (split, stamp))| StampedPage { id: split.id, stamp: *stamp })
            .collect())
    }

    fn has_room(&self, purpose: Purpose, _: usize) -> bool {
        Some(purpose) > self.full_for
    }

    fn write(&mut self, change: StoreChange) {
        self.visible.apply(&change);
        self.unsynced.push_back(change);
    }
}
