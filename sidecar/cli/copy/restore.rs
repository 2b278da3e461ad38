//! `pando restore`

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Seek, SeekFrom, stdin};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tokio::sync::mpsc;
use tokio::task::{block_in_place, spawn_blocking};

use super::location::{Location, Place};
use super::store::store;
use super::{CopiedPart, Totals, archive};
use crate::cli::probe::connect;
use crate::cli::terminal::{ProgressMeter, note, print};
use crate::config::{Config, Purpose};

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// A file from `pando backup`, s3://BUCKET/NAME, - for standard input, or a folder that ends with
    /// / for its latest. Its keys replace those of the same names, and others stay
    #[arg(long = "in", value_name = "FILE")]
    input: PathBuf,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

/// A backup is read twice, since nothing is restored from one that is damaged.
trait Rereadable: Read + Seek + Send {}
impl<T: Read + Seek + Send> Rereadable for T {}

async fn open(place: &Place) -> Result<Box<dyn Rereadable>> {
    Ok(match place {
        Place::File(path) => {
            ensure!(path.metadata()?.is_file(), "it must be a file; for a pipe, use --in -");
            Box::new(File::open(path)?)
        }
        Place::Object(path) => Box::new(path.open().await?),
        Place::Stream => {
            ensure!(!stdin().is_terminal(), "it is a terminal; pipe a backup into this command");
            let mut copy = tempfile::tempfile().context("cannot make a file in TMPDIR")?;
            block_in_place(|| io::copy(&mut stdin(), &mut copy))
                .context("cannot copy it to TMPDIR")?;
            Box::new(copy)
        }
    })
}

/// Returns its totals, and whether it holds paged values.
fn check(file: &mut impl Rereadable) -> Result<(Totals, bool)> {
    let length = file.seek(SeekFrom::End(0))?;
    file.rewind()?;
    let mut meter = ProgressMeter::new("checking {wide_bar} {percent}%")?;
    let read = Cell::new(0);
    let mut has_pages = false;
    let totals = archive::read(BufReader::new(Counting(&mut *file, &read)), |part| {
        has_pages |=
            matches!(part, CopiedPart::Keys(keys) if keys.iter().any(|it| it.value.is_paged()));
        let percent = 100 * read.get() / length.max(1);
        meter.show(read.get(), length, "", || format!("checking the file: {percent}%"));
        Ok(())
    })?;
    file.rewind()?;
    Ok((totals, has_pages))
}

struct Counting<'a, R>(R, &'a Cell<u64>);

impl<R: Read> Read for Counting<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|count| self.1.update(|sum| sum + *count as u64))
    }
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let place = match Location::parse(&args.input)? {
        Location::One(place) => place,
        Location::Folder(folder) => {
            let latest = folder.backups().await?.pop().map(|(name, _)| name);
            let place = folder.place(&latest.with_context(|| format!("{folder} holds no backup"))?);
            note(format_args!("the latest backup is {place}"));
            place
        }
    };
    let not_restored = || format!("nothing was restored from {place}");
    let mut file = open(&place).await.with_context(not_restored)?;
    let (expected, has_pages) = block_in_place(|| check(&mut file)).with_context(not_restored)?;

    let node = connect(&network).await?;
    ensure!(
        !has_pages || node.learn_if_paging_is_allowed().await,
        "nothing was restored: the file holds paged values, and some sites or sidecars run an older \
         release or cannot be reached; upgrade them first"
    );
    let (sender, batches) = mpsc::channel(1);
    let reading = spawn_blocking(move || {
        archive::read(BufReader::new(file), |it| Ok(sender.blocking_send(it)?))
    });
    let totals = store(&node, batches, expected.keys).await?;
    reading
        .await?
        .with_context(|| format!("cannot read {place} again after {totals} were restored"))?;
    print(args.json, &totals, || format!("Restored {totals}."))
}
