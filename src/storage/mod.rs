//! A site's store for one group: sled, a write-ahead log in front of it, and files for large splits.
//!
//! sled's `flush` does not survive a power cut, so a change counts as durable only once the log has
//! been through `fdatasync`. Until it has reached sled, reads find it in an overlay.

mod commit;
mod directory;
mod estate;
mod format;
pub mod log;
mod recover;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use bytes::Bytes;

pub use directory::{FIRST_START, Owner};
pub use estate::Estate;
pub use format::{decode, encode};

use crate::protocol::{Change, Cursor, Header, Key, Meta, Record, Split, Store, StoreError};
use commit::{Committer, Group, Shared};
use directory::Directory;
use format::Place;

const MAX_OVERLAY_BYTES: usize = 256 << 20;

#[derive(Clone, Debug)]
pub struct StoreOptions {
    pub data_dir: PathBuf,
    pub cache_bytes: u64,
    /// Values are refused with less free space than this, and deletions with a quarter of it.
    pub min_free_bytes: u64,
}

pub struct DiskStore {
    directory: Directory,
    db: sled::Db,
    meta: Meta,
    min_free_bytes: u64,
    /// By sled key, or by split file name: the number of the change, and the new content.
    overlay: BTreeMap<Bytes, (u64, Option<Bytes>)>,
    overlay_bytes: usize,
    pruned_through: u64,
    pending: Group,
    shared: Arc<Shared>,
    committer: Committer,
}

impl DiskStore {
    /// `on_sync` hears, from another thread, up to which change the store is durable, or why it
    /// never will be again.
    pub fn open(
        options: &StoreOptions,
        owner: &Owner,
        on_sync: impl Fn(Result<u64, StoreError>) + Send + 'static,
    ) -> Result<Self> {
        let directory = Directory(options.data_dir.clone());
        let recovered = recover::open(&directory, owner, options.cache_bytes)
            .with_context(|| format!("cannot open the data in {}", options.data_dir.display()))?;
        let shared = Arc::new(Shared::new(&owner.region));
        shared.measure_space(&directory)?;
        let (db, log) = (recovered.db, recovered.log);
        Ok(Self {
            committer: Committer::start(
                directory.clone(),
                db.clone(),
                log,
                shared.clone(),
                on_sync,
            )?,
            directory,
            db,
            meta: recovered.meta,
            min_free_bytes: options.min_free_bytes,
            overlay: BTreeMap::new(),
            overlay_bytes: 0,
            pruned_through: 0,
            pending: Group { checksum: recovered.checksum, ..Group::default() },
            shared,
        })
    }

    /// Starts making the changes so far durable.
    pub fn commit(&mut self) {
        if !self.pending.entries.is_empty() {
            let Group { through, checksum, .. } = self.pending;
            let next = Group { through, checksum, ..Group::default() };
            self.committer.submit(std::mem::replace(&mut self.pending, next));
        }
        let applied = self.shared.applied.load(Ordering::Acquire);
        if applied > self.pruned_through {
            self.pruned_through = applied;
            self.overlay.retain(|_, (change, _)| *change > applied);
            self.overlay_bytes = self.overlay.iter().map(|(key, (_, it))| size(key, it)).sum();
        }
    }

    pub fn is_full(&self) -> bool {
        self.shared.free_bytes.load(Ordering::Relaxed) < self.min_free_bytes
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        match self.overlay.get(key) {
            Some((_, value)) => Ok(value.clone()),
            None => Ok(self.db.get(key).map_err(unreadable)?.map(Bytes::from_owner)),
        }
    }

    fn overlay(&mut self, key: Bytes, value: Option<Bytes>) {
        self.overlay_bytes += size(&key, &value);
        self.overlay.insert(key, (self.pending.through, value));
    }

    fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        self.pending.entries.push((key.clone(), value.clone()));
        self.overlay(key, value);
    }

    /// Sets an entry that the store's checksum covers.
    fn replace(&mut self, key: Bytes, old: Option<Bytes>, new: Option<Bytes>) {
        for value in old.iter().chain(&new) {
            self.pending.checksum ^= format::entry_hash(&key, value);
        }
        self.set(key, new);
    }

    fn set_split(&mut self, header: &Header, split: Option<&Split>) {
        let content = split.map(format::encode_split);
        match format::split_place(header) {
            Place::File(name) => {
                self.overlay(name.clone().into(), content.clone());
                self.pending.files.insert(name, content);
            }
            Place::Chunks(keys) => {
                let count = keys.len();
                for (index, key) in keys.into_iter().enumerate() {
                    let chunk = |all: &Bytes| {
                        all.slice(all.len() * index / count..all.len() * (index + 1) / count)
                    };
                    self.set(key, content.as_ref().map(chunk));
                }
            }
        }
    }
}

fn size(key: &Bytes, value: &Option<Bytes>) -> usize {
    key.len() + value.as_ref().map_or(0, Bytes::len)
}

fn unreadable(error: impl std::fmt::Display) -> StoreError {
    StoreError(format!("cannot read from the disk: {error}"))
}

impl Store for DiskStore {
    fn meta(&self) -> Meta {
        self.meta.clone()
    }

    fn record(&self, key: &Key) -> Result<Record, StoreError> {
        let stored = self.get(&format::record_key(key))?;
        stored.map_or(Ok(Record::default()), |bytes| decode(&bytes).map_err(unreadable))
    }

    fn split(&self, header: &Header) -> Result<Option<Split>, StoreError> {
        let content = match format::split_place(header) {
            Place::File(name) => match self.overlay.get(name.as_bytes()) {
                Some((_, content)) => content.clone(),
                None => self.directory.read_split(&name).map_err(unreadable)?,
            },
            Place::Chunks(keys) => {
                let chunks: Option<Vec<Bytes>> =
                    keys.iter().map(|key| self.get(key)).collect::<Result<_, _>>()?;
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
        let range: (Bound<Bytes>, Bound<Bytes>) = format::record_range(from, last_hash);
        let mut found = BTreeMap::new();
        for entry in self.db.range(range.clone()) {
            let (key, value) = entry.map_err(unreadable)?;
            if found.len() == limit {
                break;
            }
            if !self.overlay.contains_key(&key[..]) {
                found.insert(Bytes::from_owner(key), Bytes::from_owner(value));
            }
        }
        let recent = self.overlay.range(range);
        found.extend(
            recent.filter_map(|(key, (_, it))| Some((key.clone(), it.clone()?))).take(limit),
        );
        let decoded = found
            .iter()
            .take(limit)
            .map(|(key, value)| Ok((format::decode_record_key(key)?, decode(value)?)));
        decoded.collect::<Result<_>>().map_err(unreadable)
    }

    fn has_room(&self, bytes: usize) -> bool {
        let reserve = if bytes == 0 { self.min_free_bytes / 4 } else { self.min_free_bytes };
        let needed = reserve.saturating_add((self.overlay_bytes + bytes) as u64);
        self.overlay_bytes < MAX_OVERLAY_BYTES
            && self.shared.free_bytes.load(Ordering::Relaxed) >= needed
    }

    fn write(&mut self, change: Change) {
        self.pending.through += 1;
        match change {
            Change::Meta(meta) => {
                self.replace(format::META_KEY, Some(encode(&self.meta)), Some(encode(&meta)));
                self.meta = meta;
            }
            Change::Record { key, old, new, split } => {
                for header in old.stored_splits() {
                    if !new.stored_splits().any(|kept| kept.id == header.id) {
                        self.set_split(header, None);
                    }
                }
                if let Some((value, split)) = split
                    && let Some(header) = new.stored_splits().find(|header| header.id == value)
                {
                    self.set_split(header, Some(&split));
                }
                let [old, new] = [old, new].map(|it| (!it.is_empty()).then(|| encode(&it)));
                self.replace(format::record_key(&key), old, new);
            }
        }
    }
}
