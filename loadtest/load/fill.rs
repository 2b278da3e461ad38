//! Writes every key of a load once, as fast as the store takes them.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::try_join_all;

use super::client::Client;
use super::mix::{Mix, key};
use super::{Address, Load, block_on, connect};

const MAX_CONNECTIONS: usize = 32;
const MAX_PIPELINE: usize = 32;
const BYTES_IN_FLIGHT: usize = 4 << 20;
/// A store may shed some of a flood.
const RETRIES: usize = 4;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

pub fn fill(address: &Address, load: &Load) -> Result<()> {
    let in_flight = (BYTES_IN_FLIGHT / load.value_bytes).clamp(1, load.keys as usize);
    let connections = in_flight.min(MAX_CONNECTIONS);
    let pipeline = (in_flight / connections).min(MAX_PIPELINE);
    let (mut mix, mut numbers) = (Mix::new(load), load.first_key..load.first_key + load.keys);
    let mut reported = Instant::now();
    let next_batch = RefCell::new(|| {
        if reported.elapsed() > PROGRESS_INTERVAL {
            eprintln!("loaded {} of {} keys", numbers.start - load.first_key, load.keys);
            reported = Instant::now();
        }
        let pairs = numbers.by_ref().take(pipeline).map(|number| (key(number), mix.value()));
        Some(pairs.collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
    });
    let next_batch = || next_batch.borrow_mut()();
    let retries = Cell::new(0);
    block_on(async {
        let writers = connect(address, connections).await?.into_iter().map(async |mut client| {
            while let Some(batch) = next_batch() {
                write(&mut client, &batch, &retries).await.context("cannot load the keys")?;
            }
            anyhow::Ok(())
        });
        try_join_all(writers).await.map(drop)
    })
}

async fn write(client: &mut Client, batch: &[(Bytes, Bytes)], retries: &Cell<u64>) -> Result<()> {
    for _ in 0..RETRIES {
        let Err(error) = client.write_all(batch).await else { return Ok(()) };
        retries.set(retries.get() + 1);
        // Failures come in crowds.
        if retries.get().is_power_of_two() {
            eprintln!("warning: retry {} of the load, after: {error:#}", retries.get());
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    client.write_all(batch).await
}
