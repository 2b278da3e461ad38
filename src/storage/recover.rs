//! Opens a data directory: creates it, or replays its log and proves that nothing is missing.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;

use super::directory::{Directory, FIRST_START, Owner, sync, unless_gone};
use super::format::{
    META_KEY, PAGE_PREFIX, PageEntry, RECORD_PREFIX, StoredRecord, decode, decode_page_key,
    decode_record_key, encode, entry_hash, file_name,
};
use super::log::{self, Log, LogFrame};
use super::slabs::{Slabs, Vacancies};
use super::sled_files::SledFiles;
use super::space::Space;
use super::tables::Tables;
use crate::protocol::ids::Key;
use crate::protocol::paxos::record::Record;
use crate::protocol::site::standing::Standing;
use crate::protocol::site::store::Meta;

const DAMAGED: &str = "the data is damaged, so this site must not vote with it; move the directory \
                       away, start the site again and run `pando rebuild`";

pub struct Recovered {
    pub tables: Tables,
    pub vacancies: Vacancies,
    pub log: Log,
    pub meta: Meta,
    pub checksum: u64,
}

pub fn open(
    directory: &Directory,
    owner: &Owner,
    cache_bytes: u64,
    space: Arc<Space>,
    on_record: impl FnMut(&Key, &Record),
) -> Result<Recovered> {
    let is_owned = directory.is_owned_by(owner)?;
    fs::create_dir_all(directory.splits())?;
    fs::create_dir_all(directory.slabs())?;
    space.measure()?;
    let sled_files = SledFiles::prepare(&directory.sled(), space.clone())?;
    let db = match sled::Config::new().path(directory.sled()).cache_capacity(cache_bytes).open() {
        Err(error @ sled::Error::Io(_)) => return Err(error.into()),
        other => other.context(DAMAGED)?,
    };
    // sled has removed the blobs of a torn write, and will use their names again.
    sled_files.sync()?;
    let slabs = Slabs::new(directory.slabs());
    let tables = Tables { directory: directory.clone(), db, sled_files, slabs, space };
    let Tables { db, space, .. } = &tables;
    if !is_owned {
        ensure!(db.scan_prefix(RECORD_PREFIX).next().is_none(), "site.json is missing: {DAMAGED}");
        let blank = encode(&Meta::new(Standing::Blank));
        db.insert(META_KEY, &blank[..])?;
        tables.sync()?;
        Log::create(&directory.log(), entry_hash(&META_KEY, &blank), space)?;
        directory.write_owner(owner)?;
    }

    directory.upgrade()?;

    let mut checksum = 0;
    for path in
        [directory.log()].into_iter().chain(Some(directory.next_log()).filter(|it| it.exists()))
    {
        // The last frame may never have been synced, and sled must not get ahead of the log.
        let bytes = sync(&path).and_then(|()| fs::read(&path));
        for frame in
            log::read(&bytes.context("cannot read the log").context(DAMAGED)?).context(DAMAGED)?
        {
            frame.entries.iter().try_for_each(|(key, value)| tables.apply(key, value.as_ref()))?;
            checksum = frame.checksum;
        }
    }
    let (mut meta, files, vacancies) = verify(db, checksum, on_record).context(DAMAGED)?;
    for entry in fs::read_dir(directory.splits())? {
        let entry = entry?;
        if !files.contains(&entry.file_name()) {
            fs::remove_file(entry.path())?;
        }
    }
    tables.sync()?;
    let mut log = Log::create(&directory.log(), checksum, space)?;
    unless_gone(fs::remove_file(directory.next_log()))?;
    sync(&directory.0)?;

    let first_start = directory.0.join(FIRST_START);
    if first_start.exists() {
        if meta.standing == Standing::Blank {
            let old = encode(&meta);
            let new = encode(&Meta::new(Standing::Voting));
            checksum ^= entry_hash(&META_KEY, &old) ^ entry_hash(&META_KEY, &new);
            log.append(
                &LogFrame { entries: vec![(META_KEY, Some(new.clone()))], checksum },
                space,
            )?;
            tables.apply(&META_KEY, Some(&new))?;
            meta = Meta::new(Standing::Voting);
        }
        fs::remove_file(first_start)?;
        sync(&directory.0)?;
    }
    Ok(Recovered { tables, vacancies, log, meta, checksum })
}

/// Checks sled against the log's checksum. Returns the meta entry, the split files in use, and the free
/// slots.
fn verify(
    db: &sled::Db,
    expected: u64,
    mut on_record: impl FnMut(&Key, &Record),
) -> Result<(Meta, HashSet<OsString>, Vacancies)> {
    let meta = db.get(META_KEY)?.context("sled has lost the site's meta entry")?;
    let mut checksum = entry_hash(&META_KEY, &meta);
    let mut files = HashSet::new();
    let mut vacancies = Vacancies::default();
    for entry in db.scan_prefix(RECORD_PREFIX) {
        let (key, value) = entry?;
        checksum ^= entry_hash(&key, &value);
        let StoredRecord { record, shelves, .. } = StoredRecord::decode(&Bytes::from_owner(value))?;
        files.extend(record.stored_splits().filter_map(file_name).map(OsString::from));
        on_record(&decode_record_key(&key)?, &record);
        for (_, shelf) in shelves {
            ensure!(vacancies.occupy(shelf), "two splits claim one slot");
        }
    }
    for entry in db.scan_prefix(PAGE_PREFIX) {
        let (key, value) = entry?;
        checksum ^= entry_hash(&key, &value);
        let (owner, id) = decode_page_key(&key)?;
        match PageEntry::decode(&value)?.shelf {
            Some(shelf) => ensure!(vacancies.occupy(shelf), "two splits claim one slot"),
            None => _ = files.insert(owner.file_name(id).into()),
        }
    }
    ensure!(checksum == expected, "sled does not hold what the log says it should");
    Ok((decode(&meta)?, files, vacancies))
}
