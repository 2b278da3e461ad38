//! The rows about throughput without delay. One store runs at a time, with all the cores.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;

use super::connection::{Connection, Pipeline};
use super::deployment::{CODED, Deployment, REPLICATED};
use super::machine::confine;
use super::pairs::{median_by_ratio, median_pair};
use super::peers::Peer;
use super::sheet::Bound::{AtLeast, AtMost};
use super::sheet::Sheet;
use super::{BASE_LOAD, Bench};
use crate::chart::{Bar, figure};
use crate::load::{Address, Distribution, Load, Workload, block_on, fill};

/// Each store is judged by the count that suits it best.
const CLIENT_COUNTS: [usize; 2] = [64, 256];
/// Pando writes a new key in two rounds, and may write one that it has just written in one.
pub const CLASSES: [(&str, Workload, Distribution); 3] = [
    ("reads", Workload::C, Distribution::Uniform),
    ("overwrites", Workload::Write, Distribution::Uniform),
    ("new keys", Workload::Write, Distribution::Fresh),
];

const PIPELINES: usize = 16;
const PIPELINE_WRITES: usize = 16;

pub fn against_etcd(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    const STORES: [&str; 4] = ["Pando, 3 replicas", "etcd", "Pando, coded", "Redis, 1 node"];
    let mut measure = |store: &str, addresses: &[Address]| peaks(bench, sheet, store, addresses);
    let mut pairs = Vec::new();
    for _ in 0..bench.pairs {
        let pando = measure(STORES[0], &Deployment::without_delay(bench, REPLICATED)?.addresses)?;
        pairs.push((pando, measure(STORES[1], &Peer::etcd()?.addresses)?));
    }
    let coded = measure(STORES[2], &Deployment::without_delay(bench, CODED)?.addresses)?;
    let redis = measure(STORES[3], &Peer::redis()?.addresses)?;
    for (index, (class, ..)) in CLASSES.into_iter().enumerate() {
        let rates = median_by_ratio(pairs.iter().map(|(a, b)| (a[index], b[index])).collect());
        sheet.check(format!("1 KB {class}, 3 replicas"), (AtLeast(2.0), "etcd"), rates, "a second");
        for (store, rate) in STORES.into_iter().zip([rates.0, rates.1, coded[index], redis[index]])
        {
            sheet.plot("Operations a second, with 1 KB values", Bar::new(class, store, rate));
        }
    }
    Ok(())
}

/// Operations a second, by class.
fn peaks(bench: &Bench, sheet: &mut Sheet, store: &str, addresses: &[Address]) -> Result<[f64; 3]> {
    fill(&addresses[0], &BASE_LOAD)?;
    let mut peaks = [0.0; 3];
    for ((class, workload, distribution), peak) in CLASSES.into_iter().zip(&mut peaks) {
        for clients in CLIENT_COUNTS {
            let label = format!("{store}, {class}, {clients} clients");
            let load = Load { workload, distribution, clients, ..BASE_LOAD };
            let rate = sheet.measure(&label, addresses, &load, bench.timing())?.total.per_second;
            *peak = rate.max(*peak);
        }
    }
    sheet.note(format!(
        "{store}: {} reads, {} overwrites and {} new keys a second",
        figure(peaks[0]),
        figure(peaks[1]),
        figure(peaks[2])
    ));
    Ok(peaks)
}

pub fn ordered_pipelines(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    const ORDERS: [&str; 2] = ["CONNECTION", "KEY"];
    let pando = Deployment::without_delay(bench, REPLICATED)?;
    let value = "v".repeat(BASE_LOAD.value_bytes);
    let keys_each = BASE_LOAD.keys as usize / PIPELINES;
    let rates = median_pair(bench.pairs, |which| {
        let began = Instant::now();
        // Each has keys of its own, so that only the order costs anything.
        let write = async |client: usize| {
            let mut connection = Connection::to(&pando.addresses[0]);
            connection.command(format!("CLIENT ORDER {}", ORDERS[which])).await?;
            let mut written = 0;
            while began.elapsed() < bench.timing().measured {
                let mut pipeline = Pipeline::default();
                for number in written..written + PIPELINE_WRITES {
                    pipeline.push(&["SET", &format!("{client}:{}", number % keys_each), &value]);
                }
                written += connection.call(&pipeline).await?.len();
            }
            anyhow::Ok(written)
        };
        let written: usize = block_on(try_join_all((0..PIPELINES).map(write)))?.iter().sum();
        Ok(written as f64 / began.elapsed().as_secs_f64())
    })?;
    for (order, rate) in ORDERS.into_iter().zip([rates.0, rates.1]) {
        sheet.plot("Writes a second", Bar::new("CLIENT ORDER", order, rate));
    }
    sheet.check("writes in order", (AtLeast(0.4), "in order by key"), rates, "a second");
    Ok(())
}

/// The sites and the sidecar share the cores that they are given, and the generator may use any.
pub fn one_core_and_two(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    ensure!(bench.machine.cores >= 2, "this needs two cores");
    let pando = Deployment::without_delay(bench, REPLICATED)?;
    fill(&pando.addresses[0], &BASE_LOAD)?;
    for (class, workload, distribution) in CLASSES {
        let load = Load { workload, distribution, clients: CLIENT_COUNTS[1], ..BASE_LOAD };
        let rates = median_pair(bench.pairs, |which| {
            let cores = [2, 1][which];
            for node in &pando.cluster.nodes {
                confine(node.process.as_ref().context("a node is not running")?.id(), cores)?;
            }
            let label = format!("{class} on {cores}");
            Ok(sheet.measure(&label, &pando.addresses, &load, bench.timing())?.total.per_second)
        })?;
        sheet.plot("Operations a second", Bar::new(class, "one core", rates.1));
        sheet.plot("Operations a second", Bar::new(class, "two cores", rates.0));
        sheet.check(format!("{class} on two cores"), (AtLeast(1.0), "one"), rates, "a second");
    }
    Ok(())
}

pub fn coded_against_replicas(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let load = Load {
        workload: Workload::Write,
        keys: 1000,
        value_bytes: 100_000,
        clients: 32,
        ..BASE_LOAD
    };
    let mut measure = |name: &str, plan| {
        let mut pando = Deployment::without_delay(bench, plan)?;
        // Before the timed writes, whose number differs between the plans.
        fill(&pando.addresses[0], &load)?;
        let disk_mib = pando.settled_disk_mib()?;
        let rate = sheet.measure(name, &pando.addresses, &load, bench.timing())?.total.per_second;
        sheet.plot("Writes a second", Bar::new("100 KB", name, rate));
        sheet.plot("On disk (MiB)", Bar::new("100 MB of values", name, disk_mib));
        anyhow::Ok((rate, disk_mib))
    };
    let (coded, replicas) = (measure("k = 2, n = 4", CODED)?, measure("3 replicas", REPLICATED)?);
    sheet.check("100 KB writes", (AtLeast(1.0), "3 replicas"), (coded.0, replicas.0), "a second");
    sheet.check("bytes on disk", (AtMost(0.75), "3 replicas"), (coded.1, replicas.1), "MiB");
    Ok(())
}
