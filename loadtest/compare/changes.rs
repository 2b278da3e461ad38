//! The rows in which the plan changes under load.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pando::plan::Plan;
use pando::plan::region::Region;
use pando::rtt::RttTable;
use pando::rtt::pairs::PairTable;

use super::Bench;
use super::deployment::Deployment;
use super::placement::Network;
use super::sheet::Bound::AtMost;
use super::sheet::Sheet;
use super::statistic::{READ_MEDIAN, WRITE_MEDIAN, check_worst};
use super::wan::{LIGHT_LOAD, loaded};
use crate::chart::Bar;
use crate::cluster::Node;
use crate::lists::Order;
use crate::load::fill::fill;
use crate::load::{Load, Timing};
use crate::verify;

const THREE_REPLICAS: &str = r#"
    sites = ["eastus", "centralus", "westus"]
    data_splits = 1
    quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
    front_ends = [{ region = "eastus" }, { region = "centralus" }, { region = "westus" }]
"#;
const FIVE_CODED_SITES: &str = r#"
    sites = ["eastus", "centralus", "westus", "northcentralus", "canadaeast"]
    data_splits = 2
    quorums = { phase1a = 2, phase1b = 3, phase2 = 4 }
    front_ends = [{ region = "eastus" }, { region = "centralus" }, { region = "westus" }]
"#;
/// A front-end, and its delegate in the plan of `pando dev`.
const LENGTHENED_LINK: [&str; 2] = ["japanwest", "northcentralus"];
/// Nodes see the new table within 2 s, and their smoothed round trips follow.
const NETWORK_SETTLES: Duration = Duration::from_secs(10);

pub fn there_and_back(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut pando = Deployment::on_wan(bench, Plan::parse(THREE_REPLICAS)?)?;
    fill(&pando.addresses[0], &Load { keys: 10_000, ..LIGHT_LOAD })?;
    let urls: Vec<String> = pando.cluster.sidecars().map(Node::url).collect();
    let mut p99_ms = |name: &str, meanwhile: &mut dyn FnMut() -> Result<()>| {
        let began = Instant::now();
        let verdict =
            verify::check(&urls, rand::random(), Duration::ZERO, Order::Connection, meanwhile)?;
        verdict.require_success()?;
        sheet.errors += verdict.tryagain + verdict.unknown;
        sheet.plot("p99 (ms)", Bar::new("verify", name, verdict.p99_ms));
        let (answered, seconds) = (verdict.answered, began.elapsed().as_secs());
        sheet.note(format!("{name}: {answered} commands in {seconds} s, linearizable"));
        sheet.note(format!("{name}: the bank had {}", verdict.bank_failures));
        sheet.note(format!("{name}: the lists had {}", verdict.list_failures));
        anyhow::Ok(verdict.p99_ms)
    };
    let steady = p99_ms("steady", &mut || {
        std::thread::sleep(bench.long_timing().measured);
        Ok(())
    })?;
    let mut changing = Vec::new();
    for (name, plan) in [("to five sites", FIVE_CODED_SITES), ("back to three", THREE_REPLICAS)] {
        let path = pando.cluster.join(&Plan::parse(plan)?)?;
        pando.cluster.start_newcomers()?;
        let mut apply = || pando.operate(&["apply", "--plan", &path.to_string_lossy()]).map(drop);
        changing.push((name, p99_ms(name, &mut apply)?));
    }
    for (name, p99) in changing {
        sheet.check(format!("p99 {name}"), (AtMost(3.0), "steady"), (p99, steady), "ms");
    }
    Ok(())
}

pub fn follow_advice(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let pando = loaded(bench, &LIGHT_LOAD)?;
    lengthen_link(&pando)?;
    let settled = Timing { warm_up: NETWORK_SETTLES, ..bench.timing() };
    let before = sheet.measure("the old plan", &pando.addresses, &LIGHT_LOAD, settled)?;
    let advised = pando.cluster.path("advised.toml");
    let advice = std::thread::scope(|scope| {
        let seconds = bench.seconds.to_string();
        let (pando, advised) = (&pando, &advised);
        let advice = scope.spawn(move || {
            pando.operate(&["advise", "--seconds", &seconds, "--lasted", "5", "--out", advised])
        });
        sheet.measure("while advising", &pando.addresses, &LIGHT_LOAD, bench.timing())?;
        advice.join().expect("it does not panic")
    })?;
    ensure!(advice["verdict"] == "apply", "advise found no better plan: {advice}");
    pando.operate(&["apply", "--plan", &advised])?;
    let after = sheet.measure("the advised plan", &pando.addresses, &LIGHT_LOAD, bench.timing())?;

    let requests = advice["requests"].as_array().context("the advice lists no requests")?;
    for (class, statistic) in [("read", READ_MEDIAN), ("write", WRITE_MEDIAN)] {
        let predicted =
            requests.iter().filter(|it| it["class"] == class).map(|it| it["best"]["ms"].as_f64());
        let predicted: Vec<f64> =
            predicted.collect::<Option<_>>().context("a prediction is missing")?;
        let limits = predicted.iter().map(|ms| 1.05 * ms + 5.0);
        check_worst(
            sheet,
            &after,
            statistic,
            (AtMost(1.0), "(1.05x the prediction + 5 ms)"),
            limits,
        )?;
        let [before, after] = [&before, &after].map(|outcome| statistic.of(outcome));
        sheet.note(format!(
            "{class} medians went from {:.0?} to {:.0?} ms, with {predicted:.0?} predicted",
            before?, after?
        ));
    }
    Ok(())
}

fn lengthen_link(pando: &Deployment) -> Result<()> {
    let (network, regions) = (Network::built_in(), pando.plan.regions());
    let is_end = |region: &Region| LENGTHENED_LINK.contains(&region.as_str());
    let pairs =
        regions.iter().flat_map(|a| regions.iter().filter(move |b| a < *b).map(move |b| (a, b)));
    let factor = |a, b| if is_end(a) && is_end(b) { 3.0 } else { 1.0 };
    let table = RttTable::new(PairTable::of(
        pairs.map(|(a, b)| (a, b, factor(a, b) * network.round_trip_ms(a, b))),
    ));
    Ok(fs::write(pando.cluster.path("common/rtt.csv"), table.to_csv(&regions))?)
}
