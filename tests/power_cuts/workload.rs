//! The changes that the traced process makes to a real store, and the check of a recovered one.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::sync::mpsc::channel;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use pando::protocol::ids::{Key, Uid, WallTime};
use pando::protocol::paxos::ballot::{Ballot, ValueId, Version};
use pando::protocol::paxos::record::{
    Body, Header, HeaderFields, Receipt, Record, Replies, Slot, Split,
};
use pando::protocol::site::store::{Store, StoreChange, StoreError};
use pando::storage::directory::Owner;
use pando::storage::store::{DiskStore, StoreOptions};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const KEYS: u64 = 300;
const BATCHES: u64 = 6;
const CHANGES_PER_BATCH: u64 = 40;
pub const CHANGES_PER_RUN: u64 = BATCHES * CHANGES_PER_BATCH;
/// Precedes the number of the last change that the store has reported durable.
pub const ACKNOWLEDGED: &str = "acknowledged ";

/// For each key, the number of the change that wrote it.
pub type State = BTreeMap<Key, u64>;

/// All that a change does follows from its number.
struct Change {
    key: Key,
    /// `None` deletes the key. A large header makes sled use a blob.
    header_bytes: Option<usize>,
    /// Small ones stay in the record, larger ones go to slabs, and the largest to files.
    body_bytes: u32,
}

impl Change {
    fn numbered(number: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(number);
        let key = Key::new(0, format!("key{}", rng.random_range(0..KEYS)).into());
        let header_bytes = match rng.random_range(0..100) {
            0..10 => None,
            10..12 => Some(rng.random_range(60_000..140_000)),
            _ => Some(rng.random_range(0..5000)),
        };
        let body_bytes =
            if rng.random_bool(0.01) { 140_000 } else { 2250 << rng.random_range(0..3) };
        Self { key, header_bytes, body_bytes }
    }

    fn stored(&self, number: u64) -> Option<(Record, Split)> {
        let id = Uid { serial: number, ..Uid::default() };
        let filler = |length: usize| Bytes::from(number.to_le_bytes().repeat(length / 8));
        let replies = Replies::Inline(vec![filler(self.header_bytes?)]);
        let header = Header::from(HeaderFields {
            id: ValueId(id),
            version: Version::default(),
            revision: <_>::default(),
            written_at: WallTime(0),
            value: None,
            body: Body::Coded { length: self.body_bytes, checksum: 0 },
            recent: vec![Receipt { batch: id, stamp: WallTime(0), replies }],
            watermark: WallTime(0),
        });
        let split = Split { checksum: number, bytes: filler(self.body_bytes as usize / 4) };
        let done = Some(Slot { ballot: Ballot::default(), header, has_split: true });
        Some((Record { done, open: None }, split))
    }
}

pub fn apply(state: &mut State, number: u64) {
    match Change::numbered(number) {
        Change { key, header_bytes: Some(_), .. } => state.insert(key, number),
        Change { key, .. } => state.remove(&key),
    };
}

fn open(
    directory: &Path,
    on_record: impl FnMut(&Key, &Record),
    on_sync: impl Fn(Result<u64, StoreError>) + Send + Sync + 'static,
) -> Result<DiskStore> {
    let options = StoreOptions {
        data_dir: directory.join("data"),
        cache_bytes: 64 << 20,
        max_overlay_bytes: 64 << 20,
        min_free_bytes: 0,
    };
    let owner =
        Owner { deployment: "d".into(), region: "here".parse().unwrap(), plan_fingerprint: 1 };
    DiskStore::open(&options, &owner, on_record, on_sync)
}

/// Makes the changes that follow `before`. Closing the store checkpoints it, and a slow run also
/// has a checkpoint beside its writes.
pub fn run(directory: &Path, before: u64, is_slow: bool) {
    let (sender, syncs) = channel();
    let mut store = open(directory, |_, _| (), move |synced| drop(sender.send(synced))).unwrap();
    for count in 1..=CHANGES_PER_RUN {
        let change = Change::numbered(before + count);
        let (new, split) = change.stored(before + count).unzip();
        let split =
            split.map(|split| (ValueId(Uid { serial: before + count, ..Uid::default() }), split));
        let (old, new) = (store.record(&change.key).unwrap(), new.unwrap_or_default());
        store.write(StoreChange::Record { key: change.key, old, new, split, pages: None });
        if count % CHANGES_PER_BATCH == 0 {
            store.commit();
            while syncs.recv().unwrap().unwrap() < count {}
            std::io::stderr().write_all(format!("{ACKNOWLEDGED}{count}").as_bytes()).unwrap();
            store.tidy();
            if is_slow && count == CHANGES_PER_RUN / 2 {
                std::thread::sleep(Duration::from_millis(2020));
            }
        }
    }
}

/// Opens the store, and checks every byte of every record and split.
pub fn recover(directory: &Path) -> Result<State> {
    let mut records = Vec::new();
    let store = open(directory, |key, record| records.push((key.clone(), record.clone())), drop)?;
    let checked = records.into_iter().map(|(key, record)| {
        let header = &record.done.as_ref().context("a record is empty")?.header;
        let number = header.id.0.serial;
        let split = store.split(&key, header)?.context("a split is lost")?;
        ensure!(
            Change::numbered(number).stored(number) == Some((record, split)),
            "a value is damaged"
        );
        Ok((key, number))
    });
    checked.collect()
}
