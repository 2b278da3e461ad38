//! Reads every key of an RDB file, once the whole of it has been found sound.

use std::fs::File;
use std::io::Seek;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pando::protocol::ids::WallTime;

use super::intake::Intake;
use super::left_out::KeyError;
use crate::cli::terminal::ProgressMeter;
use crate::rdb::error::RdbError;
use crate::rdb::file::RdbFile;

/// How often the check shows its progress.
const KEYS_PER_UPDATE: u64 = 1024;

pub struct Snapshot {
    file: File,
    pub keys: u64,
    pub function_libraries: u64,
}

fn open(mut file: &File) -> Result<RdbFile<&File>> {
    file.rewind()?;
    RdbFile::open(file)?.context("it is not an RDB file; if it is compressed, unpack it first")
}

impl Snapshot {
    pub fn check(path: &Path) -> Result<Self> {
        let check = || {
            let metadata = path.metadata()?;
            ensure!(metadata.is_file(), "it must be a file, since it is read twice");
            let file = File::open(path)?;
            let mut meter = ProgressMeter::new("checking {wide_bar} {percent}%")?;
            let mut rdb = open(&file)?;
            let mut keys = 0;
            while let Some(key) = rdb.next_key()? {
                match rdb.value(&key, &mut |_| Ok(())) {
                    Ok(()) | Err(RdbError::Unfit(_)) => keys += 1,
                    Err(error) => return Err(error.into()),
                }
                if keys % KEYS_PER_UPDATE == 0 {
                    let (read, length) = ((&file).stream_position()?, metadata.len());
                    meter.show(read, length, "", || {
                        format!("checking the file: {}%", 100 * read / length)
                    });
                }
            }
            let function_libraries = rdb.function_libraries;
            Ok(Self { file, keys, function_libraries })
        };
        check().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn read(&self, intake: &mut Intake) -> Result<()> {
        const CHANGED: &str = "the file has changed since it was checked";
        let mut rdb = open(&self.file).context(CHANGED)?;
        while let Some(key) = rdb.next_key().context(CHANGED)? {
            let expires_at =
                key.expires_at_ms.map(|ms| WallTime((ms.max(0) as u64).saturating_mul(1000)));
            let mut value = intake.new_value();
            let read = rdb.value(&key, &mut value.sink());
            let read = match read {
                Err(RdbError::Unfit(reason)) => Err(KeyError::LeftOut(reason)),
                read => Ok(read.map(|()| (value, expires_at)).context(CHANGED)?),
            };
            intake.take(key.database, &key.name, read)?;
        }
        Ok(())
    }
}
