//! Takes a backup to its place.
//!
//! A backup is always written to a file, since a large key that fails halfway is written again. For
//! a pipe or a bucket that file holds only what has not been sent on.

use std::fs::File;
use std::io::{IsTerminal, Seek, Write, stdout};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use object_store::buffered::BufWriter;
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;
use tokio::task::block_in_place;

use super::archive::Writer;
use super::bucket::explain;
use super::location::{Place, UNFINISHED_PREFIX};
use super::{CopiedKey, Totals};
use crate::cli::terminal::{note, warn};

const CHUNK_BYTES: u64 = 4 << 20;

pub struct Sink {
    pub writer: Writer<File>,
    /// It shares its position with the writer's.
    file: File,
    outlet: Outlet,
}

enum Outlet {
    File { staged: NamedTempFile, path: PathBuf },
    Stdout,
    Object(Box<BufWriter>),
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."))
}

impl Sink {
    pub fn create(place: &Place) -> Result<Self> {
        let outlet = match place {
            Place::File(path) => {
                ensure!(!path.exists() || path.is_file(), "it is not a file");
                let staged = tempfile::Builder::new()
                    .prefix(UNFINISHED_PREFIX)
                    .tempfile_in(folder_of(path))?;
                if path.exists() {
                    warn(format_args!(
                        "{place} exists, and will be replaced once the new backup is whole"
                    ));
                }
                Outlet::File { staged, path: path.clone() }
            }
            Place::Stream => {
                ensure!(!stdout().is_terminal(), "it is a terminal, and a backup is not text");
                Outlet::Stdout
            }
            Place::Object(path) => Outlet::Object(Box::new(path.create())),
        };
        let file = match &outlet {
            Outlet::File { staged, .. } => staged.as_file().try_clone()?,
            _ => tempfile::tempfile().context("cannot make a file in TMPDIR")?,
        };
        Ok(Self { writer: Writer::new(file.try_clone()?)?, file, outlet })
    }

    pub async fn add(&mut self, entry: CopiedKey) -> Result<()> {
        self.writer.add(entry)?;
        self.send_on().await
    }

    /// To be called between two keys.
    pub async fn send_on(&mut self) -> Result<()> {
        if !matches!(self.outlet, Outlet::File { .. })
            && self.file.stream_position()? >= CHUNK_BYTES
        {
            self.writer.forgo_oldest_format();
            self.empty_the_file().await?;
        }
        Ok(())
    }

    async fn empty_the_file(&mut self) -> Result<()> {
        let length = self.file.stream_position()?;
        for offset in (0..length).step_by(CHUNK_BYTES as usize) {
            let mut chunk = vec![0; CHUNK_BYTES.min(length - offset) as usize];
            self.file.read_exact_at(&mut chunk, offset)?;
            match &mut self.outlet {
                Outlet::Object(upload) => upload.put(chunk.into()).await.map_err(explain)?,
                _ => block_in_place(|| stdout().write_all(&chunk).and_then(|()| stdout().flush()))?,
            }
        }
        self.file.set_len(0)?;
        Ok(self.file.rewind()?)
    }

    /// A bucket would keep, and charge for, the parts that it has.
    pub async fn abandon(self) {
        if let Outlet::Object(mut upload) = self.outlet {
            upload.abort().await.ok();
        }
    }

    pub async fn finish(mut self) -> Result<Totals> {
        let totals = self.writer.finish()?;
        if !matches!(self.outlet, Outlet::File { .. })
            && let Err(error) = self.empty_the_file().await
        {
            self.abandon().await;
            return Err(error);
        }
        match self.outlet {
            Outlet::File { staged, path } => {
                let replaces = path.exists();
                let length = self.file.stream_position()?;
                self.file.set_len(length)?;
                self.file.sync_all()?;
                staged.persist(&path)?;
                File::open(folder_of(&path))?.sync_all()?;
                if replaces {
                    note(format_args!("replaced the earlier {}", path.display()));
                }
            }
            Outlet::Object(mut upload) => upload.shutdown().await.map_err(explain)?,
            Outlet::Stdout => {}
        }
        Ok(totals)
    }
}
