//! The row for `FLUSHDB`, which must end before its client gives up.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::connection::{Connection, Pipeline, number};
use super::sheet::Bound::AtMost;
use super::sheet::Sheet;
use super::wan::loaded;
use super::{BASE_LOAD, Bench};
use crate::chart::Bar;
use crate::load::block_on;

/// The default of several client libraries.
const CLIENT_TIME_OUT_SECONDS: f64 = 5.0;
/// Long enough to tell by how much the target is missed.
const GIVE_UP: Duration = Duration::from_secs(30);

pub fn ten_thousand_keys(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let pando = loaded(bench, &BASE_LOAD)?;
    // In the plan of `pando dev`, its writes are the slowest.
    let address = &pando.addresses[1];
    let (seconds, result) = block_on(async {
        let (mut connection, began) = (Connection::to(address), Instant::now());
        let flushed = connection.call_within(GIVE_UP, &Pipeline::of(["FLUSHDB"])).await;
        let seconds = began.elapsed().as_secs_f64();
        let emptied = async {
            flushed?;
            let left = number(&connection.command("DBSIZE").await?)?.unwrap_or(0);
            ensure!(left == 0, "{left} keys are left");
            Ok(())
        };
        Ok((seconds, emptied.await))
    })?;
    sheet.count_errors("FLUSHDB", result.err().map(|error| format!("{error:#}")).as_slice());
    sheet.plot("FLUSHDB (s)", Bar::new(&address.name, "measured", seconds));
    let what = format!("FLUSHDB of 10,000 keys, {}", address.name);
    sheet.check(what, (AtMost(1.0), "5 s"), (seconds, CLIENT_TIME_OUT_SECONDS), "s");
    Ok(())
}
