//! The rows on the emulated WAN, with front-ends in the US, Europe and Japan.

use anyhow::{Context, Result, ensure};
use pando::plan::Plan;
use pando::plan::latency::{Latency, predict};
use pando::plan::region::Region;

use super::deployment::Deployment;
use super::peers::Peer;
use super::placement::Network;
use super::sheet::Bound::{AtLeast, AtMost};
use super::sheet::Sheet;
use super::statistic::{READ_MEDIAN, READ_P99, Statistic, WRITE_MEDIAN, WRITE_P99, check_worst};
use super::{BASE_LOAD, Bench};
use crate::chart::Bar;
use crate::load::address::Address;
use crate::load::fill::fill;
use crate::load::mix::{Distribution, Workload};
use crate::load::{Load, Timing};

/// Too little to queue, and free of conflicts.
pub const LIGHT_LOAD: Load = Load {
    distribution: Distribution::Fresh,
    keys: 500,
    clients: 32,
    rate: Some(40.0),
    ..BASE_LOAD
};

/// What a median may add to the model, besides a write's disk sync.
const SLACK_MS: f64 = 2.0;
const CLIENT_COUNTS: [usize; 5] = [64, 128, 256, 512, 1024];
/// Twice the clients with less gain than this means that the peak is reached.
const WORTHWHILE_GAIN: f64 = 1.15;
/// The delegate of two front-ends, and in the read quorum of one.
const BUSIEST_SITE: &str = "northcentralus";

const A_REPLICA_IN_EACH_REGION: &str = r#"
sites = ["eastus", "westeurope", "japanwest"]
data_splits = 1
quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
front_ends = [{ region = "eastus" }, { region = "westeurope" }, { region = "japanwest" }]
"#;

pub fn median(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let pando = loaded(bench, &LIGHT_LOAD)?;
    let outcome = sheet.measure("light load", &pando.addresses, &LIGHT_LOAD, bench.timing())?;
    let (reads, writes) = model(&pando.plan, None)?;
    let target = (AtMost(1.0), "(model + 2 ms)");
    let limits = reads.iter().map(|ms| ms + SLACK_MS);
    check_worst(sheet, &outcome, READ_MEDIAN, target, limits)?;
    let target = (AtMost(1.0), "(model + 2 ms + sync)");
    let limits = writes.iter().map(|ms| ms + SLACK_MS + bench.machine.sync_ms);
    check_worst(sheet, &outcome, WRITE_MEDIAN, target, limits)
}

/// Operations a second, and the clients in each region that it takes.
fn find_peak(bench: &Bench, sheet: &mut Sheet) -> Result<(f64, usize)> {
    let pando = loaded(bench, &LIGHT_LOAD)?;
    let (mut peak, mut clients_at_peak) = (0.0, CLIENT_COUNTS[0]);
    for clients in CLIENT_COUNTS {
        let (label, load) =
            (format!("{clients} clients a region"), Load { clients, rate: None, ..LIGHT_LOAD });
        let rate = sheet.measure(&label, &pando.addresses, &load, bench.timing())?.total.per_second;
        let is_levelling = rate < peak * WORTHWHILE_GAIN;
        if rate > peak {
            (peak, clients_at_peak) = (rate, clients);
        }
        if is_levelling {
            break;
        }
    }
    ensure!(peak > 0.0, "no operation succeeded");
    // The search overloads on purpose. Its errors stay in the notes.
    sheet.errors = 0;
    sheet.note(format!(
        "the peak is {peak:.0} operations a second, with {clients_at_peak} clients a region"
    ));

    if CLIENT_COUNTS.last() == Some(&clients_at_peak) {
        sheet.note("that is the most clients tried, so the true peak may be higher".to_owned());
    }
    Ok((peak, clients_at_peak))
}

/// The peak is the baseline's, if there is one.
pub fn p99_at_half_load(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let reference = bench.baseline.clone().unwrap_or(bench.pando.clone());
    let (peak, clients_at_peak) = find_peak(&Bench { pando: reference, ..bench.clone() }, sheet)?;
    let pando = loaded(bench, &LIGHT_LOAD)?;
    let rate = Some(peak / 2.0 / pando.addresses.len() as f64);
    let load = Load { clients: 2 * clients_at_peak, rate, ..LIGHT_LOAD };
    let outcome = sheet.measure("half the peak", &pando.addresses, &load, bench.long_timing())?;
    let (reads, writes) = model(&pando.plan, None)?;
    for (statistic, model) in [(READ_P99, reads), (WRITE_P99, writes)] {
        let limits = model.iter().map(|ms| 1.15 * ms + 5.0);
        check_worst(sheet, &outcome, statistic, (AtMost(1.0), "(1.15x model + 5 ms)"), limits)?;
    }
    Ok(())
}

