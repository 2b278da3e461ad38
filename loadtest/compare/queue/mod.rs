//! The row for job queues, whose workers block on `BRPOP critical default`.

mod churn;
mod delivery;

use anyhow::{Result, bail};
use redis_protocol::resp2::types::BytesFrame;

use super::Bench;
use super::connection::number;
use super::samples::deploy;
use super::sheet::Sheet;

pub fn deliver_jobs(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let (pando, baseline) = deploy(bench, sheet)?;
    delivery::to_idle_workers(bench, sheet, &pando.addresses, &baseline)?;
    churn::with_leaving_workers(bench, sheet, &pando.addresses)
}

/// The job in a reply to `BRPOP`, unless that timed out.
fn popped_job(reply: &BytesFrame) -> Result<Option<u64>> {
    match reply {
        BytesFrame::Null => Ok(None),
        BytesFrame::Array(pair) if pair.len() == 2 => number(&pair[1]),
        _ => bail!("BRPOP was answered with {reply:?}"),
    }
}
