//! The `pando-loadtest` binary: checks of whole deployments, through Redis clients.

mod cluster;
mod faults;
mod history;
mod latency;
mod register;
mod relay;
mod verify;
mod workload;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use pando::plan::Plan;
use pando::rtt::RttTable;

use cluster::Cluster;

/// Checks a Pando deployment from the outside.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Race clients in every region, under faults, and check the history for linearizability
    Verify(verify::Args),
    /// Compare each front-end's median latency with the model, on an emulated WAN
    Latency(latency::Args),
}

/// The deployment to start on this machine.
#[derive(clap::Args)]
struct Setup {
    /// A plan file [default: the plan of `pando dev`]
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    /// The round trips to emulate [default: the built-in table]
    #[arg(long, value_name = "FILE")]
    rtt: Option<PathBuf>,
}

impl Setup {
    fn init(&self) -> Result<(Cluster, Plan, RttTable)> {
        let plan = self.plan.as_deref().map_or_else(|| Ok(Plan::demo()), Plan::load)?;
        let table = self.rtt.as_deref().map_or_else(|| Ok(RttTable::built_in()), RttTable::load)?;
        table.require(&plan.regions())?;
        let rtt = tempfile::NamedTempFile::new()?;
        std::fs::write(&rtt, table.to_csv(&plan.regions()))?;
        let binary = std::env::current_exe()?.with_file_name(Path::new("pando"));
        Ok((Cluster::init(&binary, &plan, Some(rtt.path()))?, plan, table))
    }
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Verify(args) => verify::run(&args),
        Command::Latency(args) => latency::run(&args),
    };
    if let Err(error) = &result {
        eprintln!("error: {error:#}");
    }
    ExitCode::from(u8::from(result.is_err()))
}
