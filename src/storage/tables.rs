//! Where changes come to rest: sled, the slabs and the split files.

use std::cmp::Reverse;
use std::fs;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;

use super::directory::{Directory, sync, unless_gone};
use super::format::decode_shelf_key;
use super::slabs::Slabs;
use super::sled_files::SledFiles;
use super::space::Space;

pub struct Tables {
    pub directory: Directory,
    pub db: sled::Db,
    /// After `db`, so that it is dropped later.
    pub sled_files: Arc<SledFiles>,
    pub slabs: Slabs,
    pub space: Arc<Space>,
}

/// All that a log holds, in its order.
#[derive(Default)]
pub struct Backlog {
    /// The number of its last change.
    pub through: u64,
    pub entries: Vec<(Bytes, Option<Bytes>)>,
}

/// Sorts as the key does, mostly without a look at the rest.
fn first_bytes(key: &[u8]) -> u128 {
    let mut first = [0; 16];
    let length = key.len().min(16);
    first[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(first)
}

impl Tables {
    pub fn apply(&self, key: &[u8], value: Option<&Bytes>) -> Result<()> {
        match (decode_shelf_key(key), value) {
            (Some(shelf), Some(content)) => {
                self.space.retry_while_full(|| self.slabs.write(shelf, content))?
            }
            (Some(_), None) => {}
            (None, Some(value)) => drop(self.db.insert(key, &value[..])?),
            (None, None) => drop(self.db.remove(key)?),
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.slabs.sync()?;
        self.db.flush()?;
        Ok(self.sled_files.sync()?)
    }

    /// Makes the log needless, and puts the next log in its place.
    pub fn checkpoint(&self, entries: Vec<(Bytes, Option<Bytes>)>) -> Result<()> {
        // In the order of the keys, which is sled's, with each key's last change first.
        let mut order = Vec::from_iter(
            entries
                .iter()
                .enumerate()
                .map(|(position, (key, _))| (first_bytes(key), &key[..], Reverse(position))),
        );
        order.sort_unstable();
        order.dedup_by_key(|(first_bytes, key, _)| (*first_bytes, *key));
        for (_, key, Reverse(position)) in order {
            self.apply(key, entries[position].1.as_ref())?;
        }
        self.sync()?;
        fs::rename(self.directory.next_log(), self.directory.log())?;
        Ok(sync(&self.directory.0)?)
    }

    pub fn remove_files(&self, names: &[String]) -> Result<()> {
        let splits = self.directory.splits();
        Ok(names.iter().try_for_each(|name| unless_gone(fs::remove_file(splits.join(name))))?)
    }
}
