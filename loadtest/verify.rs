//! `pando-loadtest verify`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use redis::ConnectionLike;
use serde::Serialize;

use crate::Setup;
use crate::bank::{Bank, Tally};
use crate::cluster::{Cluster, Node, connect, wait_until};
use crate::failures::Failures;
use crate::faults::{Fault, Faults};
use crate::footprint::Usage;
use crate::history::is_linearizable;
use crate::list_workload::ListWorkload;
use crate::lists::{self, Order};
use crate::progress::{Finish, Progress, TIME_TO_RECOVER};
use crate::register::Op;
use crate::upgrade;
use crate::workload::{Key, Workload, connect_allowing};

const REGISTER_CLIENTS_PER_REGION: usize = 5;
const LIST_CLIENTS_PER_REGION: usize = 3;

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
    /// With --redis, finish early once standard input ends
    #[arg(long, requires = "redis")]
    until_eof: bool,
    /// Let three clients in five read values this old, and check that none is older
    #[arg(long, value_name = "MS", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=86_400_000))]
    max_staleness: u64,
    /// Check pipelines only for their order on each key, which is all that release 0.1 and
    /// `sidecar.pipeline_order = "key"` keep. Lists then get no expiry, which that release can
    /// apply in the middle of a transaction
    #[arg(long)]
    key_order: bool,
    /// Instead of inflicting faults, start on this older `pando` and upgrade one node at a time.
    /// It implies --key-order
    #[arg(long, value_name = "FILE", conflicts_with = "redis")]
    upgrade_from: Option<PathBuf>,
    /// Also put one clock at a time out by an hour, and all clocks once, with this libfaketimeMT.so
    #[arg(long, value_name = "FILE", conflicts_with_all = ["redis", "upgrade_from"])]
    faketime: Option<PathBuf>,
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
    /// Those of the bank that were answered.
    transactions: u64,
    pub tryagain: u64,
    pub unknown: u64,
    /// Of the answered commands on single keys.
    pub p99_ms: f64,
    /// The bank's transactions that moved money.
    transfers: u64,
    pub bank_failures: Failures,
    list_families: usize,
    list_calls_answered: u64,
    pub list_failures: Failures,
    faults: BTreeMap<Fault, u64>,
    /// For each quarter of a run with faults.
    footprint: Vec<Usage>,
    violations: Vec<String>,
    /// The clients that completed no write in time once the faults had healed.
    stalled: Vec<String>,
}

impl Verdict {
    pub fn require_success(&self) -> Result<()> {
        let count = self.violations.len();
        ensure!(self.linearizable, "{count} violations; the first: {}", self.violations[0]);
        ensure!(self.transfers > 0, "no transfer succeeded; {}", describe_stall(&self.stalled));
        ensure!(self.stalled.is_empty(), describe_stall(&self.stalled));
        Ok(())
    }
}

/// What one thread runs.
type Client<'a> = Box<dyn FnOnce(StdRng, &mut Progress) + Send + 'a>;

/// The three kinds of client. Each has keys of its own.
struct Workloads {
    registers: Workload,
    lists: ListWorkload,
    bank: Bank,
    bank_tally: Mutex<Tally>,
}

pub fn run(args: &Args) -> Result<()> {
    let seed = args.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let (duration, staleness) =
        (Duration::from_secs(args.duration), Duration::from_millis(args.max_staleness));
    let order = if args.key_order { Order::Key } else { Order::Connection };
    let urls_of = |cluster: &Cluster| Vec::from_iter(cluster.sidecars().map(Node::url));
    let verdict = if !args.redis.is_empty() {
        let as_url =
            |it: &String| if it.contains("://") { it.clone() } else { format!("redis://{it}") };
        let urls: Vec<String> = args.redis.iter().map(as_url).collect();
        check(&urls, seed, staleness, order, || watch(duration, args.until_eof))?
    } else if let Some(older) = &args.upgrade_from {
        let (mut cluster, older) = (args.setup.init()?.0, std::path::absolute(older)?);
        let newer = upgrade::start_on(&mut cluster, &older)?;
        let urls = urls_of(&cluster);
        let roll = || upgrade::roll(&mut cluster, [&older, &newer], duration);
        check(&urls, seed, staleness, Order::Key, roll)?
    } else {
        let (cluster, plan, _) = args.setup.init()?;
        let mut faults = Faults::start(
            (cluster, &plan),
            args.faketime.as_deref(),
            StdRng::seed_from_u64(!seed),
        )?;
        let urls = urls_of(&faults.cluster);
        let verdict = check(&urls, seed, staleness, order, || inflict(duration, &mut faults))?;
        Verdict { footprint: faults.footprint.by_quarter(), faults: faults.inflicted, ..verdict }
    };
    crate::say(&if args.json {
        serde_json::to_string(&verdict)?
    } else {
        describe(&verdict, staleness)
    })?;
    verdict.require_success()
}

