//! The files of a data directory, whose it is, and how each is made durable.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rustix::io::Errno;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::plan::region::Region;

/// A file of this name lets an empty site vote. It is removed when that happens.
pub const FIRST_START: &str = "first-start";
const OWNER: &str = "site.json";
/// Format 1 had neither slabs nor changes of plan, and format 2 had no pages.
const DIRECTORY_FORMAT: u32 = 3;
pub const OTHER_PLAN: &str = "it was written under other sites, splits, shards or quorums, or by \
    another shard; put the original plan back, and change it with `pando apply`";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub deployment: String,
    pub region: Region,
    pub plan_fingerprint: u64,
}

impl Owner {
    pub(super) fn require_site(&self, expected: &Self) -> Result<()> {
        ensure!(
            (&self.deployment, &self.region) == (&expected.deployment, &expected.region),
            "it belongs to the site {} of deployment {:?}; point data_dir at this site's own",
            self.region,
            self.deployment
        );
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Clone)]
pub struct Directory(pub PathBuf);

impl Directory {
    pub fn sled(&self) -> PathBuf {
        self.0.join("sled")
    }

    pub fn splits(&self) -> PathBuf {
        self.0.join("splits")
    }

    pub fn slabs(&self) -> PathBuf {
        self.0.join("slabs")
    }

    pub fn ballast(&self) -> PathBuf {
        self.0.join("ballast")
    }

    /// Takes the changes while those in the log are being checkpointed.
    pub fn next_log(&self) -> PathBuf {
        self.0.join("log-next")
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    /// `None` if the file is gone or the disk cannot read it, rather than the process.
    pub fn read_split(&self, name: &str) -> io::Result<Option<Bytes>> {
        match fs::read(self.splits().join(name)) {
            Err(error)
                if matches!(Errno::from_io_error(&error), Some(Errno::NOENT | Errno::IO)) =>
            {
                Ok(None)
            }
            read => Ok(Some(read?.into())),
        }
    }

    /// The used and the free bytes of the volume.
    pub fn space(&self) -> io::Result<[u64; 2]> {
        let stats = rustix::fs::statvfs(&self.0)?;
        let blocks = [stats.f_blocks.saturating_sub(stats.f_bfree), stats.f_bavail];
        Ok(blocks.map(|blocks| blocks.saturating_mul(stats.f_frsize)))
    }

    /// `None` if the directory is nobody's.
    pub fn read_owner<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let bytes = match fs::read(self.0.join(OWNER)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let Versioned::<serde_json::Value> { format, content } =
            serde_json::from_slice(&bytes).with_context(|| format!("{OWNER} is damaged"))?;
        ensure!(
            (1..=DIRECTORY_FORMAT).contains(&format),
            "it has format {format}, and this release reads up to {DIRECTORY_FORMAT}; run a newer pando"
        );
        T::deserialize(content).map(Some).with_context(|| format!("{OWNER} is damaged"))
    }

    pub fn write_owner(&self, content: &impl Serialize) -> Result<()> {
        write_atomically(
            &self.0.join(OWNER),
            &serde_json::to_vec_pretty(&Versioned { format: DIRECTORY_FORMAT, content })?,
        )?;
        sync(&self.0)?;
        Ok(sync(&self.0.join(".."))?)
    }

    /// Returns whether the directory is `expected`'s, false if it is nobody's, and fails otherwise.
    pub fn is_owned_by(&self, expected: &Owner) -> Result<bool> {
        let Some(found) = self.read_owner::<Owner>()? else { return Ok(false) };
        found.require_site(expected)?;
        ensure!(found.plan_fingerprint == expected.plan_fingerprint, OTHER_PLAN);
        Ok(true)
    }

    /// Keeps older releases out from now on, before anything is written that they would misread.
    pub fn upgrade(&self) -> Result<()> {
        let found: Versioned<Owner> = serde_json::from_slice(&fs::read(self.0.join(OWNER))?)?;
        if found.format < DIRECTORY_FORMAT { self.write_owner(&found.content) } else { Ok(()) }
    }
}

pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// The new name is durable once the caller has synced the directory.
pub fn write_atomically(path: &Path, content: &[u8]) -> io::Result<File> {
    let temporary = path.with_extension("new");
    let mut file = File::create(&temporary)?;
    file.write_all(content)?;
    file.sync_data()?;
    fs::rename(temporary, path)?;
    Ok(file)
}

pub fn unless_gone(action: io::Result<()>) -> io::Result<()> {
    action.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
