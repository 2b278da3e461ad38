//! Files of equal slots for splits, which sled would keep at three to four times their size.
//!
//! A freed slot is the next to be used, so overwrites leave the files as they are. Slots that stay
//! free are given back to the file system.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

const PAGE_BYTES: u64 = 4096;

/// Where a split lies. It is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shelf {
    pub length: u32,
    pub slot: u32,
}

/// Sixteen sizes for each doubling, so that a slot is at most a sixteenth too large.
fn slot_bytes(length: u32) -> u64 {
    u64::from(length).next_multiple_of((u64::from(length).next_power_of_two() / 32).max(16))
}

impl Shelf {
    pub fn slot_bytes(self) -> u32 {
        slot_bytes(self.length) as u32
    }

    fn offset(self) -> u64 {
        slot_bytes(self.length) * u64::from(self.slot)
    }
}

pub struct Slabs {
    directory: PathBuf,
    /// By the size of their slots.
    files: Mutex<HashMap<u64, Arc<File>>>,
}

impl Slabs {
    pub fn new(directory: PathBuf) -> Self {
        Self { directory, files: Mutex::default() }
    }

    fn file(&self, slot_bytes: u64) -> io::Result<Arc<File>> {
        let mut files = self.files.lock().expect("no holder panics");
        if let Some(file) = files.get(&slot_bytes) {
            return Ok(file.clone());
        }
        let path = self.directory.join(slot_bytes.to_string());
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        Ok(files.entry(slot_bytes).or_insert(Arc::new(file)).clone())
    }

    /// `None` if the file or the disk has lost it.
    pub fn read(&self, shelf: Shelf) -> io::Result<Option<Bytes>> {
        let mut content = vec![0; shelf.length as usize];
        match self.file(slot_bytes(shelf.length))?.read_exact_at(&mut content, shelf.offset()) {
            Err(error)
                if error.kind() == ErrorKind::UnexpectedEof
                    || Errno::from_io_error(&error) == Some(Errno::IO) =>
            {
                Ok(None)
            }
            read => read.map(|()| Some(content.into())),
        }
    }

    pub fn write(&self, shelf: Shelf, content: &[u8]) -> io::Result<()> {
        self.file(slot_bytes(shelf.length))?.write_all_at(content, shelf.offset())
    }

    pub fn sync(&self) -> io::Result<()> {
        let files: Vec<_> =
            self.files.lock().expect("no holder panics").values().cloned().collect();
        files.iter().try_for_each(|file| file.sync_data())?;
        crate::storage::directory::sync(&self.directory)
    }

    /// Where the file system cannot do this, the slots only wait to be used again.
    fn give_back(&self, slot_bytes: u64, first: u32, end: u32) -> io::Result<()> {
        let file = self.file(slot_bytes)?;
        let start = (slot_bytes * u64::from(first)).next_multiple_of(PAGE_BYTES);
        let end = (slot_bytes * u64::from(end)).min(file.metadata()?.len() + PAGE_BYTES)
            / PAGE_BYTES
            * PAGE_BYTES;
        #[cfg(target_os = "linux")]
        if start < end {
            use rustix::fs::{FallocateFlags, fallocate};
            fallocate(
                &file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                start,
                end - start,
            )?;
        }
        Ok(())
    }
}

/// Which slots are free, by their size. It is rebuilt from the records at each start.
#[derive(Default)]
pub struct Vacancies(BTreeMap<u64, Runs>);

/// Each run of free slots by its first: its end, and the number of the last change that added to it
/// unless it has been given back since.
struct Runs(BTreeMap<u32, (u32, Option<u64>)>);

impl Vacancies {
    fn runs(&mut self, length: u32) -> &mut BTreeMap<u32, (u32, Option<u64>)> {
        &mut self
            .0
            .entry(slot_bytes(length))
            .or_insert_with(|| Runs([(0, (u32::MAX, Some(0)))].into()))
            .0
    }

    /// Returns false if the slot is taken already.
    pub fn occupy(&mut self, Shelf { length, slot }: Shelf) -> bool {
        let runs = self.runs(length);
        let Some((&first, &(end, freed))) =
            runs.range(..=slot).next_back().filter(|(_, run)| slot < run.0)
        else {
            return false;
        };
        runs.remove(&first);
        runs.extend(
            [(first, (slot, freed)), (slot + 1, (end, freed))]
                .into_iter()
                .filter(|(first, run)| *first < run.0),
        );
        true
    }

    /// The lowest free slot. `None` once four billion are taken.
    pub fn take(&mut self, length: u32) -> Option<Shelf> {
        let shelf = Shelf { length, slot: *self.runs(length).first_key_value()?.0 };
        self.occupy(shelf).then_some(shelf)
    }

    pub fn free(&mut self, Shelf { length, slot }: Shelf, change: u64) {
        let runs = self.runs(length);
        let before = runs.range(..slot).next_back().filter(|(_, run)| run.0 == slot);
        let first = before.map_or(slot, |(first, _)| *first);
        let end = runs.remove(&(slot + 1)).map_or(slot + 1, |run| run.0);
        runs.insert(first, (end, Some(change)));
    }

    /// Gives back up to `limit` runs that changes up to `applied` have freed. Returns whether that was all.
    pub fn give_back(&mut self, slabs: &Slabs, applied: u64, limit: usize) -> bool {
        let runs = self
            .0
            .iter_mut()
            .flat_map(|(size, runs)| runs.0.iter_mut().map(move |run| (*size, run)));
        let mut due = runs.filter(|(size, (first, (end, freed)))| {
            freed.is_some_and(|change| change <= applied)
                && size * u64::from(*end - **first) >= PAGE_BYTES
        });
        for (size, (first, (end, freed))) in due.by_ref().take(limit) {
            slabs.give_back(size, *first, *end).ok();
            *freed = None;
        }
        due.next().is_none()
    }
}
