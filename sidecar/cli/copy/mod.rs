//! Copying all keys out of a deployment and into one.

mod archive;
pub mod backup;
mod bucket;
pub mod import;
mod location;
pub mod restore;
mod sink;
mod store;

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::DecimalBytes;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::value::Value;
use pando::protocol::ids::Key;
use pando::protocol::pages::links::paged_bytes;
use pando::protocol::pages::page::Page;
use serde::{Deserialize, Serialize};

use super::terminal::counted;

const MAX_RUNNING: usize = 1024;
const MAX_RUNNING_BYTES: usize = 16 << 20;
/// For each key, with pauses that add up to about half a minute.
const TRIES: u32 = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct CopiedKey {
    database: u16,
    name: Bytes,
    value: Value,
    /// Those of its pages that have not come ahead of it, each after those that it links to.
    #[serde(skip)]
    pages: Vec<Page>,
}

impl CopiedKey {
    fn new(key: &Key, value: Value, pages: Vec<Page>) -> Self {
        Self { database: key.database(), name: key.name().clone(), value, pages }
    }

    fn key(&self) -> Key {
        Key::new(self.database, self.name.clone())
    }

    fn size(&self) -> usize {
        let paged = paged_bytes(Some(&self.value)).map(|bytes| bytes as usize);
        self.name.len().saturating_add(paged.unwrap_or(self.value.data.len()))
    }
}

/// A bounded part of what is copied.
#[derive(Debug, PartialEq)]
enum CopiedPart {
    Keys(Vec<CopiedKey>),
    /// Pages of a large value. More of them follow, and then the key, with nothing in between.
    PagesAhead(Key, Vec<Page>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Totals {
    keys: u64,
    /// Of names and values.
    bytes: u64,
}

impl Totals {
    fn add(&mut self, bytes: usize) {
        *self = Self { keys: self.keys + 1, bytes: self.bytes.saturating_add(bytes as u64) };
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
async fn persist<T>(mut work: impl AsyncFnMut() -> Result<T, Failure>) -> Result<T, Failure> {
    for failures in 1..TRIES {
        if let Ok(result) = work().await {
            return Ok(result);
        }
        tokio::time::sleep(Duration::from_millis(100) * (1 << failures)).await;
    }
    work().await
}
