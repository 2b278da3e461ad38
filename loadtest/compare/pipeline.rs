//! The row for pipelines across many keys: how long they take, and whether they keep their order.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use super::Bench;
use super::connection::{Connection, Pipeline, number};
use super::samples::{MEDIAN, Samples, deploy};
use super::sheet::Bound::AtLeast;
use super::sheet::Sheet;
use crate::load::{Address, block_on, key};

const KEYS: u64 = 50;
const OBSERVERS_PER_WRITER: usize = 4;
/// Between pipelines, so that the quick ones do not load the machine.
const PAUSE: Duration = Duration::from_millis(50);

pub fn across_keys(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let (pando, baseline) = deploy(bench, sheet)?;
    let addresses = &pando.addresses[..];
    let (a_write, a_read) = ((1.5, "a write"), (1.15, "a read"));
    let gets = || Pipeline::of((0..KEYS).map(|number| format!("GET {}", quiet_key(number))));
    let mget = || {
        let keys: Vec<String> = (0..KEYS).map(quiet_key).collect();
        Pipeline::of([format!("MGET {}", keys.join(" "))])
    };
    let forms: [(_, &dyn Fn() -> Pipeline, _, _); 4] = [
        ("50 SETs", &|| writes(&new_prefix(), 1, false), a_write, &baseline.write_ms),
        ("50 SETs and GETs", &|| writes(&new_prefix(), 1, true), a_write, &baseline.write_ms),
        ("50 GETs", &gets, a_read, &baseline.read_ms),
        ("MGET of 50", &mget, a_read, &baseline.read_ms),
    ];
    for (label, pipeline, target, references) in forms {
        let samples = Samples::new(label, addresses);
        let end = Instant::now() + bench.timing().measured / 2;
        let clients = addresses.iter().enumerate().map(async |(region, address)| {
            let mut connection = Connection::to(address);
            while Instant::now() < end {
                samples.time(region, connection.call(&pipeline())).await;
                sleep(PAUSE).await;
            }
        });
        block_on(async { Ok(join_all(clients).await) })?;
        samples.check(sheet, MEDIAN, target, references)?;
    }
    check_order(bench, sheet, addresses)
}

/// One of those that were written for the baseline.
fn quiet_key(number: u64) -> String {
    String::from_utf8_lossy(&key(number)).into()
}

fn new_prefix() -> String {
    format!("pipeline:{:x}:", rand::random::<u64>())
}

fn writes(prefix: &str, value: u64, has_gets: bool) -> Pipeline {
    Pipeline::of((0..KEYS).flat_map(|number| {
        let get = (has_gets && number > 0).then(|| format!("GET {}", quiet_key(number)));
        get.into_iter().chain([format!("SET {prefix}{number} {value}")])
    }))
}

/// A writer that raises all its keys to the next number, again and again, and its observers.
struct Watch {
    prefix: String,
    end: Instant,
    observations: Cell<u64>,
    in_order: Cell<u64>,
}

/// Apart from the timing, since observers contend for the keys.
fn check_order(bench: &Bench, sheet: &mut Sheet, addresses: &[Address]) -> Result<()> {
    for (label, has_gets) in
        [("SETs seen in order", false), ("SETs among GETs seen in order", true)]
    {
        let end = Instant::now() + bench.timing().measured;
        let regions = addresses.iter().zip(addresses.iter().cycle().skip(1));
        let watches = regions.map(async |(writer, observer)| {
            let watch =
                Watch { prefix: new_prefix(), end, observations: 0.into(), in_order: 0.into() };
            let observers = (0..OBSERVERS_PER_WRITER).map(|_| watch.observe(observer));
            let (written, mut results) =
                join(watch.write(writer, has_gets), join_all(observers)).await;
            results.push(written);
            (watch, results)
        });
        let (mut in_order, mut observations, mut errors) = (0, 0, Vec::new());
        for (watch, results) in block_on(async { Ok(join_all(watches).await) })? {
            in_order += watch.in_order.get();
            observations += watch.observations.get();
            errors.extend(results.into_iter().filter_map(Result::err).map(|it| format!("{it:#}")));
        }
        sheet.count_errors(label, &errors);
        let counts = (in_order as f64, observations as f64);
        sheet.check(label, (AtLeast(1.0), "all observations"), counts, "observations");
    }
    Ok(())
}

impl Watch {
    async fn write(&self, address: &Address, has_gets: bool) -> Result<()> {
        let mut connection = Connection::to(address);
        for value in (1..).take_while(|_| Instant::now() < self.end) {
            connection.call(&writes(&self.prefix, value, has_gets)).await?;
        }
        Ok(())
    }

    /// Reads the keys from last to first, so each is a flag for the data that is read after it.
    /// The reads are pipelined: the wait for a reply would give a late write time to catch up.
    async fn observe(&self, address: &Address) -> Result<()> {
        let mut connection = Connection::to(address);
        let reads = Pipeline::of((0..KEYS).rev().map(|key| format!("GET {}{key}", self.prefix)));
        while Instant::now() < self.end {
            let replies = connection.call(&reads).await?;
            let values = replies.iter().map(number).collect::<Result<Vec<_>>>()?;
            if values.iter().any(Option::is_some) {
                self.observations.update(|count| count + 1);
                self.in_order.update(|count| count + u64::from(values.is_sorted()));
            }
            sleep(PAUSE).await;
        }
        Ok(())
    }
}
