use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, channel};

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::directory::{FIRST_START, Owner};
use super::format::record_key;
use super::store::{DiskStore, StoreOptions};
use crate::coding::Code;
use crate::protocol::ids::{Cursor, Key, Uid, WallTime};
use crate::protocol::pages::page::Page;
use crate::protocol::pages::split::PageSplit;
use crate::protocol::paxos::ballot::{Ballot, ValueId, Version};
use crate::protocol::paxos::purpose::Purpose;
use crate::protocol::paxos::record::{Body, Header, HeaderFields, Record, Slot, Split};
use crate::protocol::site::standing::Standing;
use crate::protocol::site::store::{NewPages, Store, StoreChange, StoreError};

struct Opened {
    store: DiskStore,
    found_at_start: Vec<(Key, Record)>,
    syncs: Receiver<Result<u64, StoreError>>,
}

fn owner() -> Owner {
    Owner { deployment: "d".into(), region: "here".parse().unwrap(), plan_fingerprint: u64::MAX }
}

fn open_as(path: &Path, owner: &Owner) -> Result<Opened> {
    let (sender, syncs) = channel();
    let options = StoreOptions {
        data_dir: path.into(),
        cache_bytes: 1 << 20,
        max_overlay_bytes: 1 << 20,
        min_free_bytes: 0,
    };
    let mut found_at_start = Vec::new();
    let on_record = |key: &Key, record: &Record| found_at_start.push((key.clone(), record.clone()));
    let store =
        DiskStore::open(&options, owner, on_record, move |result| drop(sender.send(result)))?;
    Ok(Opened { store, found_at_start, syncs })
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
        let header = Header::from(HeaderFields {
            id: ValueId(Uid { serial, ..Uid::default() }),
            version: Version::default(),
            revision: <_>::default(),
            written_at: WallTime(0),
            value: None,
            body: Body::Coded { length, checksum: 0 },
            recent: Vec::new(),
            watermark: WallTime(0),
        });
        let split = Split::new(header.id, 0, (0..length / 2).map(|i| (i / 3) as u8).collect());
        let done =
            Some(Slot { ballot: Ballot::default(), header: header.clone(), has_split: true });
        self.replace(key, Record { done, open: None }, Some((header.id, split.clone())));
        (header, split)
    }

    fn replace(&mut self, key: &Key, new: Record, split: Option<(ValueId, Split)>) {
        let old = self.store.record(key).unwrap();
        self.store.write(StoreChange::Record { key: key.clone(), old, new, split, pages: None });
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

/// Opens `path`, and makes `crashed` a copy of it to which only the log's writes get through.
fn open_with_crash_image(path: &Path, crashed: &Path) -> Opened {
    copy(path, crashed);
    let opened = open(path);
    // A second name keeps this log even if a checkpoint replaces it.
    fs::remove_file(crashed.join("log")).unwrap();
    fs::hard_link(path.join("log"), crashed.join("log")).unwrap();
    opened
}

#[test]
fn splits_of_every_size_survive_a_restart_and_are_dropped_with_their_version() {
    let dir = TempDir::new().unwrap();
    let mut opened = open(dir.path());
    let sizes = [129, 2048, 2050, 6 << 10, 50_000, 128 << 10, (128 << 10) + 1, 1 << 20];
    let mut put_all = |first_serial: u64| -> Vec<_> {
        let put = (0..).zip(sizes).map(|(n, size)| opened.put(&key(n), first_serial + n, size));
        let written = put.collect();
        opened.sync();
        written
    };
    let (replaced, kept) = (put_all(0), put_all(100));
    drop(opened);

    let store = open(dir.path()).store;
    assert!(
        (0..)
            .zip(kept)
            .all(|(n, (header, split))| store.split(&key(n), &header).unwrap() == Some(split))
    );
    assert!(
        (0..)
            .zip(replaced)
            .all(|(n, (header, _))| store.split(&key(n), &header).unwrap().is_none())
    );
    assert_eq!(fs::read_dir(dir.path().join("splits")).unwrap().count(), 2);
    assert_eq!(fs::read_dir(dir.path().join("sled/blobs")).unwrap().count(), 0);
}

#[test]
fn a_split_of_up_to_a_kibibyte_is_in_its_record_in_a_fixed_format() {
    let dir = TempDir::new().unwrap();
    let slabs = || fs::read_dir(dir.path().join("slabs")).unwrap().count();
    for (split_bytes, format, slabs_after) in [(1024, 3, 0), (1025, 2, 1)] {
        let mut opened = open(dir.path());
        opened.put(&key(1), split_bytes.into(), 2 * split_bytes);
        opened.sync();
        assert_eq!(opened.store.get(&record_key(&key(1))).unwrap().unwrap()[0], format);
        drop(opened);
        assert_eq!(slabs(), slabs_after);
    }
    let mut opened = open(dir.path());
    opened.put(&key(2), 1, 8);
    let stored = opened.store.get(&record_key(&key(2))).unwrap().unwrap();
    let record = "01000000000100000000000001080000000100";
    let split = "01e581b3d4f4d4ebfd0c9ae5a4f4cc84c2c39e010400000001";
    assert_eq!(format!("{stored:x}"), format!("0300{record}{split}"));
}

#[test]
fn records_that_share_a_place_in_the_cache_stay_apart() {
    let dir = TempDir::new().unwrap();
    let mut opened = open(dir.path());
    let (mut rng, mut held) = (SmallRng::seed_from_u64(2), BTreeMap::new());
    for serial in 0..20_000 {
        let key = key(rng.random_range(0..3000));
        let found = opened.store.record(&key).unwrap().done.map(|slot| {
            let split = opened.store.split(&key, &slot.header).unwrap().unwrap();
            (slot.header, split)
        });
        assert_eq!(found, held.remove(&key));
        match rng.random_range(0..4) {
            0 => opened.replace(&key, Record::default(), None),
            size => drop(held.insert(key.clone(), opened.put(&key, serial, 900 * size))),
        }
        if serial % 500 == 0 {
            opened.sync();
            opened.store.tidy();
        }
    }
}

#[test]
fn a_log_that_has_grown_ahead_of_its_frames_is_replayed_whole() {
    let (dir, crashed) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    drop(open(dir.path()));
    let mut opened = open_with_crash_image(dir.path(), crashed.path());
    for number in 0..3 {
        opened.put(&key(number), number, 100_000);
        opened.sync();
    }
    assert!(fs::read(crashed.path().join("log")).unwrap().ends_with(&[0; 100_000]));
    assert_eq!(open(crashed.path()).found_at_start.len(), 3);
}

#[test]
fn pages_of_every_size_survive_a_restart_and_belong_to_one_key() {
    let dir = TempDir::new().unwrap();
    let leaves = [0, 1, 4000, 1 << 20].map(|size| Page::new([], vec![7; size].into()));
    let parent = Page::new(leaves.each_ref().map(Page::id), "parent".into());
    let code = Code::new(1, 1);
    let pages = leaves.iter().chain([&parent]);
    let mut splits: Vec<PageSplit> = pages.flat_map(|it| PageSplit::all_of(it, &code)).collect();
    splits.sort_by_key(|split| split.id);
    let stamped =
        |serial| NewPages { splits: splits.clone(), stamp: Uid { serial, ..Uid::default() } };
    let mut opened = open(dir.path());
    for (number, serial) in [(1, 1), (2, 2), (1, 3)] {
        opened.store.write(StoreChange::AddPages(key(number), stamped(serial)));
    }
    opened.store.write(StoreChange::DropPages(key(2), splits.iter().map(|it| it.id).collect()));
    opened.sync();
    drop(opened);

    let store = open(dir.path()).store;
    assert!(splits.iter().all(|it| store.page(&key(1), it.id).unwrap().as_ref() == Some(it)));
    assert_eq!(store.page_links(&key(1), parent.id()).unwrap().unwrap(), parent.links());
    let listed = store.pages(&key(1), Some(splits[0].id), 2).unwrap();
    let listed = Vec::from_iter(listed.iter().map(|page| (page.id, page.stamp.serial)));
    assert_eq!(listed, [(splits[1].id, 3), (splits[2].id, 3)]);
    assert_eq!(store.pages(&key(2), None, 10).unwrap(), []);
    assert_eq!(fs::read_dir(dir.path().join("splits")).unwrap().count(), 1);
}

#[test]
fn the_log_restores_what_a_power_cut_took_from_sled() {
    let (dir, crashed) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    drop(open(dir.path()));
    let mut opened = open_with_crash_image(dir.path(), crashed.path());
    let (header, split) = opened.put(&key(1), 1, 10_000);
    opened.sync();
    assert_eq!(open(crashed.path()).store.split(&key(1), &header).unwrap(), Some(split));
}

#[test]
fn a_start_shows_each_record_once_whether_sled_or_only_the_log_has_it() {
    let (dir, crashed) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let mut opened = open(dir.path());
    (0..40).for_each(|n| drop(opened.put(&key(n), n, 200)));
    opened.sync();
    drop(opened);
    let mut opened = open_with_crash_image(dir.path(), crashed.path());
    (0..20).for_each(|n| opened.replace(&key(n), Record::default(), None));
    (30..60).for_each(|n| drop(opened.put(&key(n), 100 + n, 200)));
    opened.sync();
    let written = opened.store.scan(&Cursor::START, u64::MAX, 100).unwrap();
    assert_eq!(written.len(), 40);
    assert_eq!(open(crashed.path()).found_at_start, written);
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
    fs::write(dir.path().join("site.json"), r#"{"format": 4}"#).unwrap();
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
    assert_eq!(store.split(&key(1), &header).unwrap(), None);
    fs::create_dir(&file).unwrap();
    assert!(store.split(&key(1), &header).is_err());
}

#[test]
fn a_crash_in_the_middle_of_a_checkpoint_loses_nothing() {
    let (dir, crashed) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    drop(open(dir.path()));
    copy(dir.path(), crashed.path());
    fs::remove_file(crashed.path().join("log")).unwrap();
    let mut written = Vec::new();
    let mut overwritten = None;
    for (serial, log) in [(1, "log"), (2, "log-next")] {
        let mut opened = open(dir.path());
        fs::hard_link(dir.path().join("log"), crashed.path().join(log)).unwrap();
        // The second takes over the slot of the first, at another length.
        overwritten = Some((key(0), opened.put(&key(0), 10 + serial, 10_000 - serial as u32 * 2)));
        written.push((key(serial), opened.put(&key(serial), serial, 10_000)));
        opened.sync();
    }
    written.extend(overwritten);
    // The checkpoint may have got as far as the slabs, or as far as sled.
    for applied in [None, Some("slabs"), Some("sled")] {
        let image = TempDir::new().unwrap();
        copy(crashed.path(), image.path());
        if let Some(part) = applied {
            fs::remove_dir_all(image.path().join(part)).ok();
            fs::create_dir(image.path().join(part)).unwrap();
            copy(&dir.path().join(part), &image.path().join(part));
        }
        drop(open(image.path()));
        let store = open(image.path()).store;
        assert!(written.iter().all(|(key, (header, split))| {
            store.split(key, header).unwrap().as_ref() == Some(split)
        }));
    }
}

#[test]
fn slots_are_reused_and_given_back_without_harm_to_their_neighbours() {
    let dir = TempDir::new().unwrap();
    let slab_bytes = || -> u64 {
        let files = fs::read_dir(dir.path().join("slabs")).unwrap();
        files.map(|file| 512 * file.unwrap().metadata().unwrap().blocks()).sum()
    };
    let (mut rng, mut held) = (SmallRng::seed_from_u64(1), BTreeMap::new());
    for round in 0..8 {
        let mut opened = open(dir.path());
        for serial in 2000 * round..2000 * (round + 1) {
            let key = key(rng.random_range(0..200));
            if rng.random_bool(if round < 6 { 0.05 } else { 0.95 }) {
                opened.replace(&key, Record::default(), None);
                held.remove(&key);
            } else {
                held.insert(
                    key.clone(),
                    opened.put(&key, serial, rng.random_range(19_000..21_000)),
                );
            }
        }
        opened.sync();
        drop(opened);
        let mut store = open(dir.path()).store;
        (0..20).for_each(|_| store.tidy());
        assert!(held.iter().all(
            |(key, (header, split))| store.split(key, header).unwrap().as_ref() == Some(split)
        ));
        let held_bytes = 10_000 * held.len() as u64;
        assert!(slab_bytes() < 2 * held_bytes + 100_000, "{} for {held_bytes}", slab_bytes());
    }
}

#[test]
fn a_slot_keeps_its_split_until_its_release_is_durable() {
    let (dir, crashed) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let mut opened = open(dir.path());
    let (header, split) = opened.put(&key(1), 1, 100_000);
    opened.sync();
    drop(opened);
    let mut opened = open(dir.path());
    opened.replace(&key(1), Record::default(), None);
    opened.store.tidy();
    copy(dir.path(), crashed.path());
    assert_eq!(open(crashed.path()).store.split(&key(1), &header).unwrap(), Some(split));
}

#[test]
fn values_are_refused_while_too_many_wait_for_the_disk() {
    let dir = TempDir::new().unwrap();
    let mut opened = open(dir.path());
    let taken = (0..100).take_while(|serial| {
        opened.put(&key(*serial), *serial, 100_000);
        opened.store.has_room(Purpose::NewData, 1)
    });
    assert_eq!(taken.count(), 20);
}
