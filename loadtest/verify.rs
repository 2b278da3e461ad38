//! `pando-loadtest verify`

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use redis::ConnectionLike;
use serde::Serialize;

use crate::Setup;
use crate::cluster::{connect, wait_until};
use crate::faults::{Fault, Faults};
use crate::history::is_linearizable;
use crate::register::Op;
use crate::workload::{Key, Workload, connect_allowing};

const CLIENTS_PER_REGION: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    setup: Setup,
    /// Check a running deployment instead, without faults: one HOST:PORT or redis:// URL for each
    /// region. Only keys under `pando-verify:` are touched
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', conflicts_with_all = ["plan", "rtt"])]
    redis: Vec<String>,
    /// How long the clients run
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    duration: u64,
    /// Let three clients in five read values this old, and check that none is older
    #[arg(long, value_name = "MS", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=86_400_000))]
    max_staleness: u64,
    /// Chooses the commands and the faults [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
pub struct Verdict {
    seed: u64,
    linearizable: bool,
    keys: usize,
    pub answered: u64,
    transactions: u64,
    pub tryagain: u64,
    pub unknown: u64,
    /// Of the answered commands on single keys.
    pub p99_ms: f64,
    faults: BTreeMap<Fault, u64>,
    violations: Vec<String>,
}

impl Verdict {
    pub fn require_linearizable(&self) -> Result<()> {
        let count = self.violations.len();
        ensure!(self.linearizable, "{count} violations; the first: {}", self.violations[0]);
        Ok(())
    }
}

pub fn run(args: &Args) -> Result<()> {
    let seed = args.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let mut faults = None;
    let as_url =
        |it: &String| if it.contains("://") { it.clone() } else { format!("redis://{it}") };
    let mut urls: Vec<String> = args.redis.iter().map(as_url).collect();
    if urls.is_empty() {
        let started = Faults::start(args.setup.init()?.0, StdRng::seed_from_u64(!seed))?;
        urls = started.cluster.sidecars().map(|sidecar| sidecar.url()).collect();
        faults = Some(started);
    }
    let (duration, staleness) =
        (Duration::from_secs(args.duration), Duration::from_millis(args.max_staleness));
    let mut verdict = check(&urls, seed, staleness, || pass_time(duration, faults.as_mut()))?;
    verdict.faults = faults.map(|faults| faults.inflicted).unwrap_or_default();
    crate::say(&if args.json {
        serde_json::to_string(&verdict)?
    } else {
        describe(&verdict, staleness)
    })?;
    verdict.require_linearizable()
}

fn pass_time(duration: Duration, mut faults: Option<&mut Faults>) -> Result<()> {
    let began = Instant::now();
    let bar = ProgressBar::new(duration.as_secs());
    while began.elapsed() < duration {
        match &mut faults {
            Some(faults) => faults.inflict_next()?,
            None => std::thread::sleep(Duration::from_millis(100)),
        }
        crate::check_interrupt()?;
        bar.set_position(began.elapsed().as_secs());
    }
    faults.map_or(Ok(()), |faults| faults.cluster.start_all())
}

