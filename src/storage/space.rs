//! The free space of a store's volume, and what each kind of write may take of it.
//!
//! Deleting takes space before it frees any, and something else may fill the volume to the last
//! byte. So the store holds a ballast file, which it gives up when the space runs out.

use std::fs;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use metrics::{Gauge, gauge};

use super::directory::{Directory, unless_gone};
use crate::plan::region::Region;
use crate::protocol::paxos::purpose::Purpose;

/// A larger `min_free_bytes` does not make deletions need more.
const MAX_REMOVAL_FLOOR_BYTES: u64 = 32 << 20;
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub struct Space {
    directory: Directory,
    min_free_bytes: u64,
    free_bytes: AtomicU64,
    has_ballast: AtomicBool,
    is_patient: AtomicBool,
    gauges: [Gauge; 2],
}

impl Space {
    pub fn new(directory: Directory, min_free_bytes: u64, region: &Region) -> Self {
        let labels = [("region", region.to_string())];
        Self {
            directory,
            min_free_bytes,
            free_bytes: AtomicU64::new(0),
            has_ballast: AtomicBool::new(false),
            is_patient: AtomicBool::new(false),
            gauges: ["pando_site_disk_used_bytes", "pando_site_disk_free_bytes"]
                .map(|name| gauge!(name, &labels)),
        }
    }

    /// As last measured.
    pub fn free_bytes(&self) -> u64 {
        self.free_bytes.load(Ordering::Relaxed)
    }

    pub fn is_nearly_full(&self) -> bool {
        self.free_bytes() / 2 < self.min_free_bytes
    }

    /// What a write must leave free.
    pub fn floor_bytes(&self, purpose: Purpose) -> u64 {
        let removal = (self.min_free_bytes / 4).min(MAX_REMOVAL_FLOOR_BYTES);
        match purpose {
            Purpose::NewData => self.min_free_bytes,
            Purpose::WriteBack => 2 * removal,
            Purpose::Removal => removal,
        }
    }

    /// Enough to lift an exhausted volume above the floor of write-backs.
    fn ballast_bytes(&self) -> u64 {
        3 * self.floor_bytes(Purpose::Removal)
    }

    /// Also gives up the ballast if space is short, and takes it again if there is plenty.
    pub fn measure(&self) -> io::Result<()> {
        let [_, free] = self.directory.space()?;
        // While the space is still shrinking, whatever is taking it would take the ballast's too.
        if free < self.floor_bytes(Purpose::WriteBack) && free >= self.free_bytes() {
            self.drop_ballast()?;
        } else if free >= self.min_free_bytes.saturating_add(2 * self.ballast_bytes())
            && self.ballast_bytes() > 0
            && !self.has_ballast.swap(true, Ordering::Relaxed)
            && let Err(error) = self.allocate_ballast()
        {
            tracing::warn!(%error, "cannot set space aside for deleting keys on a full disk");
        }
        let space @ [_, free] = self.directory.space()?;
        self.free_bytes.store(free, Ordering::Relaxed);
        self.gauges.iter().zip(space).for_each(|(gauge, bytes)| gauge.set(bytes as f64));
        Ok(())
    }

    /// The file's length stays zero, so that a copy of the directory does not carry it.
    fn allocate_ballast(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{FallocateFlags, fallocate};
            let file = fs::File::create(self.directory.ballast())?;
            fallocate(file, FallocateFlags::KEEP_SIZE, 0, self.ballast_bytes())?;
        }
        Ok(())
    }

    fn drop_ballast(&self) -> io::Result<()> {
        self.has_ballast.store(false, Ordering::Relaxed);
        unless_gone(fs::remove_file(self.directory.ballast()))
    }

    /// Whether a write waits for space. One of a store that is opening or closing must not.
    pub fn set_patient(&self, is_patient: bool) {
        self.is_patient.store(is_patient, Ordering::Relaxed);
    }

    /// `write` must be safe to repeat, which a sync of earlier writes is not.
    pub fn retry_while_full<T>(&self, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut may_retry = true;
        loop {
            match write() {
                Err(error) if error.kind() == ErrorKind::StorageFull && may_retry => {}
                result => return result,
            }
            self.drop_ballast()?;
            std::thread::sleep(RETRY_INTERVAL);
            self.measure()?;
            may_retry = self.is_patient.load(Ordering::Relaxed);
        }
    }
}
