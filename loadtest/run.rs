//! `pando-loadtest run`

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{ValueEnum, value_parser};

use crate::chart::{self, Bar, Panel};
use crate::load::{
    Address, Distribution, Load, Outcome, Percentiles, Protocol, Timing, Workload, drive, fill,
};

const WARM_UP: Duration = Duration::from_secs(1);
const MAX_VALUE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("store").required(true))]
pub struct Args {
    /// Redis addresses of one store, each [NAME=]HOST:PORT or [NAME=]redis://USER:PASSWORD@HOST:PORT/DB
    #[arg(long, value_name = "ADDRESSES", value_delimiter = ',', group = "store")]
    redis: Vec<String>,
    /// Addresses of one etcd cluster, each [NAME=]HOST:PORT
    #[arg(long, value_name = "ADDRESSES", value_delimiter = ',', group = "store")]
    etcd: Vec<String>,
    /// The mix of operations
    #[arg(long, value_enum, ignore_case = true, default_value = "a")]
    workload: Workload,
    /// How keys are drawn
    #[arg(long, value_enum, ignore_case = true, default_value = "uniform")]
    distribution: Distribution,
    /// How many keys there are, under `pando-loadtest:`. They are left in the store
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    keys: u64,
    /// The size of a value, such as 100, 10KB or 1MiB
    #[arg(long, value_name = "SIZE", default_value = "1KB", value_parser = parse_size)]
    value_size: usize,
    /// Clients for each address, each with one operation in flight
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..=10_000))]
    clients: u16,
    /// Operations a second over all addresses, in an open loop [default: a closed loop]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    rate: Option<u32>,
    /// How long to measure, after a second of warm-up
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Do not write the keys first, since an earlier run has
    #[arg(long)]
    no_load: bool,
    /// Draw the latencies as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let addresses = addresses(args)?;
    let unwritable = |path: &PathBuf| format!("cannot write the chart to {}", path.display());
    if let Some(path) = &args.chart {
        // Better now than after the run.
        File::options().create(true).append(true).open(path).with_context(|| unwritable(path))?;
    }
    let load = Load {
        workload: args.workload,
        distribution: args.distribution,
        first_key: 0,
        keys: args.keys,
        value_bytes: args.value_size,
        clients: args.clients.into(),
        rate: args.rate.map(f64::from),
    };
    if args.workload.reads() && !args.no_load {
        eprintln!("loading {} keys", args.keys);
        fill(&addresses[0], &load)?;
    }
    let share = Load { rate: load.rate.map(|rate| rate / addresses.len() as f64), ..load.clone() };
    let loads: Vec<_> = addresses.into_iter().map(|address| (address, share.clone())).collect();
    let measured = Duration::from_secs(args.seconds);
    let outcome = drive(&loads, Timing { warm_up: WARM_UP, measured, shows_progress: true })?;

    if args.json {
        let mut document = serde_json::to_value(&outcome)?;
        document["load"] = serde_json::to_value(&load)?;
        document["seconds"] = args.seconds.into();
        crate::say(&serde_json::to_string_pretty(&document)?)?;
    } else {
        crate::say(&table(&outcome))?;
    }
    if let Some(path) = &args.chart {
        std::fs::write(path, draw(&load, &outcome)).with_context(|| unwritable(path))?;
    }
    if let Some(error) = &outcome.total.first_error {
        bail!("{} operations failed, the first with: {error}", outcome.total.errors);
    }
    Ok(())
}

fn addresses(args: &Args) -> Result<Vec<Address>> {
    let (flag, protocol, texts) = match args.etcd[..] {
        [] => ("--redis", Protocol::Redis, &args.redis),
        _ => ("--etcd", Protocol::Etcd, &args.etcd),
    };
    let parse = |(text, position): (&String, usize)| {
        Address::parse(protocol, text).with_context(|| format!("bad address {position} of {flag}"))
    };
    texts.iter().zip(1..).map(parse).collect()
}

fn parse_size(text: &str) -> Result<usize, String> {
    let text = text.trim().to_ascii_lowercase();
    let number = text.trim_end_matches(|char: char| char.is_ascii_alphabetic());
    let unit = match &text[number.len()..] {
        "" | "b" => 1.0,
        "k" | "kb" => 1e3,
        "m" | "mb" => 1e6,
        "kib" => 1024.0,
        "mib" => 1024.0 * 1024.0,
        _ => f64::NAN,
    };
    let bytes = number.trim().parse::<f64>().ok().map(|number| (number * unit).round());
    let bytes = bytes.filter(|bytes| (1.0..=MAX_VALUE_BYTES as f64).contains(bytes));
    bytes.map(|bytes| bytes as usize).ok_or("give 1 B to 1 MiB, such as 100, 10KB or 1MiB".into())
}

fn table(Outcome { total, addresses, generator_cores }: &Outcome) -> String {
    let width = addresses.iter().map(|it| it.name.chars().count()).fold(5, usize::max);
    let heading = Percentiles::NAMES.map(|name| format!("{name:>9}")).join(" ");
    let mut text = format!("{:width$} {:5} {:>9} {heading}\n", "ms", "", "count");
    for summary in addresses.iter().chain((addresses.len() > 1).then_some(total)) {
        for (class, latency) in summary.latencies() {
            let times = latency.values_ms().map(|ms| format!("{ms:9.2}")).join(" ");
            text += &format!("{:width$} {class:5} {:9} {times}\n", summary.name, latency.count);
        }
    }
    text += &format!(
        "\n{:.0} operations/s, {} conflicts, {} errors",
        total.per_second, total.conflicts, total.errors
    );
    text.extend(generator_cores.map(|cores| format!("; the generator took {cores:.2} of a core")));
    text
}

fn draw(load: &Load, outcome: &Outcome) -> String {
    let (mut latencies, mut rates) = (Vec::new(), Vec::new());
    for summary in &outcome.addresses {
        rates.push(Bar::new(&summary.name, "answered", summary.per_second));
        for (class, latency) in summary.latencies() {
            let group = format!("{} {class}", summary.name);
            let times = Percentiles::NAMES.into_iter().zip(latency.values_ms());
            latencies.extend(times.map(|(name, ms)| Bar::new(&group, name, ms)));
        }
    }
    let title = format!(
        "Workload {}, {} keys of {} bytes, {} clients an address, {} loop",
        load.workload.to_possible_value().unwrap_or_default().get_name().to_uppercase(),
        load.keys,
        load.value_bytes,
        load.clients,
        if load.rate.is_some() { "open" } else { "closed" }
    );
    let panels = [("Latency (ms)", latencies), ("Operations a second", rates)];
    chart::draw(&title, &panels.map(|(caption, bars)| Panel { caption: caption.into(), bars }))
}
