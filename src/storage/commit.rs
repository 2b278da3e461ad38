//! The thread that makes changes durable: all that have queued up share one `fdatasync`.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use metrics::{Gauge, Histogram, gauge, histogram};

use super::directory::{Directory, sync, write_atomically};
use super::log::{Frame, Log};
use crate::plan::Region;
use crate::protocol::StoreError;

/// Bounds the replay at the next start.
const CHECKPOINT_BYTES: u64 = 16 << 20;
const CHECKPOINT_WHEN_IDLE_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Group {
    /// The number of the last change in the group.
    pub through: u64,
    pub entries: Vec<(Bytes, Option<Bytes>)>,
    pub files: BTreeMap<String, Option<Bytes>>,
    pub checksum: u64,
}

pub struct Shared {
    /// The number of the last change that reads find without the overlay.
    pub applied: AtomicU64,
    pub free_bytes: AtomicU64,
    sync_duration: Histogram,
    space: [Gauge; 2],
}

impl Shared {
    pub fn new(region: &Region) -> Self {
        let labels = [("region", region.to_string())];
        Self {
            applied: AtomicU64::new(0),
            free_bytes: AtomicU64::new(0),
            sync_duration: histogram!("pando_site_sync_duration_seconds", &labels),
            space: ["pando_site_disk_used_bytes", "pando_site_disk_free_bytes"]
                .map(|name| gauge!(name, &labels)),
        }
    }

    pub fn measure_space(&self, directory: &Directory) -> Result<()> {
        let space @ [_, free] = directory.space()?;
        self.free_bytes.store(free, Ordering::Relaxed);
        self.space.iter().zip(space).for_each(|(gauge, bytes)| gauge.set(bytes as f64));
        Ok(())
    }
}

/// Dropping it waits for all submitted groups and a checkpoint. The overlay's bound is the queue's.
pub struct Committer(Option<(Sender<Group>, JoinHandle<()>)>);

impl Committer {
    pub fn start(
        directory: Directory,
        db: sled::Db,
        log: Log,
        shared: Arc<Shared>,
        on_sync: impl Fn(Result<u64, StoreError>) + Send + 'static,
    ) -> Result<Self> {
        let (sender, groups) = channel();
        let mut worker = Worker { directory, db, log, shared };
        let thread = std::thread::Builder::new().name("commit".into()).spawn(move || {
            // After a failed sync nobody knows what the disk holds, so there is no second try.
            if let Err(error) = worker.run(&groups, |through| on_sync(Ok(through))) {
                on_sync(Err(StoreError(format!("cannot write to the disk: {error:#}"))));
            }
        })?;
        Ok(Self(Some((sender, thread))))
    }

    pub fn submit(&self, group: Group) {
        // A thread that has ended has reported why.
        self.0.as_ref().and_then(|(sender, _)| sender.send(group).ok());
    }
}

impl Drop for Committer {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            thread.join().ok();
        }
    }
}

struct Worker {
    directory: Directory,
    db: sled::Db,
    log: Log,
    shared: Arc<Shared>,
}

impl Worker {
    fn run(&mut self, groups: &Receiver<Group>, on_sync: impl Fn(u64)) -> Result<()> {
        loop {
            match groups.recv_timeout(CHECKPOINT_WHEN_IDLE_FOR) {
                Ok(mut group) => {
                    for Group { through, entries, files, checksum } in groups.try_iter() {
                        group.entries.extend(entries);
                        group.files.extend(files);
                        (group.through, group.checksum) = (through, checksum);
                    }
                    self.commit(group, &on_sync)?;
                }
                Err(RecvTimeoutError::Timeout) => self.log.checkpoint(&self.directory, &self.db)?,
                Err(RecvTimeoutError::Disconnected) => {
                    return self.log.checkpoint(&self.directory, &self.db);
                }
            }
            self.shared.measure_space(&self.directory)?;
        }
    }

    fn commit(&mut self, group: Group, on_sync: impl Fn(u64)) -> Result<()> {
        let (began, splits) = (Instant::now(), self.directory.splits());
        // A file is durable before the record that names it, and outlives that record.
        for (name, content) in &group.files {
            content.as_ref().map(|it| write_atomically(&splits.join(name), it)).transpose()?;
        }
        if group.files.values().any(Option::is_some) {
            sync(&splits)?;
        }
        let frame = Frame { entries: group.entries, checksum: group.checksum };
        self.log.append(&frame)?;
        on_sync(group.through);
        self.shared.sync_duration.record(began.elapsed());

        apply(&frame, &self.db)?;
        for (name, _) in group.files.iter().filter(|(_, content)| content.is_none()) {
            match std::fs::remove_file(splits.join(name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                other => other?,
            }
        }
        self.shared.applied.store(group.through, Ordering::Release);
        if self.log.len() >= CHECKPOINT_BYTES {
            self.log.checkpoint(&self.directory, &self.db)?;
        }
        Ok(())
    }
}

pub fn apply(frame: &Frame, db: &sled::Db) -> sled::Result<()> {
    for (key, value) in &frame.entries {
        match value {
            Some(value) => db.insert(key, &value[..])?,
            None => db.remove(key)?,
        };
    }
    Ok(())
}
