//! The [`Store`] of a real site: turns each change into entries of the log, and answers reads from
//! the overlay or the disk.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::commit::{CommitState, Committer, OnSync, WriteBatch};
use super::directory::{Directory, Owner};
use super::format::{self, PageOwner, StoredRecord, encode, shelf_id};
use super::overlay::{Overlay, size};
use super::record_cache::{CachedRecord, RecordCache};
use super::recover;
use super::slabs::{Shelf, Vacancies};
use super::space::Space;
use super::tables::Tables;
use crate::protocol::ids::{Cursor, Key};
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::split::PageSplit;
use crate::protocol::paxos::ballot::ValueId;
use crate::protocol::paxos::purpose::Purpose;
use crate::protocol::paxos::record::{Header, Record, Split};
use crate::protocol::site::store::{Meta, StampedPage, Store, StoreChange, StoreError};

/// Each takes a system call, during which the site waits.
const RUNS_GIVEN_BACK_AT_ONCE: usize = 32;

#[derive(Clone, Debug)]
pub struct StoreOptions {
    pub data_dir: PathBuf,
    pub cache_bytes: u64,
    /// Values are refused while this much waits in memory for the disk.
    pub max_overlay_bytes: u64,
    /// Values are refused with less free space than this.
    pub min_free_bytes: u64,
}

pub struct DiskStore {
    tables: Arc<Tables>,
    pub(super) vacancies: Vacancies,
    cache: RefCell<RecordCache>,
    pub(super) last_page_owner: RefCell<Option<(Key, PageOwner)>>,
    meta: Meta,
    overlay: Overlay,
    max_overlay_bytes: u64,
    pruned_through: u64,
    has_space_to_give_back: bool,
    pub(super) pending: WriteBatch,
    shared: Arc<CommitState>,
    /// `None` once a change could not be made, since none after it may be.
    committer: Option<Committer>,
    on_sync: OnSync,
}

impl DiskStore {
    /// `on_record` sees each record once. `on_sync` hears, from another thread, up to which change
    /// the store is durable, or why it never will be again.
    pub fn open(
        options: &StoreOptions,
        owner: &Owner,
        on_record: impl FnMut(&Key, &Record),
        on_sync: impl Fn(Result<u64, StoreError>) + Send + Sync + 'static,
    ) -> Result<Self> {
        let directory = Directory(options.data_dir.clone());
        let space = Arc::new(Space::new(directory.clone(), options.min_free_bytes, &owner.region));
        let recovered = recover::open(&directory, owner, options.cache_bytes, space, on_record)
            .with_context(|| format!("cannot open the data in {}", options.data_dir.display()))?;
        let shared = Arc::new(CommitState::new(&owner.region));
        recovered.tables.space.measure()?;
        let tables = Arc::new(recovered.tables);
        let log = (recovered.log, recovered.checksum);
        let on_sync: OnSync = Arc::new(on_sync);
        Ok(Self {
            committer: Some(Committer::start(
                tables.clone(),
                log,
                shared.clone(),
                on_sync.clone(),
            )?),
            on_sync,
            tables,
            vacancies: recovered.vacancies,
            cache: RefCell::default(),
            last_page_owner: RefCell::default(),
            has_space_to_give_back: true,
            meta: recovered.meta,
            overlay: Overlay::default(),
            max_overlay_bytes: options.max_overlay_bytes,
            pruned_through: 0,
            pending: WriteBatch { checksum: recovered.checksum, ..WriteBatch::default() },
            shared,
        })
    }

    /// Starts making the changes so far durable.
    pub fn commit(&mut self) {
        if !self.pending.entries.is_empty() {
            let WriteBatch { through, checksum, .. } = self.pending;
            let next = WriteBatch { through, checksum, ..WriteBatch::default() };
            let batch = std::mem::replace(&mut self.pending, next);
            if let Some(committer) = &self.committer {
                committer.submit(batch);
            }
        }
    }

    /// Lets go of what checkpoints have made needless. To be called every few milliseconds.
    pub fn tidy(&mut self) {
        let applied = self.shared.applied.load(Ordering::Acquire);
        if applied > self.pruned_through {
            self.pruned_through = applied;
            self.overlay.forget_through(applied);
            self.has_space_to_give_back = true;
        }
        if self.has_space_to_give_back {
            self.has_space_to_give_back =
                !self.vacancies.give_back(&self.tables.slabs, applied, RUNS_GIVEN_BACK_AT_ONCE);
        }
    }

    pub fn is_full(&self) -> bool {
        self.tables.space.free_bytes() < self.tables.space.floor_bytes(Purpose::NewData)
    }