/// Repeats `step` until the time is up or it says that it is done.
fn pass_time(duration: Duration, mut step: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    let bar = ProgressBar::new(duration.as_secs());
    while began.elapsed() < duration && !step()? {
        crate::check_interrupt()?;
        bar.set_position(began.elapsed().as_secs());
    }
    Ok(())
}

fn watch(duration: Duration, until_eof: bool) -> Result<()> {
    let input = until_eof.then(|| {
        eprintln!("The clients are running. End the input to finish.");
        std::thread::spawn(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink()))
    });
    pass_time(duration, || {
        std::thread::sleep(Duration::from_millis(100));
        Ok(input.as_ref().is_some_and(|reader| reader.is_finished()))
    })
}

fn inflict(duration: Duration, faults: &mut Faults) -> Result<()> {
    pass_time(duration, || faults.inflict_next().map(|()| false))?;
    faults.cluster.start_all()
}

/// Races clients at each address for as long as `meanwhile` takes, and judges what they saw.
pub fn check(
    urls: &[String],
    seed: u64,
    staleness: Duration,
    order: Order,
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<Verdict> {
    for (url, position) in urls.iter().zip(1..) {
        // The address is not repeated, since it may hold a password.
        connect_allowing(url, staleness)
            .with_context(|| format!("cannot connect to Redis address number {position}"))?;
    }
    let prefix = format!("pando-verify:{:08x}:", rand::random::<u32>());
    let workloads = Workloads {
        registers: Workload::new(&prefix, &mut connect(&urls[0])?),
        lists: ListWorkload::new(&prefix, order),
        bank: Bank::new(&prefix),
        bank_tally: Mutex::default(),
    };
    let Workloads { registers, lists, bank_tally, .. } = &workloads;
    let stalled = race(&workloads, urls, (StdRng::seed_from_u64(seed), staleness), meanwhile)?;
    // Counted before the closing calls add to them.
    let (answered, tryagain, unknown, mut latencies) = {
        let log = registers.log.lock().expect("no holder panics");
        (log.answered, log.refused, log.unknown, log.latencies.clone())
    };
    latencies.sort();
    let list_calls_answered = lists.log().answered;
    let list_failures = lists.log().failures;
    let last_audit = match read_and_delete_everything(&workloads, urls) {
        Err(error) if !stalled.is_empty() => return Err(error.context(describe_stall(&stalled))),
        result => result?,
    };

    let log = registers.log.lock().expect("no holder panics");
    let bank = bank_tally.lock().expect("no holder panics");
    let mut violations = [&log.surprises[..], &bank.violations, last_audit.as_slice()].concat();
    for (key, calls) in log.keys.iter().filter(|(_, calls)| !is_linearizable(calls)) {
        eprintln!("the history of {}: {}", registers.name(*key), serde_json::to_string(calls)?);
        violations.push(format!("{} is not linearizable", registers.name(*key)));
    }
    violations.extend(lists.violations()?);
    let list_families = lists.log().families.len();
    Ok(Verdict {
        seed,
        linearizable: violations.is_empty(),
        keys: log.keys.len(),
        answered,
        transactions: bank.answered,
        tryagain,
        unknown,
        p99_ms: latencies.get(latencies.len() * 99 / 100).map_or(0.0, |it| *it as f64 / 1e6),
        transfers: bank.transfers,
        bank_failures: bank.failures,
        list_families,
        list_calls_answered,
        list_failures,
        faults: BTreeMap::new(),
        footprint: Vec::new(),
        violations,
        stalled,
    })
}

/// Returns the names of the clients that made no progress after `meanwhile`.
fn race<'a>(
    Workloads { registers, lists, bank, bank_tally }: &'a Workloads,
    urls: &'a [String],
    (mut rng, staleness): (StdRng, Duration),
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<Vec<String>> {
    let finish = &Finish::default();
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for (url, position) in urls.iter().zip(1..) {
            let mut start = |name: String, client: Client<'a>| {
                let rng = StdRng::seed_from_u64(rng.random());
                let thread = scope.spawn(move || {
                    let mut progress = Progress::towards(finish);
                    client(rng, &mut progress);
                    progress.has_recovered
                });
                threads.push((format!("{name} at Redis address number {position}"), thread));
            };
            start(
                "the bank teller".into(),
                Box::new(|rng, progress| bank.run_client(url, rng, progress, bank_tally)),
            );
            for number in 1..=REGISTER_CLIENTS_PER_REGION {
                // The others show that it does not leak into reads that did not ask for it.
                let staleness = if number % 2 == 1 { staleness } else { Duration::ZERO };
                start(
                    format!("one-key client {number}"),
                    Box::new(move |rng, progress| {
                        registers.run_client(url, staleness, rng, progress)
                    }),
                );
            }
            for number in 1..=LIST_CLIENTS_PER_REGION {
                start(
                    format!("list client {number}"),
                    Box::new(|rng, progress| lists.run_client(url, rng, progress)),
                );
            }
        }
        meanwhile().inspect_err(|_| finish.abandon())?;
        finish.faults_have_healed();
        let stalled = threads.into_iter().filter_map(|(name, thread)| {
            (!thread.join().expect("no client panics")).then_some(name)
        });
        let stalled = stalled.collect();
        crate::check_interrupt().map(|()| stalled)
    })
}

