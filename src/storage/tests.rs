use std::fs;
use std::path::Path;
use std::sync::mpsc::{Receiver, channel};

use tempfile::TempDir;

use super::*;
use crate::protocol::{Ballot, Body, Slot, Standing, Uid, ValueId, Version, WallTime};

struct Opened {
    store: DiskStore,
    syncs: Receiver<Result<u64, StoreError>>,
}

fn owner() -> Owner {
    Owner { deployment: "d".into(), region: "here".parse().unwrap(), plan_fingerprint: u64::MAX }
}

fn open_as(path: &Path, owner: &Owner) -> Result<Opened> {
    let (sender, syncs) = channel();
    let options = StoreOptions { data_dir: path.into(), cache_bytes: 1 << 20, min_free_bytes: 0 };
    let store = DiskStore::open(&options, owner, move |result| drop(sender.send(result)))?;
    Ok(Opened { store, syncs })
}

fn open(path: &Path) -> Opened {
    open_as(path, &owner()).unwrap()
}

fn error(path: &Path, owner: &Owner) -> String {
    format!("{:#}", open_as(path, owner).err().unwrap())
}

fn key(number: u64) -> Key {
    Key::new(0, format!("key{number}").into())
}

impl Opened {
    fn put(&mut self, key: &Key, serial: u64, length: u32) -> (Header, Split) {
        let header = Header {
            id: ValueId(Uid { serial, ..Uid::default() }),
            version: Version::default(),
            revision: <_>::default(),
            written_at: WallTime(0),
            value: None,
            body: Body::Coded { length, checksum: 0 },
            recent: Vec::new(),
            watermark: WallTime(0),
        };
        let split = Split::new(header.id, 0, (0..length / 2).map(|i| (i / 3) as u8).collect());
        let done =
            Some(Slot { ballot: Ballot::default(), header: header.clone(), has_split: true });
        self.replace(key, Record { done, open: None }, Some((header.id, split.clone())));
        (header, split)
    }

    fn replace(&mut self, key: &Key, new: Record, split: Option<(ValueId, Split)>) {
        let old = self.store.record(key).unwrap();
        self.store.write(Change::Record { key: key.clone(), old, new, split });
    }

    fn sync(&mut self) {
        self.store.commit();
        while self.syncs.recv().unwrap().unwrap() < self.store.pending.through {}
    }
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

#[test]
fn splits_of_every_size_survive_a_restart_and_are_dropped_with_their_version() {
    let dir = TempDir::new().unwrap();
    let mut opened = open(dir.path());
    let sizes = [129, 6 << 10, 50_000, 128 << 10, (128 << 10) + 1, 1 << 20];
    let mut put_all = |first_serial: u64| -> Vec<_> {
        let put = (0..).zip(sizes).map(|(n, size)| opened.put(&key(n), first_serial + n, size));
        let written = put.collect();
        opened.sync();
        written
    };
    let (replaced, kept) = (put_all(0), put_all(100));
    drop(opened);

    let store = open(dir.path()).store;
    assert!(kept.into_iter().all(|(header, split)| store.split(&header).unwrap() == Some(split)));
    assert!(replaced.iter().all(|(header, _)| store.split(header).unwrap().is_none()));
    assert_eq!(fs::read_dir(dir.path().join("splits")).unwrap().count(), 2);
    assert_eq!(fs::read_dir(dir.path().join("sled/blobs")).unwrap().count(), 0);
}

#[test]
fn the_log_restores_what_a_power_cut_took_from_sled() {
    let (dir, crashed) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    drop(open(dir.path()));
    copy(dir.path(), crashed.path());
    let mut opened = open(dir.path());
    // A second name keeps this log even if a checkpoint replaces it.
    fs::remove_file(crashed.path().join("log")).unwrap();
    let (header, split) = opened.put(&key(1), 1, 10_000);
    fs::hard_link(dir.path().join("log"), crashed.path().join("log")).unwrap();
    opened.sync();
    assert_eq!(open(crashed.path()).store.split(&header).unwrap(), Some(split));
}

#[test]
fn a_store_that_lost_records_refuses_to_open() {
    let (dir, earlier) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    drop(open(dir.path()));
    copy(dir.path(), earlier.path());
    let mut opened = open(dir.path());
    opened.put(&key(1), 1, 1000);
    opened.sync();
    drop(opened);
    fs::copy(dir.path().join("log"), earlier.path().join("log")).unwrap();
    assert!(error(earlier.path(), &owner()).contains("sled does not hold what the log says"));
    fs::remove_file(dir.path().join("log")).unwrap();
    assert!(error(dir.path(), &owner()).contains("pando rebuild"));
}

#[test]
fn only_the_first_start_file_lets_an_empty_site_vote() {
    let dir = TempDir::new().unwrap();
    assert_eq!(open(dir.path()).store.meta().standing, Standing::Blank);
    fs::write(dir.path().join(FIRST_START), "").unwrap();
    assert_eq!(open(dir.path()).store.meta().standing, Standing::Voting);
    assert!(!dir.path().join(FIRST_START).exists());
    assert_eq!(open(dir.path()).store.meta().standing, Standing::Voting);
}

#[test]
fn a_directory_of_another_site_plan_process_or_format_is_refused() {
    let dir = TempDir::new().unwrap();
    let opened = open(dir.path());
    assert!(error(dir.path(), &owner()).contains("another pando is using it"));
    drop(opened);
    let elsewhere = Owner { region: "there".parse().unwrap(), ..owner() };
    assert!(error(dir.path(), &elsewhere).contains("belongs to the site here"));
    let replanned = Owner { plan_fingerprint: 1, ..owner() };
    assert!(error(dir.path(), &replanned).contains("put the original plan back"));
    fs::write(dir.path().join("site.json"), r#"{"format": 3}"#).unwrap();
    assert!(error(dir.path(), &owner()).contains("run a newer pando"));
}

#[test]
fn a_scan_sees_changes_that_have_not_reached_sled() {
    let dir = TempDir::new().unwrap();
    let mut opened = open(dir.path());
    (0..40).for_each(|n| drop(opened.put(&key(n), n, 200)));
    opened.sync();
    drop(opened);
    let mut opened = open(dir.path());
    (0..20).for_each(|n| opened.replace(&key(n), Record::default(), None));
    (30..60).for_each(|n| drop(opened.put(&key(n), 100 + n, 200)));

    let (mut seen, mut cursor) = (Vec::new(), Cursor::START);
    while let page @ [.., (last, _)] = &opened.store.scan(&cursor, u64::MAX, 7).unwrap()[..] {
        seen.extend(page.iter().map(|(key, _)| key.clone()));
        cursor = Cursor::After(last.clone());
    }
    let mut expected: Vec<Key> = (20..60).map(key).collect();
    expected.sort();
    assert_eq!(seen, expected);
}

#[test]
fn a_split_that_cannot_be_opened_is_not_reported_lost() {
    let dir = TempDir::new().unwrap();
    let mut opened = open(dir.path());
    let (header, _) = opened.put(&key(1), 1, 1 << 20);
    opened.sync();
    drop(opened);
    let store = open(dir.path()).store;
    let file = fs::read_dir(dir.path().join("splits")).unwrap().next().unwrap().unwrap().path();
    fs::remove_file(&file).unwrap();
    assert_eq!(store.split(&header).unwrap(), None);
    fs::create_dir(&file).unwrap();
    assert!(store.split(&header).is_err());
}
