//! The rows about what shortens reads: hedging, the cache, leases and bounded staleness.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use pando::plan::Plan;
use pando::plan::file::KeyspaceEntry;

use super::deployment::{COUNTERS_SETTLE, Deployment};
use super::sheet::Bound::AtMost;
use super::sheet::Sheet;
use super::statistic::{READ_MEDIAN, READ_P99, Statistic, check_worst};
use super::{BASE_LOAD, Bench};
use crate::chart::Bar;
use crate::load::fill::fill;
use crate::load::mix::Workload;
use crate::load::{Load, Timing};

const A_SPARE_SITE_NEARBY: &str = r#"
    sites = ["northcentralus", "canadaeast", "centralus"]
    data_splits = 1
    quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
    front_ends = [{ region = "eastus" }]
"#;
const HOT_KEY: Load = Load { workload: Workload::C, keys: 1, clients: 1, ..BASE_LOAD };

/// On a quiet link QUIC notices a loss only by a timeout. On a busy one the next packets show it.
pub fn hedging(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    [20, 200].into_iter().try_for_each(|rate| hedging_at(rate, bench, sheet))
}

fn hedging_at(rate: u32, bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let load = Load {
        workload: Workload::C,
        keys: 500,
        clients: 128,
        rate: Some(rate.into()),
        ..BASE_LOAD
    };
    let measured =
        bench.long_timing().measured.max(Duration::from_secs(bench.seconds) * 200 / rate);
    for (impairments, variable) in
        [("2% lost", "PANDO_EMULATE_LOSS"), ("2% late", "PANDO_EMULATE_SPIKES")]
    {
        let impairments = &format!("{impairments}, {rate} a second");
        let mut measure = |name: &str, settings: &[(&str, &str)]| {
            let variables = [&[(variable, "0.02")], settings].concat();
            let pando =
                Deployment::on_wan_with(bench, Plan::parse(A_SPARE_SITE_NEARBY)?, &variables)?;
            fill(&pando.addresses[0], &load)?;
            let outcome = sheet.measure(
                &format!("{impairments}, {name}"),
                &pando.addresses,
                &load,
                Timing { measured, ..bench.timing() },
            )?;
            let read = outcome.total.read.context("nothing was read")?;
            sheet.plot("Read p50 (ms)", Bar::new(impairments, name, read.p50_ms));
            sheet.plot("Read p99 (ms)", Bar::new(impairments, name, read.p99_ms));
            let reads =
                pando.sidecar_count(r#"pando_slo_commands_total{region="eastus",class="read""#)?;
            anyhow::Ok((read.p99_ms - read.p50_ms, pando.sidecar_count("read_request")? / reads))
        };
        let plain = measure("without", &[("PANDO_SIDECAR_HEDGE_PERCENT", "0")])?;
        let hedged = measure("hedged", &[])?;
        sheet.check(
            format!("{impairments}: p99 - p50"),
            (AtMost(0.5), "without hedging"),
            (hedged.0, plain.0),
            "ms",
        );
        sheet.check(
            format!("{impairments}: requests"),
            (AtMost(1.25), "without hedging"),
            (hedged.1, plain.1),
            "a read",
        );
    }
    Ok(())
}

pub fn cache(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let load = Load { value_bytes: 100_000, ..HOT_KEY };
    let mut bytes_a_read = |name: &str, variables: &[(&str, &str)]| {
        let pando = Deployment::on_wan_with(bench, Plan::demo(), variables)?;
        fill(&pando.addresses[0], &load)?;
        let counts = || {
            sleep(COUNTERS_SETTLE);
            let names =
                ["pando_peer_sent_bytes", "pando_peer_received_bytes", "pando_slo_commands_total"];
            names.iter().map(|name| pando.sidecar_count(name)).collect::<Result<Vec<f64>>>()
        };
        let before = counts()?;
        sheet.measure(name, &pando.addresses, &load, bench.timing())?;
        let grown: Vec<f64> =
            counts()?.iter().zip(before).map(|(after, before)| after - before).collect();
        let bytes = (grown[0] + grown[1]) / grown[2];
        sheet.plot("UDP bytes a read", Bar::new("100 KB", name, bytes));
        anyhow::Ok(bytes)
    };
    let uncached = bytes_a_read("no cache", &[("PANDO_SIDECAR_CACHE_BYTES", "0")])?;
    let cached = bytes_a_read("cached", &[])?;
    sheet.check(
        "a 100 KB value",
        (AtMost(0.05), "without the cache"),
        (cached, uncached),
        "bytes a read",
    );
    Ok(())
}

pub fn from_memory(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let everything = KeyspaceEntry { prefix: "pando-loadtest:".into(), ..KeyspaceEntry::default() };
    for (name, keyspace) in [
        ("leased p99", KeyspaceEntry { lease_ms: Some(3000), ..everything.clone() }),
        ("stale p99", KeyspaceEntry { max_staleness_ms: Some(3000), ..everything }),
    ] {
        let mut file = Plan::demo().file().clone();
        file.keyspaces.push(keyspace);
        let pando = Deployment::on_wan(bench, Plan::new(file)?)?;
        fill(&pando.addresses[0], &HOT_KEY)?;
        // An open loop, or the few reads that have to wait would vanish among the rest.
        let load = Load { clients: 16, rate: Some(200.0), ..HOT_KEY };
        let timing = Timing { warm_up: Duration::from_secs(2), ..bench.long_timing() };
        let outcome = sheet.measure(name, &pando.addresses, &load, timing)?;
        let statistic = Statistic { name, ..READ_P99 };
        check_worst(sheet, &outcome, statistic, (AtMost(1.0), "1 ms"), std::iter::repeat(1.0))?;
        let median = READ_MEDIAN.of(&outcome)?.into_iter().fold(0.0, f64::max);
        sheet.note(format!("{name}: the worst median is {median:.2} ms"));
    }
    Ok(())
}
