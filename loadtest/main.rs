//! The `pando-loadtest` binary: checks and benchmarks of whole deployments.

mod bank;
mod chart;
mod cluster;
mod compare;
mod failures;
mod faults;
mod footprint;
mod history;
mod latency;
mod list_workload;
mod lists;
mod load;
mod progress;
mod register;
mod relay;
mod run;
mod upgrade;
mod verify;
mod workload;

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::{Result, ensure};
use clap::Parser;
use pando::plan::Plan;
use pando::rtt::RttTable;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::cluster::Cluster;

/// Checks and measures a Pando deployment from the outside.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Race clients in every region, under faults, and check the history for linearizability
    Verify(verify::Args),
    /// Compare each front-end's median latency with the model, on an emulated WAN
    Latency(latency::Args),
    /// Send a workload to any Redis address or to etcd, and report throughput and latency
    Run(run::Args),
    /// Measure Pando against its speed targets, beside etcd and Redis on this machine
    Compare(compare::Args),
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
        Ok((Cluster::init(&pando_binary()?, &plan, Some(rtt.path()))?, plan, table))
    }
}

fn pando_binary() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("pando"))
}

/// Prints a result. A reader that has left, such as `head`, is no error.
fn say(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

/// Set by a signal, so that the nodes are stopped and their files removed on the way out.
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

fn main() -> ExitCode {
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends the process at once.
        flag::register_conditional_default(signal, INTERRUPTED.clone())
            .and_then(|_| flag::register(signal, INTERRUPTED.clone()))
            .expect("these signals can be caught");
    }
    let result = match Command::parse() {
        Command::Verify(args) => verify::run(&args),
        Command::Latency(args) => latency::run(&args),
        Command::Run(args) => run::run(&args),
        Command::Compare(args) => compare::run(&args),
    };
    if let Err(error) = &result {
        eprintln!("error: {error:#}");
    }
    ExitCode::from(u8::from(result.is_err()))
}