/// Reads every key from every region, where a lost write cannot hide. Returns what is wrong with
/// the bank, if anything.
fn read_and_delete_everything(workloads: &Workloads, urls: &[String]) -> Result<Option<String>> {
    let Workloads { registers, lists, bank, .. } = workloads;
    for url in urls {
        call_on_every_key(registers, url, Op::Get)?;
        lists.call_on_every_key(url, lists::Op::Read)?;
    }
    call_on_every_key(registers, &urls[0], Op::Delete)?;
    lists.call_on_every_key(&urls[0], |key| lists::Op::Delete(vec![key]))?;
    let mut connection = connect(&urls[0])?;
    let last_audit = bank.audit(&mut connection).context("the last audit failed")?;
    bank.close(&mut connection)?;
    Ok(last_audit)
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

fn describe_stall(clients: &[String]) -> String {
    let seconds = TIME_TO_RECOVER.as_secs();
    format!("in {seconds} s without faults, no write was completed by {}", clients.join(", "))
}

fn describe(verdict: &Verdict, staleness: Duration) -> String {
    let Verdict { seed, keys, answered, transactions, tryagain, unknown, faults, .. } = verdict;
    let Verdict {
        transfers, bank_failures, list_families, list_calls_answered, list_failures, ..
    } = verdict;
    let outcome = match verdict.linearizable {
        true if !verdict.stalled.is_empty() => "No violation, but some clients made NO PROGRESS.",
        true if staleness.is_zero() => "Linearizable, and no acknowledged write was lost.",
        true => {
            "Linearizable but for reads within their bound, and no acknowledged write was lost."
        }
        false => "NOT linearizable.",
    };
    let quarters = verdict.footprint.iter().zip(1..).map(|(usage, quarter)| {
        let Usage { memory_mib, disk_mib, records } = usage;
        format!("Quarter {quarter}: {memory_mib:.0} MiB of memory, {disk_mib:.0} MiB of disk, {records:.0} records.\n")
    });
    let quarters = String::from_iter(quarters);
    format!(
        "{answered} commands answered, {tryagain} TRYAGAIN and {unknown} unknown, on {keys} keys \
         and {transactions} transactions (seed {seed}).\n\
         Bank: {transfers} transfers; {bank_failures}.\n\
         Lists: {list_calls_answered} calls answered on {list_families} families; {list_failures}.\n\
         Faults: {faults:?}\n{quarters}{outcome}"
    )
}
