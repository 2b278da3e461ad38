//! `pando backup`

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pando::node::front_end::listing::ScannedKey;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::step::Step;
use pando::protocol::command::step_reply::StepReply;

use super::archive::Writer;
use super::{CopiedKey, Window, persist};
use crate::cli::probe::connect;
use crate::cli::terminal::{ProgressMeter, print};
use crate::commands::args::excerpt;
use crate::commands::db::DATABASES;
use crate::config::{Config, Purpose};

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// The file to write. One that exists is replaced only once the new one is whole
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let unwritable = || format!("cannot write {}", args.out.display());
    ensure!(!args.out.exists() || args.out.is_file(), "{}: it is not a file", unwritable());
    let folder = args.out.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    let staged = tempfile::Builder::new()
        .prefix(".pando-backup")
        .tempfile_in(folder)
        .with_context(unwritable)?;
    let mut writer = Writer::new(staged.as_file()).with_context(unwritable)?;
    let node = connect(&network).await?;

    let read = async |ScannedKey { key, .. }, size: usize| {
        let peek = async || match node.step(&key, Step::Peek { with_data: true }).await? {
            StepReply::Holds(value, _) => Ok(value),
            _ => Err(Failure::TooSlow),
        };
        let found = persist(peek).await;
        let found =
            found.with_context(|| format!("cannot read the key {:?}", excerpt(key.name(), 64)));
        let entry = |value| CopiedKey { database: key.database(), name: key.name().clone(), value };
        (size, found.map(|value| value.map(entry)))
    };
    let mut meter = ProgressMeter::new("{msg} {wide_bar} {percent}%, {eta} left")?;
    let mut first_hash = Some(0);
    while let Some(hash) = first_hash {
        let page = persist(async || node.queries.list(hash).await)
            .await
            .context("cannot list the keys")?;
        first_hash = page.end.map(|end| end.max(hash + 1));
        let mut keys = page.keys.into_iter().filter(|it| {
            it.key.database() < DATABASES
                && (it.value.is_some() || !it.is_certain)
                && first_hash.is_none_or(|end| it.key.hash() < end)
        });
        let mut window = Window::new();
        loop {
            while window.has_room()
                && let Some(span) = keys.next()
            {
                let size = span.value.as_ref().map_or(0, |value| value.length as usize);
                window.start(size, read(span, size));
            }
            let Some((_, entry)) = window.next().await else { break };
            entry?.map(|entry| writer.add(entry)).transpose().with_context(unwritable)?;
        }
        let message = writer.totals.to_string();
        let permille = first_hash.unwrap_or(u64::MAX) / (u64::MAX / 1000);
        meter.show(permille, 1000, &message, || format!("{message}, {}%", permille / 10));
    }
    drop(meter);

    let totals = writer.finish().with_context(unwritable)?;
    let keep = || {
        staged.as_file().sync_all()?;
        staged.persist(&args.out)?;
        File::open(folder)?.sync_all()
    };
    keep().with_context(unwritable)?;
    print(args.json, &totals, || format!("Backed up {totals} to {}.", args.out.display()))
}
