//! The subcommands.

mod deployment;
pub mod dev;
pub mod init;
pub mod plan;
pub mod rebuild;
pub mod serve;
pub mod status;

use std::io::{ErrorKind, Write};

use anyhow::Result;
use pando::plan::{Layout, Plan};

/// Writes to standard output. A reader that has gone, such as `head`, is no failure.
fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Rows with their columns lined up.
fn table(rows: &[Vec<String>]) -> String {
    let width =
        |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max();
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().enumerate().map(|(at, cell)| format!("{cell:0$}", width(at).unwrap_or(0)));
        format!("  {}\n", cells.collect::<Vec<_>>().join("   ").trim_end())
    };
    rows.iter().map(line).collect()
}

fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(str::to_owned).into()
}

fn milliseconds(ms: Option<f64>) -> String {
    ms.map_or("-".into(), |ms| format!("{} ms", (ms * 10.0).round() / 10.0))
}

fn describe(plan: &Plan) -> String {
    let line = |Layout { prefix, faults, sites, data_splits, quorums, .. }: &Layout| {
        format!(
            "{}{} sites, any {data_splits} of which rebuild a value ({:.2}x storage); \
             quorums {}, {}, {}; survives {faults} lost\n",
            if prefix.is_empty() { String::new() } else { format!("Keys {prefix:?}: ") },
            sites.len(),
            sites.len() as f64 / *data_splits as f64,
            quorums.phase1a,
            quorums.phase1b,
            quorums.phase2,
        )
    };
    plan.layouts().iter().map(line).collect()
}

fn warn_of_unused_settings(plan: &Plan) {
    for keyspace in &plan.file().keyspaces {
        if keyspace.lease_ms.or(keyspace.max_staleness_ms).is_some() {
            tracing::warn!(
                prefix = keyspace.prefix,
                "this release has no local reads: the keyspace is read from a quorum, linearizably"
            );
        }
    }
}