    /// How much more it would take before it is full.
    pub fn room_bytes(&self) -> u64 {
        let space = &self.tables.space;
        space.free_bytes().saturating_sub(space.floor_bytes(Purpose::NewData))
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        match self.overlay.get(key) {
            Some(value) => Ok(value),
            None => Ok(self.tables.db.get(key).map_err(unreadable)?.map(Bytes::from_owner)),
        }
    }

    /// The first of the entries in a range, from sled and the overlay together.
    pub(super) fn entries(
        &self,
        range: (Bound<Bytes>, Bound<Bytes>),
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let mut found = BTreeMap::new();
        for entry in self.tables.db.range(range.clone()) {
            let (key, value) = entry.map_err(unreadable)?;
            if found.len() == limit {
                break;
            }
            let key = Bytes::from_owner(key);
            if self.overlay.get(&key).is_none() {
                found.insert(key, Bytes::from_owner(value));
            }
        }
        found.extend(self.overlay.first_in(&range, limit));
        Ok(found.into_iter().take(limit).collect())
    }

    pub(super) fn read_shelf(&self, shelf: Shelf) -> Result<Option<Bytes>, StoreError> {
        let recent = self.overlay.get(&format::shelf_key(shelf));
        recent.map_or_else(|| self.tables.slabs.read(shelf).map_err(unreadable), Ok)
    }

    pub(super) fn read_file(&self, name: &str) -> Result<Option<Bytes>, StoreError> {
        let recent = self.overlay.get(name.as_bytes());
        recent.map_or_else(|| self.tables.directory.read_split(name).map_err(unreadable), Ok)
    }

    /// Takes it out of the cache, so that there is never a second copy to go stale.
    fn take_record(&self, key: &Key) -> Result<Box<CachedRecord>, StoreError> {
        if let Some(cached) = self.cache.borrow_mut().take(key) {
            return Ok(cached);
        }
        let entry_key = format::record_key(key);
        let encoded = self.get(&entry_key)?;
        Ok(Box::new(CachedRecord::decode(key, entry_key, encoded).map_err(unreadable)?))
    }

    fn read_record<T>(
        &self,
        key: &Key,
        read: impl FnOnce(&StoredRecord) -> T,
    ) -> Result<T, StoreError> {
        let cached = self.take_record(key)?;
        let found = read(&cached.stored);
        self.cache.borrow_mut().put(cached);
        Ok(found)
    }

    fn overlay(&mut self, key: &Bytes, value: Option<Bytes>) {
        self.pending.bytes += size(key, &value);
        self.overlay.set(key, self.pending.through, value);
    }

    pub(super) fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        self.overlay(&key, value.clone());
        self.pending.entries.push((key, value));
    }

    /// Sets an entry that the store's checksum covers.
    pub(super) fn replace(&mut self, key: Bytes, old: Option<Bytes>, new: Option<Bytes>) {
        for value in old.iter().chain(&new) {
            self.pending.checksum ^= format::entry_hash(&key, value);
        }
        self.set(key, new);
    }

    pub(super) fn set_file(&mut self, name: String, content: Option<Bytes>) {
        self.overlay(&name.clone().into(), content.clone());
        self.pending.files.insert(name, content);
    }

    fn drop_split(&mut self, header: &Header, stored: &mut StoredRecord) {
        let id = shelf_id(header);
        if let Some(position) = stored.splits.iter().position(|it| it.0 == id) {
            stored.splits.remove(position);
        } else if let Some(position) = stored.shelves.iter().position(|it| it.0 == id) {
            self.vacancies.free(stored.shelves.remove(position).1, self.pending.through);
        } else if let Some(name) = format::file_name(header) {
            self.set_file(name, None);
        } else {
            format::chunk_keys(header).for_each(|key| self.set(key, None));
        }
    }

    fn keep_split(
        &mut self,
        header: &Header,
        split: Split,
        stored: &mut StoredRecord,
    ) -> Result<()> {
        // sled seldom gives space back, so the last of a volume goes to splits whose deletion does.
        if split.bytes.len() <= format::SPLIT_IN_RECORD_BYTES && !self.tables.space.is_nearly_full()
        {
            stored.splits.push((shelf_id(header), split));
        } else if let Some(name) = format::file_name(header) {
            self.set_file(name, Some(format::encode_split(&split)));
        } else {
            let content = format::encode_split(&split);
            let shelf = self.vacancies.take(content.len() as u32).context("a slab is full")?;
            stored.shelves.push((shelf_id(header), shelf));
            self.set(format::shelf_key(shelf), Some(content));
        }
        Ok(())
    }

    fn write_record(
        &mut self,
        key: &Key,
        [old, new]: [Record; 2],
        split: Option<(ValueId, Split)>,
    ) -> Result<()> {
        let mut cached = self.take_record(key)?;
        // This takes the old entry out of the checksum, and the second XOR puts the new one in.
        self.pending.checksum ^= cached.entry_hash();
        let given = split.as_ref().map(|(value, _)| *value);
        for header in old.stored_splits() {
            if Some(header.id) == given || !new.stored_splits().any(|kept| kept.id == header.id) {
                self.drop_split(header, &mut cached.stored);
            }
        }
        if let Some(((_, split), header)) =
            split.zip(new.stored_splits().find(|it| Some(it.id) == given))
        {
            self.keep_split(header, split, &mut cached.stored)?;
        }
        cached.stored.record = new;
        self.set(cached.entry_key.clone(), cached.encode());
        self.pending.checksum ^= cached.entry_hash();
        self.cache.get_mut().put(cached);
        Ok(())
    }
}

