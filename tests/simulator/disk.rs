//! A disk in memory that loses its unsynced changes in a crash.

use std::collections::{BTreeMap, VecDeque};

use pando::plan::SiteId;
use pando::protocol::env::Env;
use pando::protocol::ids::{Cursor, Key};
use pando::protocol::paxos::ballot::ValueId;
use pando::protocol::paxos::record::{Header, Record, Split};
use pando::protocol::site::Site;
use pando::protocol::site::inventory::Inventory;
use pando::protocol::site::standing::Standing;
use pando::protocol::site::store::{Meta, Store, StoreChange, StoreError};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Contents {
    pub meta: Meta,
    pub records: BTreeMap<Key, Record>,
    pub splits: BTreeMap<ValueId, Split>,
}

impl Contents {
    fn apply(&mut self, change: &StoreChange) {
        match change {
            StoreChange::Meta(meta) => self.meta = meta.clone(),
            StoreChange::Record { key, old, new, split } => {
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
    pub is_full: bool,
    /// Splits cannot be read just now.
    pub is_hiccuping: bool,
}

impl Disk {
    pub fn new(standing: Standing) -> Self {
        let empty =
            Contents { meta: Meta::new(standing), records: <_>::default(), splits: <_>::default() };
        Self {
            visible: empty.clone(),
            durable: empty,
            unsynced: VecDeque::new(),
            synced: 0,
            is_full: false,
            is_hiccuping: false,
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

    /// Makes the oldest `count` changes durable, and returns them.
    pub fn sync(&mut self, count: usize) -> Vec<StoreChange> {
        self.synced += count as u64;
        self.unsynced.drain(..count).inspect(|change| self.durable.apply(change)).collect()
    }

    /// What the next start finds.
    pub fn after_crash(&self) -> Self {
        Self { visible: self.durable.clone(), unsynced: VecDeque::new(), synced: 0, ..self.clone() }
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

    fn has_room(&self, _: usize) -> bool {
        !self.is_full
    }

    fn write(&mut self, change: StoreChange) {
        self.visible.apply(&change);
        self.unsynced.push_back(change);
    }
}
