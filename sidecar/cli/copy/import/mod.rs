//! `pando import`
//!
//! | module | job |
//! |---|---|
//! | `server`, `survey` | connect to a Redis, and find its masters and databases |
//! | `scan`, `pieces`, `stream_pieces` | read its keys: small ones by `DUMP`, and others in pieces |
//! | `snapshot` | reads the keys of an RDB file |
//! | `intake`, `large_key`, `spill` | make Pando's values of them, in bounded memory |
//! | `left_out` | which keys cannot be imported, and why |

mod intake;
mod large_key;
mod left_out;
mod pieces;
mod scan;
mod server;
mod snapshot;
mod spill;
mod stream_pieces;
mod survey;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::task::{block_in_place, spawn_blocking};

use super::Totals;
use super::store::store;
use crate::cli::probe::connect;
use crate::cli::terminal::{print, warn};
use crate::config::{Config, Purpose};
use intake::Intake;
use left_out::LeftOut;
use server::{Address, TlsArgs};
use snapshot::Snapshot;
use survey::Survey;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS. Without a database,
    /// all are imported. Any node of a cluster will do. REDISCLI_AUTH may give the password instead
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is the text of --help")]
    #[arg(long, value_name = "URL", group = "source")]
    from: Option<String>,
    /// A snapshot of Redis or Valkey, such as dump.rdb, in place of a running one
    #[arg(long, value_name = "FILE", group = "source", conflicts_with = "TlsArgs")]
    rdb: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsArgs,
    /// Print the totals, and what was left out, as JSON
    #[arg(long)]
    json: bool,
}

enum Source {
    Running(Survey),
    File(Snapshot),
}

impl Source {
    fn open(args: &Args) -> Result<Self> {
        match (&args.from, &args.rdb) {
            (Some(url), _) => Survey::take(Address::parse(url, &args.tls)?).map(Self::Running),
            (None, Some(path)) => Snapshot::check(path).map(Self::File),
            (None, None) => unreachable!("clap requires one of them"),
        }
    }

    /// How many keys and function libraries it has.
    fn counts(&self) -> (u64, u64) {
        match self {
            Self::Running(survey) => (survey.keys, survey.function_libraries),
            Self::File(snapshot) => (snapshot.keys, snapshot.function_libraries),
        }
    }

    fn read(self, mut intake: Intake) -> Result<LeftOut> {
        match self {
            Self::Running(survey) => scan::read_all(&survey, &mut intake)?,
            Self::File(snapshot) => snapshot.read(&mut intake)?,
        }
        intake.finish()
    }
}

#[derive(Serialize)]
struct ImportReport {
    #[serde(flatten)]
    totals: Totals,
    left_out: LeftOut,
    function_libraries_left_out: u64,
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let source = block_in_place(|| Source::open(&args)).context("nothing was imported")?;
    let node = connect(&network).await?;
    let (expected_keys, function_libraries) = source.counts();
    let (sender, batches) = mpsc::channel(1);
    let intake = Intake::new(sender, node.learn_if_paging_is_allowed().await);
    let reading = spawn_blocking(move || source.read(intake));
    let totals = store(&node, batches, expected_keys).await?;
    let left_out = reading
        .await?
        .with_context(|| format!("stopped after {totals}; it is safe to run this again"))?;

    if function_libraries > 0 {
        warn(format_args!(
            "function libraries are not imported, and the source has {function_libraries}"
        ));
    }
    let report = ImportReport { totals, left_out, function_libraries_left_out: function_libraries };
    if args.json || report.left_out.keys == 0 {
        print(args.json, &report, || format!("Imported {totals}."))?;
    }
    if report.left_out.keys > 0 {
        bail!("imported {totals}, and {}", report.left_out);
    }
    Ok(())
}