pub fn read_against_etcd(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let clients: Vec<Region> = Plan::demo().front_ends().cloned().collect();
    let network = Network::built_in();
    let (members, home) = (network.best_for_etcd(&clients), network.best_for_one_node(&clients));
    let model_ms = clients.iter().map(|it| network.etcd_read(&members, it).1).fold(0.0, f64::max);
    let [leader, second, third] = &members;
    sheet.note(format!(
        "etcd leads from {leader}, with {second} and {third}, for a worst read of {model_ms} ms on \
         paper; Redis is in {home}"
    ));
    let mut worst_read_ms = |store: &str, addresses: &[Address]| {
        fill(&addresses[0], &LIGHT_LOAD)?;
        // Few reads, and alone: etcd's would wait for the reads and writes before them.
        let reads = Load { workload: Workload::C, rate: Some(10.0), ..LIGHT_LOAD };
        let writes = Load { workload: Workload::Write, ..reads.clone() };
        let mut worst = [0.0; 2];
        for ((load, statistic), worst) in
            [(reads, READ_MEDIAN), (writes, WRITE_MEDIAN)].iter().zip(&mut worst)
        {
            let times = statistic.of(&sheet.measure(store, addresses, load, bench.timing())?)?;
            for (address, ms) in addresses.iter().zip(times) {
                sheet.plot(&statistic.caption(), Bar::new(&address.name, store, ms));
                *worst = ms.max(*worst);
            }
        }
        let [read, write] = worst;
        sheet.note(format!(
            "{store}: the worst region reads in {read:.1} ms and writes in {write:.1} ms"
        ));
        anyhow::Ok(read)
    };
    let coded = worst_read_ms("Pando, coded", &Deployment::on_wan(bench, Plan::demo())?.addresses)?;
    let etcd = worst_read_ms("etcd", &Peer::etcd_on_wan(&members, &clients)?.addresses)?;
    let replicated = Plan::parse(A_REPLICA_IN_EACH_REGION)?;
    worst_read_ms("Pando, 3 replicas", &Deployment::on_wan(bench, replicated)?.addresses)?;
    worst_read_ms("Redis, 1 node", &Peer::redis_on_wan(&home, &clients)?.addresses)?;
    sheet.check("the worst region's read median", (AtMost(0.2), "etcd"), (coded, etcd), "ms");
    Ok(())
}

pub fn repeated_writes(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    // Under the plan of `pando dev`, delegates make two phases about as quick as one round.
    let pando = Deployment::on_wan(bench, Plan::parse(A_REPLICA_IN_EACH_REGION)?)?;
    let own_key =
        |first_key| Load { workload: Workload::Write, first_key, keys: 1, clients: 1, ..BASE_LOAD };
    let loads: Vec<_> = pando.addresses.iter().cloned().zip((0..).map(own_key)).collect();
    let outcome = sheet.measure_each("a key for each region", &loads, bench.timing())?;
    let (network, plan) = (Network::built_in(), &pando.plan);
    let limits = plan.front_ends().map(|from| {
        let mut times: Vec<_> =
            plan.sites().iter().map(|to| network.round_trip_ms(from, to)).collect();
        times.sort_by(f64::total_cmp);
        times[plan.layouts()[0].quorums.phase2 - 1] + SLACK_MS + bench.machine.sync_ms
    });
    check_worst(sheet, &outcome, WRITE_MEDIAN, (AtMost(1.0), "(one round + 2 ms + sync)"), limits)
}