fn unreadable(error: impl std::fmt::Display) -> StoreError {
    StoreError(format!("cannot read from the disk: {error}"))
}

impl Store for DiskStore {
    fn meta(&self) -> Meta {
        self.meta.clone()
    }

    fn record(&self, key: &Key) -> Result<Record, StoreError> {
        self.read_record(key, |stored| stored.record.clone())
    }

    fn split(&self, key: &Key, header: &Header) -> Result<Option<Split>, StoreError> {
        let id = shelf_id(header);
        let (split, shelf) =
            self.read_record(key, |StoredRecord { splits, shelves, .. }| {
                let split = splits.iter().find(|it| it.0 == id).map(|it| it.1.clone());
                (split, shelves.iter().find(|it| it.0 == id).map(|it| it.1))
            })?;
        if split.is_some() {
            return Ok(split);
        }
        let content = match (shelf, format::file_name(header)) {
            (Some(shelf), _) => self.read_shelf(shelf)?,
            (None, Some(name)) => self.read_file(&name)?,
            (None, None) => {
                let chunks: Option<Vec<Bytes>> = format::chunk_keys(header)
                    .map(|key| self.get(&key))
                    .collect::<Result<_, _>>()?;
                chunks.map(|chunks| chunks.concat().into())
            }
        };
        Ok(content.and_then(format::decode_split))
    }

    fn scan(
        &self,
        from: &Cursor,
        last_hash: u64,
        limit: usize,
    ) -> Result<Vec<(Key, Record)>, StoreError> {
        if from.hash() > last_hash {
            return Ok(Vec::new());
        }
        let entries = self.entries(format::record_range(from, last_hash), limit)?;
        let decoded = entries.iter().map(|(key, value)| {
            Ok((format::decode_record_key(key)?, StoredRecord::decode(value)?.record))
        });
        decoded.collect::<Result<_>>().map_err(unreadable)
    }

    fn page(&self, key: &Key, id: PageId) -> Result<Option<PageSplit>, StoreError> {
        self.read_page(key, id).map_err(unreadable)
    }

    fn page_links(&self, key: &Key, id: PageId) -> Result<Option<Vec<PageId>>, StoreError> {
        Ok(self.page_entry(key, id).map_err(unreadable)?.map(|entry| entry.links))
    }

    fn pages(
        &self,
        key: &Key,
        after: Option<PageId>,
        limit: usize,
    ) -> Result<Vec<StampedPage>, StoreError> {
        self.list_pages(key, after, limit).map_err(unreadable)
    }

    fn has_room(&self, purpose: Purpose, bytes: usize) -> bool {
        let floor = self.tables.space.floor_bytes(purpose);
        let needed = floor.saturating_add((self.overlay.bytes() + bytes) as u64);
        (self.overlay.bytes() as u64) < self.max_overlay_bytes
            && self.tables.space.free_bytes() >= needed
    }

    fn write(&mut self, change: StoreChange) {
        self.pending.through += 1;
        let written = match change {
            StoreChange::Meta(meta) => {
                self.replace(format::META_KEY, Some(encode(&self.meta)), Some(encode(&meta)));
                self.meta = meta;
                Ok(())
            }
            // The log takes whole changes, so the two parts are durable together.
            StoreChange::Record { key, old, new, split, pages } => pages
                .map_or(Ok(()), |pages| self.add_pages(&key, pages))
                .and_then(|()| self.write_record(&key, [old, new], split)),
            StoreChange::AddPages(key, pages) => self.add_pages(&key, pages),
            StoreChange::DropPages(key, ids) => self.drop_pages(&key, ids),
        };
        if let Err(error) = written {
            self.committer = None;
            (self.on_sync)(Err(StoreError(format!("cannot change a record: {error:#}"))));
        }
    }
}
