//! The thread that makes changes durable: all that have queued up share one `fdatasync`. Another
//! thread checkpoints the previous log meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use metrics::{Histogram, histogram};

use super::directory::{sync, write_atomically};
use super::log::{Log, LogFrame};
use super::space::Space;
use super::tables::{Backlog, Tables};
use crate::plan::region::Region;
use crate::protocol::site::store::StoreError;

/// Bounds the overlay, and the replay at the next start.
const CHECKPOINT_BYTES: usize = 8 << 20;
const CHECKPOINT_AFTER: Duration = Duration::from_secs(2);
const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const MEASURE_EVERY_BYTES: usize = 1 << 20;

/// Hears up to which change the store is durable, or why it never will be again.
pub type OnSync = Arc<dyn Fn(Result<u64, StoreError>) + Send + Sync>;

#[derive(Default)]
pub struct WriteBatch {
    /// The number of the last change in the group.
    pub through: u64,
    pub entries: Vec<(Bytes, Option<Bytes>)>,
    pub files: BTreeMap<String, Option<Bytes>>,
    pub checksum: u64,
    pub bytes: usize,
}

impl WriteBatch {
    fn absorb(&mut self, Self { through, entries, files, checksum, bytes }: Self) {
        self.entries.extend(entries);
        self.files.extend(files);
        (self.through, self.checksum, self.bytes) = (through, checksum, self.bytes + bytes);
    }
}

pub struct CommitState {
    /// The number of the last change that reads find without the overlay.
    pub applied: AtomicU64,
    sync_duration: Histogram,
}

impl CommitState {
    pub fn new(region: &Region) -> Self {
        let labels = [("region", region.to_string())];
        Self {
            applied: AtomicU64::new(0),
            sync_duration: histogram!("pando_site_sync_duration_seconds", &labels),
        }
    }
}

/// Dropping it waits for all submitted batches and a checkpoint. The overlay's bound is the queue's.
pub struct Committer {
    worker: Option<(Sender<WriteBatch>, JoinHandle<()>)>,
    space: Arc<Space>,
}

impl Committer {
    pub fn start(
        tables: Arc<Tables>,
        (log, checksum): (Log, u64),
        shared: Arc<CommitState>,
        on_sync: OnSync,
    ) -> Result<Self> {
        let (sender, batches) = channel();
        let space = tables.space.clone();
        space.set_patient(true);
        let mut worker = Worker {
            tables,
            log,
            checksum,
            shared,
            backlog: Default::default(),
            backlog_bytes: 0,
            oldest_change: None,
            checkpoint: None,
        };
        let thread = Builder::new().name("commit".into()).spawn(move || {
            // After a failed sync nobody knows what the disk holds, so there is no second try.
            if let Err(error) = worker.run(&batches, &on_sync) {
                on_sync(Err(StoreError(format!("cannot write to the disk: {error:#}"))));
                worker.await_checkpoint().ok();
            }
        })?;
        Ok(Self { worker: Some((sender, thread)), space })
    }

    pub fn submit(&self, batch: WriteBatch) {
        // A thread that has ended has reported why.
        self.worker.as_ref().and_then(|(sender, _)| sender.send(batch).ok());
    }
}

impl Drop for Committer {
    fn drop(&mut self) {
        self.space.set_patient(false);
        if let Some((sender, thread)) = self.worker.take() {
            drop(sender);
            thread.join().ok();
        }
    }
}

struct Worker {
    tables: Arc<Tables>,
    log: Log,
    checksum: u64,
    shared: Arc<CommitState>,
    backlog: Backlog,
    backlog_bytes: usize,
    oldest_change: Option<Instant>,
    checkpoint: Option<JoinHandle<Result<()>>>,
}

impl Worker {
    fn run(&mut self, batches: &Receiver<WriteBatch>, on_sync: &OnSync) -> Result<()> {
        let mut measured_at = Instant::now();
        let mut unmeasured_bytes = 0;
        loop {
            match batches.recv_timeout(CHECK_INTERVAL) {
                Ok(mut batch) => {
                    // A frame is a copy, so all that has queued behind a stall must not become one.
                    while batch.bytes < CHECKPOINT_BYTES
                        && let Ok(next) = batches.try_recv()
                    {
                        batch.absorb(next);
                    }
                    unmeasured_bytes += self.commit(batch, on_sync)?;
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    self.begin_checkpoint()?;
                    return self.await_checkpoint();
                }
            }
            if self.checkpoint.as_ref().is_some_and(JoinHandle::is_finished) {
                self.await_checkpoint()?;
            }
            let is_due = self.backlog_bytes >= CHECKPOINT_BYTES
                || self.oldest_change.is_some_and(|since| since.elapsed() >= CHECKPOINT_AFTER);
            // Writes that outrun the checkpoints have to wait for them.
            if is_due && self.checkpoint.is_none() || self.backlog_bytes >= 2 * CHECKPOINT_BYTES {
                self.begin_checkpoint()?;
            }
            if unmeasured_bytes >= MEASURE_EVERY_BYTES || measured_at.elapsed() >= CHECK_INTERVAL {
                self.tables.space.measure()?;
                measured_at = Instant::now();
                unmeasured_bytes = 0;
            }
        }
    }

    /// Returns how many bytes it wrote.
    fn commit(&mut self, batch: WriteBatch, on_sync: &OnSync) -> Result<usize> {
        let began = Instant::now();
        let splits = self.tables.directory.splits();
        let mut bytes = 0;
        let mut needless = Vec::new();
        // A file is durable before the record that names it, and outlives that record.
        for (name, content) in batch.files {
            match content {
                Some(content) => {
                    let path = splits.join(name);
                    self.tables.space.retry_while_full(|| write_atomically(&path, &content))?;
                    bytes += content.len();
                }
                None => needless.push(name),
            }
        }
        if bytes > 0 {
            sync(&splits)?;
        }
        let frame = LogFrame { entries: batch.entries, checksum: batch.checksum };
        self.log.append(&frame, &self.tables.space)?;
        on_sync(Ok(batch.through));
        self.shared.sync_duration.record(began.elapsed());

        self.tables.remove_files(&needless)?;
        bytes += frame
            .entries
            .iter()
            .map(|(key, value)| crate::storage::overlay::size(key, value))
            .sum::<usize>();
        self.backlog.entries.extend(frame.entries);
        self.backlog.through = batch.through;
        self.checksum = batch.checksum;
        self.backlog_bytes += bytes;
        self.oldest_change.get_or_insert(began);
        Ok(bytes)
    }

    fn begin_checkpoint(&mut self) -> Result<()> {
        self.await_checkpoint()?;
        if self.oldest_change.take().is_none() {
            return Ok(());
        }
        self.log =
            Log::create(&self.tables.directory.next_log(), self.checksum, &self.tables.space)?;
        let backlog = std::mem::take(&mut self.backlog);
        let tables = self.tables.clone();
        let shared = self.shared.clone();
        self.backlog_bytes = 0;
        self.checkpoint = Some(Builder::new().name("checkpoint".into()).spawn(move || {
            tables.checkpoint(backlog.entries)?;
            shared.applied.store(backlog.through, Ordering::Release);
            Ok(())
        })?);
        Ok(())
    }

    fn await_checkpoint(&mut self) -> Result<()> {
        let result = self.checkpoint.take().map_or(Ok(Ok(())), JoinHandle::join);
        result.map_err(|_| anyhow!("a checkpoint panicked"))?
    }
}
