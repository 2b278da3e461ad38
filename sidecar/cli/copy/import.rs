//! `pando import`

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tokio::sync::mpsc;
use tokio::task::{block_in_place, spawn_blocking};

use super::source::Source;
use super::store::store;
use crate::cli::probe::connect;
use crate::cli::terminal::print;
use crate::config::{Config, Purpose};

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]; without a database, all are imported.
    /// REDISCLI_AUTH may give the password instead
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is the text of --help")]
    #[arg(long, value_name = "URL")]
    from: String,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let mut source = block_in_place(|| Source::open(&args.from)).context("nothing was imported")?;
    let node = connect(&network).await?;
    source.may_page = node.learn_if_paging_is_allowed().await;
    let expected = source.keys;
    let (sender, batches) = mpsc::channel(1);
    let reading = spawn_blocking(move || source.read(|batch| Ok(sender.blocking_send(batch)?)));
    let totals = store(&node, batches, expected).await?;
    let skipped = reading
        .await?
        .with_context(|| format!("lost Redis after {totals}; it is safe to run this again"))?;
    ensure!(
        skipped.count == 0,
        "imported {totals}, and left out {} that Pando cannot hold, such as:\n  {}",
        skipped.count,
        skipped.examples.join("\n  ")
    );
    print(args.json, &totals, || format!("Imported {totals}."))
}
