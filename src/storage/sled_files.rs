//! Puts sled's writes on the disk in the order that its recovery assumes.
//!
//! sled appends to segments of its `db` file, and keeps large nodes in blob files that the segments
//! point to. It reuses a segment once it takes the newer copies to be durable. But on Linux it only
//! calls `sync_file_range`, and it never syncs a blob or a directory. A power cut could therefore
//! take both copies of a record that is older than our log.
//!
//! Invariant: a write to `db` begins only when all of sled's other files are durable, and returns
//! only when it is durable itself.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use anyhow::{Result, bail, ensure};

use super::directory::{sync, unless_gone};
use super::space::Space;
use crate::protocol::sabotage::{Rule, removed};

const DB: &str = "db";

/// A file's device and inode.
type FileId = (u64, u64);
/// The lengths of a directory's files. sled only ever appends to these.
type Listing = BTreeMap<OsString, u64>;

/// By their `db` file.
static OPEN: Mutex<BTreeMap<FileId, Weak<SledFiles>>> = Mutex::new(BTreeMap::new());

/// Must outlive the `sled::Db`.
pub struct SledFiles {
    /// Opened apart from sled's, so that it hears of a failed sync even if sled's flusher has too.
    db: File,
    /// Each of sled's directories, as it was at its last sync.
    synced: Mutex<[(PathBuf, Listing); 2]>,
    space: Arc<Space>,
    has_seen_a_write: AtomicBool,
    syncs_before_writes: bool,
    syncs_after_writes: bool,
}

impl SledFiles {
    /// To be called before sled opens the directory.
    pub fn prepare(directory: &Path, space: Arc<Space>) -> Result<Arc<Self>> {
        let blobs = directory.join("blobs");
        fs::create_dir_all(&blobs)?;
        let path = directory.join(DB);
        let db = File::options().write(true).create(true).truncate(false).open(path)?;
        match db.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another pando is using it; stop that one, or choose another directory")
            }
            locked => locked?,
        }
        remove_unfinished_files(directory, db.metadata()?.len() == 0)?;
        db.unlock()?;

        let id = file_id(db.as_fd())?;
        let files = Arc::new(Self {
            db,
            synced: Mutex::new([blobs, directory.into()].map(|path| (path, Listing::new()))),
            space,
            has_seen_a_write: AtomicBool::new(false),
            syncs_before_writes: !removed(Rule::SyncSledsBlobsFirst),
            syncs_after_writes: !removed(Rule::SyncSledsWrites),
        });
        let mut open = OPEN.lock().expect("no holder panics");
        open.retain(|_, files| files.strong_count() > 0);
        open.insert(id, Arc::downgrade(&files));
        drop(open);

        files.db.write_at(&[], 0)?;
        ensure!(
            files.has_seen_a_write.load(Ordering::Relaxed) || cfg!(not(target_os = "linux")),
            "this build cannot make sled's writes durable; build pando for 64-bit Linux with glibc"
        );
        // A killed process leaves unsynced writes behind, and sled is about to build on them.
        files.sync()?;
        Ok(files)
    }

    /// Makes all that sled has written durable.
    pub fn sync(&self) -> io::Result<()> {
        self.sync_all_but_db()?;
        self.db.sync_data()
    }

    fn sync_all_but_db(&self) -> io::Result<()> {
        for (directory, synced) in self.synced.lock().expect("no holder panics").iter_mut() {
            let listing = list(directory)?;
            if listing != *synced {
                let changed = listing.iter().filter(|(name, len)| synced.get(*name) != Some(len));
                for (name, _) in changed {
                    unless_gone(sync(&directory.join(name)))?;
                }
                sync(directory)?;
                *synced = listing;
            }
        }
        Ok(())
    }
}

/// Runs a positioned write to any file of the process, with the syncs that it needs if it is sled's.
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub fn around_write<T>(file: BorrowedFd, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let id = file_id(file)?;
    let files = OPEN.lock().expect("no holder panics").get(&id).and_then(Weak::upgrade);
    let Some(files) = files else { return write() };
    files.has_seen_a_write.store(true, Ordering::Relaxed);
    if files.syncs_before_writes {
        files.sync_all_but_db()?;
    }
    let written = files.space.retry_while_full(write)?;
    if files.syncs_after_writes {
        files.db.sync_data()?;
    }
    Ok(written)
}

#[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
fn file_id(file: BorrowedFd) -> io::Result<FileId> {
    let status = rustix::fs::fstat(file)?;
    Ok((status.st_dev as u64, status.st_ino as u64))
}

fn list(directory: &Path) -> io::Result<Listing> {
    let mut listing = Listing::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        match entry.metadata() {
            _ if entry.file_name() == DB => {}
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            metadata => _ = listing.insert(entry.file_name(), metadata?.len()),
        }
    }
    Ok(listing)
}

/// sled would refuse to start on a snapshot or a config that a power cut or a full disk has left
/// half written. It writes both anew.
fn remove_unfinished_files(directory: &Path, is_new: bool) -> io::Result<()> {
    for name in list(directory)?.into_keys() {
        let is_snapshot = Path::new(&name).extension().is_some_and(|it| it == "generating");
        if is_snapshot && !removed(Rule::DropSledsUnfinishedSnapshot) || is_new && name == "conf" {
            fs::remove_file(directory.join(name))?;
        }
    }
    Ok(())
}
