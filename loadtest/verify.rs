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
use crate::workload::{Key, Workload};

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
    /// Chooses the commands and the faults [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Verdict {
    seed: u64,
    linearizable: bool,
    keys: usize,
    answered: u64,
    transactions: u64,
    tryagain: u64,
    unknown: u64,
    faults: BTreeMap<Fault, u64>,
    violations: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let seed = args.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let mut rng = StdRng::seed_from_u64(seed);
    let mut faults = None;
    let as_url =
        |it: &String| if it.contains("://") { it.clone() } else { format!("redis://{it}") };
    let mut urls: Vec<String> = args.redis.iter().map(as_url).collect();
    if urls.is_empty() {
        let started = Faults::start(args.setup.init()?.0, StdRng::seed_from_u64(rng.random()))?;
        urls = started.cluster.sidecars().map(|sidecar| sidecar.url()).collect();
        faults = Some(started);
    }
    for (url, position) in urls.iter().zip(1..) {
        // The address is not repeated, since it may hold a password.
        connect(url)
            .with_context(|| format!("cannot connect to Redis address number {position}"))?;
    }

    let workload = Workload::new();
    race(&workload, &urls, faults.as_mut(), Duration::from_secs(args.duration), &mut rng)?;
    faults.as_mut().map(|faults| faults.cluster.start_all()).transpose()?;
    let (answered, tryagain, unknown) = {
        let log = workload.log.lock().expect("no holder panics");
        (log.answered, log.refused, log.unknown)
    };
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
    let verdict = Verdict {
        seed,
        linearizable: violations.is_empty(),
        keys: log.keys.len(),
        answered,
        transactions: log.transactions,
        tryagain,
        unknown,
        faults: faults.map(|faults| faults.inflicted).unwrap_or_default(),
        violations,
    };
    println!("{}", if args.json { serde_json::to_string(&verdict)? } else { describe(&verdict) });
    ensure!(
        verdict.linearizable,
        "{} violations; the first: {}",
        verdict.violations.len(),
        verdict.violations[0]
    );
    Ok(())
}

fn race(
    workload: &Workload,
    urls: &[String],
    mut faults: Option<&mut Faults>,
    duration: Duration,
    rng: &mut StdRng,
) -> Result<()> {
    let (began, is_over) = (Instant::now(), AtomicBool::new(false));
    let bar = ProgressBar::new(duration.as_secs());
    std::thread::scope(|scope| {
        for url in urls {
            let (rng, is_over) = (StdRng::seed_from_u64(rng.random()), &is_over);
            scope.spawn(move || {
                let tally = workload.bank.run_client(url, rng, || is_over.load(Ordering::Relaxed));
                let mut log = workload.log.lock().expect("no holder panics");
                log.transactions += tally.answered;
                log.surprises.extend(tally.violations);
            });
        }
        let mut clients = Vec::new();
        for url in urls.iter().cycle().take(CLIENTS_PER_REGION * urls.len()) {
            let (rng, is_over) = (StdRng::seed_from_u64(rng.random()), &is_over);
            clients.push(
                scope.spawn(move || {
                    workload.run_client(url, rng, || is_over.load(Ordering::Relaxed))
                }),
            );
        }
        let mut result = Ok(());
        while result.is_ok() && began.elapsed() < duration {
            match &mut faults {
                Some(faults) => result = faults.inflict_next(),
                None => std::thread::sleep(Duration::from_millis(100)),
            }
            result = result.and_then(|()| crate::check_interrupt());
            bar.set_position(began.elapsed().as_secs());
        }
        bar.finish_and_clear();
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
            left.retain(|key| !workload.record(*key, op, began, replies.next()));
            left.is_empty()
        })?;
    }
    Ok(())
}

fn describe(verdict: &Verdict) -> String {
    let Verdict { seed, keys, answered, transactions, tryagain, unknown, faults, .. } = verdict;
    let outcome = if verdict.linearizable {
        "Linearizable, and no acknowledged write was lost."
    } else {
        "NOT linearizable."
    };
    format!(
        "{answered} commands answered, {tryagain} TRYAGAIN and {unknown} unknown, on {keys} keys \
         and {transactions} transactions (seed {seed}).\nFaults: {faults:?}\n{outcome}"
    )
}
