//! The files with which sites catch a data directory that has gone back in time. See
//! [`crate::protocol::site::progress`].

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tracing::warn;
use xxhash_rust::xxh3::xxh3_64;

use crate::protocol::site::SiteStatus;
use crate::protocol::site::progress::Sightings;
use crate::storage::directory::{FIRST_START, unless_gone};

/// The failure of a site that has been caught.
pub const ROLLED_BACK: &str =
    "its data directory is an earlier copy, which lacks votes that it gave";

/// A status has a released shape, in which only the failure's text can tell.
pub fn is_rolled_back(status: &SiteStatus) -> bool {
    status.failure.as_deref() == Some(ROLLED_BACK)
}

pub struct RollbackFiles {
    data_dir: PathBuf,
    /// The operator has put back the directories of all sites on purpose.
    pub is_accepted: bool,
    /// The operator says that the deployment is new, whatever was seen of an earlier one.
    pub is_first_start: bool,
}

impl RollbackFiles {
    /// Uses up the operator's `accept-rollback` file, if there is one.
    pub fn open(data_dir: &Path) -> Result<Self> {
        let consent = data_dir.join("accept-rollback");
        let files = Self {
            data_dir: data_dir.into(),
            is_accepted: consent.exists(),
            is_first_start: data_dir.join(FIRST_START).exists(),
        };
        if files.is_accepted {
            warn!("accept-rollback is there, so the site votes with whatever data it has");
            for file in [files.verdict(), files.sightings_file(), consent] {
                unless_gone(fs::remove_file(&file))
                    .with_context(|| format!("cannot remove {}", file.display()))?;
            }
        }
        Ok(files)
    }

    fn verdict(&self) -> PathBuf {
        self.data_dir.join("rolled-back")
    }

    fn sightings_file(&self) -> PathBuf {
        self.data_dir.join("sightings")
    }

    pub fn was_caught(&self) -> bool {
        self.verdict().exists()
    }

    /// The peer that knew may be gone by the next start.
    pub fn note_caught(&self) {
        let written = fs::File::create(self.verdict())
            .and_then(|_| fs::File::open(&self.data_dir)?.sync_all());
        if let Err(error) = written {
            warn!("cannot note the rollback in {}: {error}", self.verdict().display());
        }
    }

    /// None if the file is missing or damaged, which only loses evidence.
    pub fn sightings(&self) -> Sightings {
        let bytes = fs::read(self.sightings_file()).unwrap_or_default();
        let sound = bytes.split_first_chunk().filter(|(sum, rest)| **sum == checksum(rest));
        sound.and_then(|(_, rest)| postcard::from_bytes(rest).ok()).unwrap_or_default()
    }

    /// It is not synced, since an earlier file accuses nobody falsely.
    pub fn save(&self, sightings: &Sightings) -> std::io::Result<()> {
        let bytes = postcard::to_stdvec(sightings).expect("numbers always serialise");
        let draft = self.data_dir.join("sightings-next");
        fs::write(&draft, [&checksum(&bytes)[..], &bytes].concat())?;
        fs::rename(draft, self.sightings_file())
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    xxh3_64(bytes).to_le_bytes()
}
