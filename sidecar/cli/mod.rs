//! The subcommands. Each public module is one, except `copy`, which has `backup`, `restore` and
//! `import`. The private modules are what they share.

pub mod advise;
pub mod apply;
pub mod chart_check;
pub mod copy;
mod deployment;
pub mod dev;
mod estimate;
pub mod init;
mod key_sample;
pub mod plan;
mod probe;
pub mod rebuild;
pub mod serve;
pub mod start;
pub mod status;
mod terminal;

use std::path::Path;

use anyhow::Result;
use pando::plan::{Layout, Plan};
use pando::rtt::RttTable;

fn in_ms(ms: Option<f64>) -> String {
    ms.map_or("-".into(), |ms| format!("{ms:.1} ms"))
}

/// The table in a file, or else the built-in one.
fn load_rtt(path: Option<&Path>) -> Result<RttTable> {
    let table = path.map_or_else(|| Ok(RttTable::built_in()), RttTable::load)?;
    table.warnings().iter().for_each(terminal::warn);
    Ok(table)
}

fn describe(plan: &Plan) -> String {
    let line = |layout @ Layout { prefix, faults, sites, data_splits, quorums, .. }: &Layout| {
        let local_reads = match (layout.lease, layout.max_staleness) {
            (Some(lease), _) => format!("; leases of {} ms", lease.as_millis()),
            (_, Some(bound)) => format!("; reads up to {} ms stale", bound.as_millis()),
            _ => String::new(),
        };
        format!(
            "{}{}, any {data_splits} of which rebuild a value ({:.2}x storage); \
             quorums {}, {}, {}; survives {faults} lost{local_reads}\n",
            if prefix.is_empty() { String::new() } else { format!("Keys {prefix:?}: ") },
            terminal::counted(sites.len() as u64, "site"),
            sites.len() as f64 / *data_splits as f64,
            quorums.phase1a,
            quorums.phase1b,
            quorums.phase2,
        )
    };
    plan.layouts().iter().map(line).collect()
}
