//! The rows about disk, memory and growth.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use pando::transport::tls::identity::Role;

use super::deployment::{CODED, Deployment, REPLICATED, site_budget_bytes};
use super::machine::MIB;
use super::pairs::median_pair;
use super::sheet::Bound::{AtLeast, AtMost};
use super::sheet::Sheet;
use super::{BASE_LOAD, Bench};
use crate::chart::Bar;
use crate::cluster::{Node, connect, wait_until};
use crate::load::Load;
use crate::load::fill::fill;
use crate::load::mix::{Workload, key};

/// Enough that a store's fixed costs do not decide the ratio.
const DISK_ROW_BYTES: usize = 64 << 20;
const READS_AND_WRITES: [(&str, Workload); 2] =
    [("reads", Workload::C), ("writes", Workload::Write)];
const IDLE_TIME: Duration = Duration::from_secs(2);

pub fn disk(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    for (size, value_bytes) in
        [("1 KB", 1000), ("10 KB", 10_000), ("100 KB", 100_000), ("1 MiB", 1 << 20)]
    {
        let load = Load { keys: (DISK_ROW_BYTES / value_bytes) as u64, value_bytes, ..BASE_LOAD };
        let mut pando = Deployment::without_delay(bench, CODED)?;
        let layout = &pando.plan.layouts()[0];
        let bytes_a_key = value_bytes.div_ceil(layout.data_splits) * layout.sites.len();
        let splits_mib = load.keys as f64 * bytes_a_key as f64 / MIB;
        let mut write_and_weigh = |passes: usize, stage: &str| {
            (0..passes).try_for_each(|_| fill(&pando.addresses[0], &load))?;
            let disk_mib = pando.settled_disk_mib()?;
            eprintln!("  {size} values, {stage}: {disk_mib:.0} MiB");
            sheet.plot("Disk over split bytes", Bar::new(size, stage, disk_mib / splits_mib));
            anyhow::Ok(disk_mib)
        };
        let second = write_and_weigh(3, "2 overwrites")?;
        let fifth = write_and_weigh(3, "5 overwrites")?;
        let what = format!("{size} values");
        if value_bytes < 10_000 {
            // These splits are in sled, and have no target.
            let ratios = [second, fifth].map(|mib| mib / splits_mib);
            sheet.note(format!(
                "{what}: {:.2}x the split bytes, and {:.2}x three overwrites later",
                ratios[0], ratios[1]
            ));
            continue;
        }
        sheet.check(&what, (AtMost(1.3), "split bytes"), (fifth, splits_mib), "MiB");
        sheet.check(
            what + ", flat",
            (AtMost(1.1), "that after 2 overwrites"),
            (fifth, second),
            "MiB",
        );
    }
    Ok(())
}

pub fn sidecar_memory(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut pando = Deployment::without_delay(bench, CODED)?;
    sleep(IDLE_TIME);
    let idle = pando.peak_memory_mib(Role::Sidecar)?;
    // The larger values fill the cache.
    for (label, value_bytes) in [("YCSB A, 1 KB", 1000), ("YCSB A, 10 KB", 10_000)] {
        let load = Load { clients: 256, value_bytes, ..BASE_LOAD };
        fill(&pando.addresses[0], &load)?;
        sheet.measure(label, &pando.addresses, &load, bench.timing())?;
    }
    let loaded = pando.peak_memory_mib(Role::Sidecar)?;
    for (what, peak, limit) in [("idle sidecar", idle, 20.0), ("loaded sidecar", loaded, 100.0)] {
        sheet.check(what, (AtMost(1.0), &format!("{limit} MiB")), (peak, limit), "MiB");
        sheet.plot("Peak resident memory (MiB)", Bar::new(what, "measured", peak));
        sheet.plot("Peak resident memory (MiB)", Bar::new(what, "target", limit));
    }
    Ok(())
}

pub fn ten_times_the_keys(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    const SIZES: [(&str, u64); 2] = [("1,000,000 keys", 1_000_000), ("100,000 keys", 100_000)];
    // Too long to ride in the header, so that each has a split.
    let load_of = |keys| Load { keys, value_bytes: 200, ..BASE_LOAD };
    let mut deployments = Vec::new();
    for (_, keys) in SIZES {
        let mut pando = Deployment::without_delay(bench, REPLICATED)?;
        fill(&pando.addresses[0], &load_of(keys))?;
        // The slowest site may still be catching up with the load.
        pando.settled_disk_mib()?;
        deployments.push(pando);
    }
    for (class, workload) in READS_AND_WRITES {
        let rates = median_pair(bench.pairs, |which| {
            let (size, keys) = SIZES[which];
            let (label, load) = (format!("{class} of {size}"), Load { workload, ..load_of(keys) });
            let outcome =
                sheet.measure(&label, &deployments[which].addresses, &load, bench.timing())?;
            // Its checkpoints must not run in the other's turn.
            deployments[which].settled_disk_mib()?;
            Ok(outcome.total.per_second)
        })?;
        for ((size, _), rate) in SIZES.into_iter().zip([rates.0, rates.1]) {
            sheet.plot("Operations a second", Bar::new(class, size, rate));
        }
        sheet.check(
            format!("{class} of {}", SIZES[0].0),
            (AtLeast(0.8), SIZES[1].0),
            rates,
            "a second",
        );
    }
    let budget_mib = site_budget_bytes()? as f64 / MIB;
    for ((size, _), pando) in SIZES.into_iter().zip(&mut deployments) {
        let peak = pando.peak_memory_mib(Role::Site)?;
        let what = format!("a site's memory at {size}");
        sheet.check(what, (AtMost(1.0), "its budget"), (peak, budget_mib), "MiB");
        sheet.plot("Peak resident memory (MiB)", Bar::new("largest site", size, peak));
    }
    let restart_s = restart(&mut deployments[0])?.as_secs_f64();
    sheet.check("restart at 1,000,000 keys", (AtMost(1.0), "10 s"), (restart_s, 10.0), "s");
    Ok(())
}

/// Kills all sites, and times how long it is until all are ready and a key can be read.
fn restart(pando: &mut Deployment) -> Result<Duration> {
    let url = format!("redis://{}", pando.addresses[0].host_and_port);
    pando.sites().for_each(Node::kill);
    let began = Instant::now();
    pando.cluster.start_all()?;
    let mut client = connect(&url)?;
    wait_until("a key can be read again", || {
        redis::cmd("EXISTS").arg(&key(0)[..]).query(&mut client).unwrap_or(false)
    })?;
    Ok(began.elapsed())
}
