//! The `pando` binary.

mod certificates;
mod cgroup;
mod cli;
mod commands;
mod config;
mod process;
mod rdb;
mod reload;
mod resp;
mod server;
mod slo;
mod telemetry;

use std::process::ExitCode;

use clap::Parser;

/// Messages are made on one thread and dropped on another, which the system's allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A Redis sidecar that keeps data linearizable and durable across regions.
#[derive(Parser)]
#[command(version)]
enum Cli {
    /// Run a whole deployment on this machine, with emulated distance between its regions
    Dev(cli::dev::Args),
    /// Start a new deployment: write its certificates and a config for each node
    Init(cli::init::Args),
    /// Run one node: a site, a sidecar or both
    Serve(cli::serve::Args),
    /// Let the empty sites of a new deployment vote, where they have no first-start file
    Start(cli::start::Args),
    /// Show the plan, each site's health, and predicted against measured latency
    Status(cli::status::Args),
    /// Find the best plan for some regions and latency targets
    Plan(Box<cli::plan::args::Args>),
    /// Move a live deployment to a new plan
    Apply(cli::apply::Args),
    /// Compare the running plan with the best one for today's network and requests
    Advise(cli::advise::args::Args),
    /// Copy every key to a file, a pipe or S3
    Backup(cli::copy::backup::Args),
    /// Write the keys of a backup into a deployment, on any plan
    Restore(cli::copy::restore::Args),
    /// Copy every key of a running Redis, or of an RDB file, into a deployment
    Import(cli::copy::import::Args),
    /// Restore a site that lost its disk from the other sites, while traffic flows
    Rebuild(cli::rebuild::Args),
    #[command(hide = true)]
    ChartCheck(cli::chart_check::Args),
}

fn main() -> ExitCode {
    // A broken invariant stops the whole process instead of leaving half a node running.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let command = Cli::parse();
    telemetry::start_logging();
    run(command)
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(command: Cli) -> anyhow::Result<()> {
    // Any command that reaches a deployment may code or decode a value.
    if !matches!(command, Cli::Init(_) | Cli::Plan(_)) {
        pando::coding::check_processor()?;
    }
    match command {
        Cli::Dev(args) => block_on(cli::dev::run(args)),
        Cli::Init(args) => cli::init::run(&args),
        Cli::Plan(args) => cli::plan::run(*args),
        Cli::Serve(args) => block_on(cli::serve::run(args)),
        Cli::Start(args) => block_on(cli::start::run(args)),
        Cli::Status(args) => block_on(cli::status::run(args)),
        Cli::Apply(args) => block_on(cli::apply::run(args)),
        Cli::Advise(args) => block_on(cli::advise::run(args)),
        Cli::Backup(args) => block_on(cli::copy::backup::run(args)),
        Cli::Restore(args) => block_on(cli::copy::restore::run(args)),
        Cli::Import(args) => block_on(cli::copy::import::run(args)),
        Cli::Rebuild(args) => block_on(cli::rebuild::run(args)),
        Cli::ChartCheck(args) => block_on(cli::chart_check::run(args)),
    }
}

fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    // A sidecar shares its machine, however many cores that has.
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    let result = runtime.block_on(work);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}
