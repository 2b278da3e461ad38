//! Where changes come to rest: sled, the slabs and the split files.

use std::fs;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;

use super::directory::{Directory, sync, unless_gone};
use super::format::decode_shelf_key;
use super::overlay::SortKey;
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
        // The sort is stable, so each entry's last change comes first and is the one to stay.
        let mut entries: Vec<(SortKey, _)> =
            entries.into_iter().rev().map(|(key, value)| (key.into(), value)).collect();
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.dedup_by(|a, b| a.0 == b.0);
        entries.iter().try_for_each(|(key, value)| self.apply(&key.bytes, value.as_ref()))?;
        self.sync()?;
        fs::rename(self.directory.next_log(), self.directory.log())?;
        Ok(sync(&self.directory.0)?)
    }

    pub fn remove_files(&self, names: &[String]) -> Result<()> {
        let splits = self.directory.splits();
        Ok(names.iter().try_for_each(|name| unless_gone(fs::remove_file(splits.join(name))))?)
    }
}
