//! Opens a data directory: creates it, or replays its log and proves that nothing is missing.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;

use anyhow::{Context, Result, bail, ensure};

use super::commit::apply;
use super::directory::{Directory, FIRST_START, Owner, sync};
use super::format::{META_KEY, Place, RECORD_PREFIX, entry_hash, split_place};
use super::log::{self, Frame, Log};
use super::{decode, encode};
use crate::protocol::{Meta, Record, Standing};

const DAMAGED: &str = "the data is damaged, so this site must not vote with it; move the directory \
                       away, start the site again and run `pando rebuild`";

pub struct Recovered {
    pub db: sled::Db,
    pub log: Log,
    pub meta: Meta,
    pub checksum: u64,
}

pub fn open(directory: &Directory, owner: &Owner, cache_bytes: u64) -> Result<Recovered> {
    let is_owned = directory.is_owned_by(owner)?;
    fs::create_dir_all(directory.splits())?;
    let db = match sled::Config::new().path(directory.sled()).cache_capacity(cache_bytes).open() {
        Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
            bail!("another pando is using it; stop that one, or choose another directory")
        }
        Err(error @ sled::Error::Io(_)) => return Err(error.into()),
        other => other.context(DAMAGED)?,
    };
    if !is_owned {
        ensure!(db.scan_prefix(RECORD_PREFIX).next().is_none(), "site.json is missing: {DAMAGED}");
        let blank = encode(&Meta::new(Standing::Blank));
        db.insert(META_KEY, &blank[..])?;
        directory.sync_sled(&db)?;
        Log::reset(directory, entry_hash(&META_KEY, &blank))?;
        directory.claim(owner)?;
    }

    // The last frame may never have been synced, and sled must not get ahead of the log.
    let bytes = sync(&directory.log()).and_then(|()| fs::read(directory.log()));
    let bytes = bytes.context("cannot read the log").context(DAMAGED)?;
    let mut checksum = 0;
    for frame in log::read(&bytes).context(DAMAGED)? {
        apply(&frame, &db)?;
        checksum = frame.checksum;
    }
    let (mut meta, files) = verify(&db, checksum).context(DAMAGED)?;
    for entry in fs::read_dir(directory.splits())? {
        let entry = entry?;
        if !files.contains(&entry.file_name()) {
            fs::remove_file(entry.path())?;
        }
    }
    directory.sync_sled(&db)?;
    let mut log = Log::reset(directory, checksum)?;

    let first_start = directory.0.join(FIRST_START);
    if first_start.exists() {
        if meta.standing == Standing::Blank {
            let (old, new) = (encode(&meta), encode(&Meta::new(Standing::Voting)));
            checksum ^= entry_hash(&META_KEY, &old) ^ entry_hash(&META_KEY, &new);
            let frame = Frame { entries: vec![(META_KEY, Some(new))], checksum };
            log.append(&frame)?;
            apply(&frame, &db)?;
            meta = Meta::new(Standing::Voting);
        }
        fs::remove_file(first_start)?;
        sync(&directory.0)?;
    }
    Ok(Recovered { db, log, meta, checksum })
}

/// Checks sled against the log's checksum. Returns the meta entry and the split files in use.
fn verify(db: &sled::Db, expected: u64) -> Result<(Meta, HashSet<OsString>)> {
    let meta = db.get(META_KEY)?.context("sled has lost the site's meta entry")?;
    let mut checksum = entry_hash(&META_KEY, &meta);
    let mut files = HashSet::new();
    for entry in db.scan_prefix(RECORD_PREFIX) {
        let (key, value) = entry?;
        checksum ^= entry_hash(&key, &value);
        for header in decode::<Record>(&value)?.stored_splits() {
            if let Place::File(name) = split_place(header) {
                files.insert(name.into());
            }
        }
    }
    ensure!(checksum == expected, "sled does not hold what the log says it should");
    Ok((decode(&meta)?, files))
}
