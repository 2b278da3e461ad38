//! `pando restore`

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tokio::sync::mpsc;
use tokio::task::{block_in_place, spawn_blocking};

use super::store::store;
use super::{CopiedPart, archive};
use crate::cli::probe::connect;
use crate::cli::terminal::{ProgressMeter, print};
use crate::config::{Config, Purpose};

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// A file from `pando backup`. Its keys replace those of the same names, and others stay
    #[arg(long = "in", value_name = "FILE")]
    input: PathBuf,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let mut has_pages = false;
    let check = || {
        ensure!(args.input.metadata()?.is_file(), "it must be a file, since it is read twice");
        let mut file = File::open(&args.input)?;
        let mut meter = ProgressMeter::new("checking {wide_bar} {percent}%")?;
        let length = file.metadata()?.len();
        let totals = archive::read(BufReader::new(&file), |part| {
            has_pages |=
                matches!(part, CopiedPart::Keys(keys) if keys.iter().any(|it| it.value.is_paged()));
            let read = (&file).stream_position()?;
            meter.show(read, length, "", || format!("checking the file: {}%", 100 * read / length));
            Ok(())
        })?;
        file.rewind()?;
        Ok((file, totals))
    };
    let (file, expected) = block_in_place(check)
        .with_context(|| format!("nothing was restored from {}", args.input.display()))?;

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
    reading.await?.with_context(|| format!("the file changed after {totals} were restored"))?;
    print(args.json, &totals, || format!("Restored {totals}."))
}