pub fn hot_key(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let pando = Deployment::on_wan(bench, Plan::demo())?;
    let calm = Load { workload: Workload::Write, ..LIGHT_LOAD };
    let calm = WRITE_MEDIAN.of(&sheet.measure(
        "uncontended",
        &pando.addresses,
        &calm,
        bench.timing(),
    )?)?;
    let mut peak = 0.0;
    for (clients, name) in [(1, "p99, 3 clients"), (512, "p99, 1,536 clients")] {
        let load = Load { workload: Workload::Incr, keys: 1, clients, ..BASE_LOAD };
        let label = format!("{clients} a region");
        let outcome = sheet.measure(&label, &pando.addresses, &load, bench.long_timing())?;
        let (statistic, target) =
            (Statistic { name, ..WRITE_P99 }, (AtMost(2.5), "an uncontended write"));
        check_worst(sheet, &outcome, statistic, target, calm.iter().copied())?;
        peak = outcome.total.per_second.max(peak);
    }
    sheet.check("INCR", (AtLeast(1.0), "1,000 a second"), (peak, 1000.0), "a second");
    sheet.note(format!("{} errors", sheet.errors));
    Ok(())
}

pub fn dead_site(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut pando = loaded(bench, &LIGHT_LOAD)?;
    // The emulator holds a site's packets in its process, so those of the load would die with it.
    std::thread::sleep(std::time::Duration::from_secs(1));
    let victim = pando.sites().find(|site| site.region == BUSIEST_SITE);
    victim.context("the plan lacks the site to kill")?.kill();
    // The warm-up is the second that the others have to notice.
    let (label, load) =
        (format!("without {BUSIEST_SITE}"), Load { rate: Some(100.0), clients: 128, ..LIGHT_LOAD });
    let outcome = sheet.measure(&label, &pando.addresses, &load, bench.long_timing())?;
    let (reads, writes) = model(&pando.plan, Some(&BUSIEST_SITE.parse()?))?;
    let target = (AtMost(1.15), "the model without it");
    check_worst(sheet, &outcome, READ_P99, target, reads)?;
    check_worst(sheet, &outcome, WRITE_P99, target, writes)
}

pub fn large_value(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let load = Load { keys: 4, value_bytes: 1 << 20, clients: 4, rate: Some(2.0), ..LIGHT_LOAD };
    // With a cache, only the first read of each key would move its value.
    let pando =
        Deployment::on_wan_with(bench, Plan::demo(), &[("PANDO_SIDECAR_CACHE_BYTES", "0")])?;
    fill(&pando.addresses[0], &load)?;
    let (reads, writes) = model(&pando.plan, None)?;
    // Congestion windows take several values to open.
    let timing = Timing { warm_up: bench.timing().measured, ..bench.long_timing() };
    for (workload, statistic, model) in
        [(Workload::C, READ_MEDIAN, reads), (Workload::Write, WRITE_MEDIAN, writes)]
    {
        let outcome =
            sheet.measure("1 MiB", &pando.addresses, &Load { workload, ..load.clone() }, timing)?;
        check_worst(sheet, &outcome, statistic, (AtMost(1.5), "model"), model)?;
    }
    Ok(())
}

/// The deployment of `pando dev`, with the keys that `load` reads.
pub fn loaded(bench: &Bench, load: &Load) -> Result<Deployment> {
    let pando = Deployment::on_wan(bench, Plan::demo())?;
    fill(&pando.addresses[0], load)?;
    Ok(pando)
}

/// Each front-end's read and write times. One whose delegate is dead runs both phases itself.
fn model(plan: &Plan, dead: Option<&Region>) -> Result<(Vec<f64>, Vec<f64>)> {
    let mut file = plan.file().clone();
    for front_end in &mut file.front_ends {
        front_end.delegate.take_if(|delegate| Some(&*delegate) == dead);
    }
    let (plan, network) = (Plan::new(file)?, Network::built_in());
    let one_way_ms = |a: &Region, b: &Region| {
        (Some(a) != dead && Some(b) != dead).then(|| network.one_way_ms(a, b))
    };
    let times = plan.front_ends().map(|from| predict(&plan, &plan.layouts()[0], from, one_way_ms));
    let times = times.map(|time| time.map(|Latency { read_ms, write_ms }| (read_ms, write_ms)));
    times.collect::<Option<_>>().context("the plan has no quorum left")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_routes_around_a_dead_delegate() {
        let (reads, writes) = model(&Plan::demo(), Some(&BUSIEST_SITE.parse().unwrap())).unwrap();
        // From eastus the second site is now northeurope, and the fifth koreasouth.
        assert_eq!((reads[0], writes[0]), (74.0, 74.0 + 188.5));
        assert_eq!(reads[1..], model(&Plan::demo(), None).unwrap().0[1..]);
    }
}
