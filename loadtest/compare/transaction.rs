//! The row for transactions that meet no other client.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::Bench;
use super::connection::{Connection, Pipeline};
use super::samples::{MEDIAN, Samples, deploy};
use super::sheet::Sheet;
use crate::load::{Address, block_on};

/// Before the second transaction on a pair of keys. Only the first has a target.
const PAUSES_MS: [u64; 3] = [0, 50, 500];
const REFERENCE: &str = "(a read + a write)";

/// Makes a transaction on two keys that start with a prefix.
type Form = fn(&str) -> Pipeline;

const FORMS: [(&str, Form); 2] = [
    ("MSET", |prefix| Pipeline::of([format!("MSET {prefix}:a 1 {prefix}:b 1")])),
    ("MULTI", |prefix| Pipeline::multi(["a", "b"].map(|key| format!("INCR {prefix}:{key}")))),
];

pub fn uncontended(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let (pando, baseline) = deploy(bench, sheet)?;
    let references: Vec<f64> =
        baseline.read_ms.iter().zip(&baseline.write_ms).map(|(read, write)| read + write).collect();
    for (name, form) in FORMS {
        let samples = |label| Samples::new(format!("{name} {label}"), &pando.addresses);
        let first = &samples("on new keys".into());
        let seconds = PAUSES_MS.map(|ms| match ms {
            0 => samples("straight after another".into()),
            _ => samples(format!("{ms} ms after another")),
        });
        let end = Instant::now() + bench.timing().measured;
        let clients = pando.addresses.iter().enumerate().flat_map(|region| {
            let pauses = PAUSES_MS.map(Duration::from_millis).into_iter().zip(&seconds);
            pauses.map(move |(pause, second)| send_pairs(region, form, pause, [first, second], end))
        });
        block_on(async { Ok(join_all(clients).await) })?;
        let [straight_after, later @ ..] = &seconds;
        first.check(sheet, MEDIAN, (1.1, REFERENCE), &references)?;
        straight_after.check(sheet, MEDIAN, (1.1, REFERENCE), &references)?;
        later.iter().for_each(|samples| samples.note(sheet, REFERENCE, &references));
    }
    Ok(())
}

async fn send_pairs(
    (region, address): (usize, &Address),
    form: Form,
    pause: Duration,
    [first, second]: [&Samples; 2],
    end: Instant,
) {
    let mut connection = Connection::to(address);
    while Instant::now() < end {
        let transaction = form(&format!("pair:{:x}", rand::random::<u64>()));
        first.time(region, connection.call(&transaction)).await;
        sleep(pause).await;
        second.time(region, connection.call(&transaction)).await;
    }
}
