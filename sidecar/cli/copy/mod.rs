//! Copying all keys out of a deployment and into one.

mod archive;
pub mod backup;
pub mod import;
pub mod restore;
mod source;

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::DecimalBytes;
use pando::node::front_end::FrontEndNode;
use pando::node::front_end::call::Call;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::step::Step;
use pando::protocol::command::value::Value;
use pando::protocol::ids::Key;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::terminal::{ProgressMeter, counted};
use crate::commands::args::excerpt;

const MAX_RUNNING: usize = 1024;
const MAX_RUNNING_BYTES: usize = 16 << 20;
/// For each key, with pauses that add up to about half a minute.
const TRIES: u32 = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct CopiedKey {
    database: u16,
    name: Bytes,
    value: Value,
}

impl CopiedKey {
    fn size(&self) -> usize {
        self.name.len() + self.value.data.len()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Totals {
    keys: u64,
    /// Of names and values.
    bytes: u64,
}

impl Totals {
    fn add(&mut self, bytes: usize) {
        *self = Self { keys: self.keys + 1, bytes: self.bytes + bytes as u64 };
    }
}

impl std::fmt::Display for Totals {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", counted(self.keys, "key"), DecimalBytes(self.bytes))
    }
}

/// Work in flight, bounded in number and in bytes.
struct Window<F> {
    running: FuturesUnordered<F>,
    bytes: usize,
}

impl<T, F: Future<Output = (usize, T)>> Window<F> {
    fn new() -> Self {
        Self { running: FuturesUnordered::new(), bytes: 0 }
    }

    fn has_room(&self) -> bool {
        self.running.len() < MAX_RUNNING && self.bytes < MAX_RUNNING_BYTES
    }

    /// The work hands `bytes` back with its result.
    fn start(&mut self, bytes: usize, work: F) {
        self.bytes += bytes;
        self.running.push(work);
    }

    async fn next(&mut self) -> Option<(usize, T)> {
        self.running.next().await.inspect(|(bytes, _)| self.bytes -= bytes)
    }
}

/// For work that may safely be done twice.
async fn persist<T>(work: impl AsyncFn() -> Result<T, Failure>) -> Result<T, Failure> {
    for failures in 1..TRIES {
        if let Ok(result) = work().await {
            return Ok(result);
        }
        tokio::time::sleep(Duration::from_millis(100) * (1 << failures)).await;
    }
    work().await
}

/// Writes each entry over whatever its key holds. About `expected` keys will come.
async fn store(
    node: &FrontEndNode<Call>,
    mut batches: mpsc::Receiver<Vec<CopiedKey>>,
    expected: u64,
) -> Result<Totals> {
    let put = async |entry: CopiedKey| {
        let size = entry.size();
        let key = Key::new(entry.database, entry.name);
        let put = Step::Put { expected: None, value: Some(entry.value) };
        let result = persist(async || node.step(&key, put.clone()).await).await;
        (
            size,
            result.with_context(|| format!("cannot write the key {:?}", excerpt(key.name(), 64))),
        )
    };
    let mut meter = ProgressMeter::new("{wide_bar} {pos}/{len} keys, {eta} left")?;
    let mut window = Window::new();
    let mut totals = Totals::default();
    let mut batch = Vec::new().into_iter();
    loop {
        while window.has_room()
            && let Some(entry) = batch.next()
        {
            window.start(CopiedKey::size(&entry), put(entry));
        }
        tokio::select! {
            Some(next) = batches.recv(), if window.has_room() => batch = next.into_iter(),
            Some((size, result)) = window.next() => {
                result.with_context(|| format!("stopped after {totals}; it is safe to run this again"))?;
                totals.add(size);
                meter.show(totals.keys, expected.max(totals.keys), "", || format!("{}/{expected} keys", totals.keys));
            }
            else => return Ok(totals),
        }
    }
}
