//! `pando-loadtest compare`

mod callgrind;
mod changes;
mod collections;
mod connection;
mod cost;
mod crowd;
mod delay;
mod deployment;
mod failover;
mod flush;
mod footprint;
pub mod machine;
mod pairs;
mod peers;
mod pipeline;
mod placement;
mod queue;
mod reads;
mod report;
mod samples;
mod shared_keys;
mod sheet;
mod statistic;
mod throughput;
mod transaction;
mod wan;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::load::{Distribution, Load, Timing, Workload};
use machine::Machine;
use report::Report;
use sheet::Sheet;

#[derive(clap::Args)]
pub struct Args {
    /// Measure only these rows
    #[arg(long, value_name = "NAMES", value_enum, value_delimiter = ',', ignore_case = true)]
    only: Vec<Row>,
    /// How long each load is measured; twice that where samples are scarce
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The binary to measure [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    pando: Option<PathBuf>,
    /// An earlier binary, for the targets that are set against one
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// How many alternating pairs of runs a ratio of throughputs is the median of
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    pairs: u8,
    /// Write results.json, results.md and a chart for each row here, replacing earlier ones
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Row {
    /// WAN medians against the model
    WanMedian,
    /// WAN p99 at half the peak load
    WanP99,
    /// The worst region's read against etcd's
    WanRead,
    /// Repeated writes of a key from one sidecar
    RepeatWrite,
    /// One key incremented from every region
    HotKey,
    /// WAN p99 from a second after a site has died
    DeadSite,
    /// A 1 MiB value on the WAN
    LargeValue,
    /// A transaction that meets no other client
    Transaction,
    /// Transactions on the same keys from every region
    SharedKeys,
    /// Those transactions with the leader killed or a sidecar paused
    Failover,
    /// Jobs on their way to blocked workers, some of which leave
    Queue,
    /// Pipelines across 50 keys
    Pipeline,
    /// Changes and reads in collections of 1,000 to 1,000,000 elements
    Collections,
    /// FLUSHDB of 10,000 keys
    Flush,
    /// Throughput without delay against etcd's
    Throughput,
    /// Instructions, allocations and bytes for a command, under callgrind
    Cost,
    /// Pipelines of writes in order, against ones in order by key
    Ordered,
    /// Throughput on two cores against one
    Cores,
    /// A coded plan against three replicas
    Coded,
    /// Bytes on disk after five overwrites
    Disk,
    /// A sidecar's memory, idle and loaded
    Memory,
    /// Throughput, a site's memory and a restart, at 100,000 and 1,000,000 keys
    Keys,
    /// From three replicas to five coded sites and back, under the load of `verify`
    Change,
    /// The tail of reads with and without hedging, when packets are lost or late
    Hedging,
    /// The bytes that repeated reads of a 100 KB value move
    Cache,
    /// Leased and bounded-stale reads of a hot key
    Local,
    /// Following `pando advise` after a link has become three times as long
    Advise,
}

/// What all rows have in common.
#[derive(Clone)]
struct Bench {
    pando: PathBuf,
    baseline: Option<PathBuf>,
    pairs: usize,
    out: Option<PathBuf>,
    seconds: u64,
    machine: Machine,
}

impl Row {
    fn measure(self, bench: &Bench, sheet: &mut Sheet) -> Result<()> {
        let measure = match self {
            Self::WanMedian => wan::median,
            Self::WanP99 => wan::p99_at_half_load,
            Self::WanRead => wan::read_against_etcd,
            Self::RepeatWrite => wan::repeated_writes,
            Self::HotKey => wan::hot_key,
            Self::DeadSite => wan::dead_site,
            Self::LargeValue => wan::large_value,
            Self::Transaction => transaction::uncontended,
            Self::SharedKeys => shared_keys::under_contention,
            Self::Failover => failover::lose_the_coordinator,
            Self::Queue => queue::deliver_jobs,
            Self::Pipeline => pipeline::across_keys,
            Self::Collections => collections::at_three_sizes,
            Self::Flush => flush::ten_thousand_keys,
            Self::Throughput => throughput::against_etcd,
            Self::Cost => cost::of_a_command,
            Self::Ordered => throughput::ordered_pipelines,
            Self::Cores => throughput::one_core_and_two,
            Self::Coded => throughput::coded_against_replicas,
            Self::Disk => footprint::disk,
            Self::Memory => footprint::sidecar_memory,
            Self::Keys => footprint::ten_times_the_keys,
            Self::Change => changes::there_and_back,
            Self::Hedging => reads::hedging,
            Self::Cache => reads::cache,
            Self::Local => reads::from_memory,
            Self::Advise => changes::follow_advice,
        };
        measure(bench, sheet)
    }

    fn needs_peers(self) -> bool {
        matches!(self, Self::WanRead | Self::Throughput)
    }
}

impl Bench {
    fn timing(&self) -> Timing {
        let measured = Duration::from_secs(self.seconds);
        Timing { warm_up: Duration::from_secs(1), measured, shows_progress: false }
    }

    /// For figures that need more samples.
    fn long_timing(&self) -> Timing {
        Timing { measured: Duration::from_secs(2 * self.seconds), ..self.timing() }
    }
}

/// Each row states how its load differs from this.
const BASE_LOAD: Load = Load {
    workload: Workload::A,
    distribution: Distribution::Uniform,
    first_key: 0,
    keys: 10_000,
    value_bytes: 1000,
    clients: 64,
    rate: None,
};

pub fn run(args: &Args) -> Result<()> {
    let is_wanted = |row: &&Row| args.only.is_empty() || args.only.contains(row);
    let rows: Vec<Row> = Row::value_variants().iter().filter(is_wanted).copied().collect();
    let pando =
        args.pando.as_ref().map_or_else(crate::pando_binary, |it| Ok(std::path::absolute(it)?))?;
    let mut versions = vec![
        machine::version(&pando)
            .context("build it with `cargo build --release`, or pass --pando")?,
    ];
    if rows.iter().any(|row| row.needs_peers()) {
        for peer in [peers::ETCD, peers::REDIS] {
            let version = machine::version(peer.as_ref());
            versions.push(version.context("install etcd and Redis, as scripts/compare.sh does")?);
        }
    }
    if rows.contains(&Row::Cost) {
        let version = machine::version(callgrind::VALGRIND.as_ref());
        versions.push(version.context("install Valgrind, as scripts/compare.sh does")?);
    }
    let baseline = args.baseline.as_ref().map(std::path::absolute).transpose()?;
    baseline.as_deref().map(machine::version).transpose().context("bad --baseline")?;
    let (pairs, out) = (args.pairs.into(), args.out.clone());
    let bench =
        Bench { pando, baseline, pairs, out, seconds: args.seconds, machine: Machine::survey()? };
    let mut report =
        Report { machine: bench.machine, versions, seconds: args.seconds, rows: Vec::new() };
    // Saved first to find a bad directory early, and after each row to outlive an interruption.
    let save = |report: &Report| args.out.as_ref().map_or(Ok(()), |out| report.save(out));
    save(&report)?;
    for (row, position) in rows.iter().zip(1..) {
        let value = row.to_possible_value().expect("no row is hidden");
        let title = value.get_help().expect("each row has a comment").to_string();
        eprintln!("[{position}/{}] {}: {title}", rows.len(), value.get_name());
        let mut sheet = Sheet::new(value.get_name(), title);
        let result = row.measure(&bench, &mut sheet);
        crate::check_interrupt()?;
        sheet.close(result);
        report.rows.push(sheet);
        save(&report)?;
    }
    crate::say(&if args.json {
        serde_json::to_string_pretty(&report)?
    } else {
        report.markdown()
    })?;
    let failures = report.rows.iter().filter_map(|row| Some((&row.name, row.failure.as_ref()?)));
    let failures: Vec<_> = failures.map(|(name, failure)| format!("{name}: {failure}")).collect();
    ensure!(failures.is_empty(), "some rows could not be measured:\n{}", failures.join("\n"));
    Ok(())
}
