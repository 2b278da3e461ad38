//! The rows about throughput without delay. One store runs at a time, with all the cores.

use anyhow::Result;

use super::deployment::{CODED, Deployment, REPLICATED};
use super::peers::Peer;
use super::sheet::Bound::{AtLeast, AtMost};
use super::sheet::Sheet;
use super::{BASE_LOAD, Bench};
use crate::chart::{Bar, figure};
use crate::load::{Address, Distribution, Load, Workload, fill};

/// Each store is judged by the count that suits it best.
const CLIENT_COUNTS: [usize; 2] = [64, 256];
/// Pando writes a new key in two rounds, and may write one that it has just written in one.
const CLASSES: [(&str, Workload, Distribution); 3] = [
    ("reads", Workload::C, Distribution::Uniform),
    ("overwrites", Workload::Write, Distribution::Uniform),
    ("new keys", Workload::Write, Distribution::Fresh),
];

pub fn against_etcd(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut measure = |store: &str, addresses: &[Address]| peaks(bench, sheet, store, addresses);
    let replicated =
        measure("Pando, 3 replicas", &Deployment::without_delay(bench, REPLICATED)?.addresses)?;
    let etcd = measure("etcd", &Peer::etcd()?.addresses)?;
    measure("Pando, coded", &Deployment::without_delay(bench, CODED)?.addresses)?;
    measure("Redis, 1 node", &Peer::redis()?.addresses)?;
    for ((class, ..), rates) in CLASSES.into_iter().zip(replicated.into_iter().zip(etcd)) {
        sheet.check(format!("1 KB {class}, 3 replicas"), (AtLeast(2.0), "etcd"), rates, "a second");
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
            let bar = Bar::new(format!("{clients} clients"), store, rate);
            sheet.plot(&format!("1 KB {class} a second"), bar);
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