/// Races clients at each address for as long as `meanwhile` takes, and judges what they saw.
pub fn check(
    urls: &[String],
    seed: u64,
    staleness: Duration,
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<Verdict> {
    for (url, position) in urls.iter().zip(1..) {
        // The address is not repeated, since it may hold a password.
        connect_allowing(url, staleness)
            .with_context(|| format!("cannot connect to Redis address number {position}"))?;
    }
    let workload = Workload::new();
    race(&workload, urls, (StdRng::seed_from_u64(seed), staleness), meanwhile)?;
    let (answered, tryagain, unknown, mut latencies) = {
        let log = workload.log.lock().expect("no holder panics");
        (log.answered, log.refused, log.unknown, log.latencies.clone())
    };
    latencies.sort();
    urls.iter().try_for_each(|url| call_on_every_key(&workload, url, Op::Get))?;
    call_on_every_key(&workload, &urls[0], Op::Delete)?;
    let mut connection = connect(&urls[0])?;
    let last_audit = workload.bank.audit(&mut connection).context("the last audit failed")?;
    workload.bank.close(&mut connection)?;

    let log = workload.log.lock().expect("no holder panics");
    let mut violations: Vec<String> = log.surprises.iter().cloned().chain(last_audit).collect();
    for (key, calls) in log.keys.iter().filter(|(_, calls)| !is_linearizable(calls)) {
        eprintln!("the history of {}: {}", workload.name(*key), serde_json::to_string(calls)?);
        violations.push(format!("{} is not linearizable", workload.name(*key)));
    }
    Ok(Verdict {
        seed,
        linearizable: violations.is_empty(),
        keys: log.keys.len(),
        answered,
        transactions: log.transactions,
        tryagain,
        unknown,
        p99_ms: latencies.get(latencies.len() * 99 / 100).map_or(0.0, |it| *it as f64 / 1e6),
        faults: BTreeMap::new(),
        violations,
    })
}

fn race(
    workload: &Workload,
    urls: &[String],
    (mut rng, staleness): (StdRng, Duration),
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let is_over = AtomicBool::new(false);
    let has_ended = || is_over.load(Ordering::Relaxed);
    std::thread::scope(|scope| {
        for url in urls {
            let rng = StdRng::seed_from_u64(rng.random());
            scope.spawn(move || {
                let tally = workload.bank.run_client(url, rng, has_ended);
                let mut log = workload.log.lock().expect("no holder panics");
                log.transactions += tally.answered;
                log.surprises.extend(tally.violations);
            });
        }
        let mut clients = Vec::new();
        for number in 0..CLIENTS_PER_REGION {
            // The others show that it does not leak into reads that did not ask for it.
            let staleness = if number % 2 == 0 { staleness } else { Duration::ZERO };
            for url in urls {
                let rng = StdRng::seed_from_u64(rng.random());
                clients
                    .push(scope.spawn(move || workload.run_client(url, staleness, rng, has_ended)));
            }
        }
        let result = meanwhile();
        is_over.store(true, Ordering::Relaxed);
        let wrote: Vec<bool> =
            clients.into_iter().map(|client| client.join().is_ok_and(|wrote| wrote)).collect();
        result?;
        for address in 0..urls.len() {
            ensure!(
                wrote[address..].iter().step_by(urls.len()).any(|wrote| *wrote),
                "Redis address number {} acknowledged no write, so nothing was checked there",
                address + 1
            );
        }
        Ok(())
    })
}

/// Adds to each key's history one more call with a certain outcome.
fn call_on_every_key(workload: &Workload, url: &str, op: Op) -> Result<()> {
    let keys: Vec<Key> =
        workload.log.lock().expect("no holder panics").keys.keys().copied().collect();
    let mut connection = connect(url)?;
    for chunk in keys.chunks(500) {
        let mut left = chunk.to_vec();
        wait_until("every key answers", || {
            let packed: Vec<u8> = left
                .iter()
                .flat_map(|key| workload.command(*key, op).get_packed_command())
                .collect();
            let began = workload.now();
            let mut replies = connection
                .req_packed_commands(&packed, 0, left.len())
                .unwrap_or_default()
                .into_iter();
            left.retain(|key| {
                !workload.record((*key, op), (began, Duration::ZERO), replies.next())
            });
            left.is_empty()
        })?;
    }
    Ok(())
}

fn describe(verdict: &Verdict, staleness: Duration) -> String {
    let Verdict { seed, keys, answered, transactions, tryagain, unknown, faults, .. } = verdict;
    let outcome = match verdict.linearizable {
        true if staleness.is_zero() => "Linearizable, and no acknowledged write was lost.",
        true => {
            "Linearizable but for reads within their bound, and no acknowledged write was lost."
        }
        false => "NOT linearizable.",
    };
    format!(
        "{answered} commands answered, {tryagain} TRYAGAIN and {unknown} unknown, on {keys} keys \
         and {transactions} transactions (seed {seed}).\nFaults: {faults:?}\n{outcome}"
    )
}
