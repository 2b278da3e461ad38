//! `pando advise`

pub mod args;
mod measured;
mod report;
mod scoring;
mod search;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pando::protocol::reconfig::catalog::Stage;
use pando::protocol::reconfig::mover::read_catalog;
use pando::rtt::RttTable;

use super::estimate::Estimate;
use super::key_sample::KeySample;
use super::load_rtt;
use super::probe::connect;
use super::terminal::{note, print};
use crate::config::{Config, Purpose};
use args::Args;
use measured::Measured;
use report::{Advice, Verdict};
use scoring::PlanScorer;

pub async fn run(args: Args) -> Result<()> {
    for path in args.out.iter().chain(&args.export_rtt) {
        ensure!(
            !path.exists(),
            "{} exists, and advise never overwrites; name another file",
            path.display()
        );
    }
    let Config { network, .. } = Config::load(&args.config, Purpose::Administer)?;
    let given = args.rtt.as_deref().map(|path| load_rtt(Some(path))).transpose()?;
    let node = connect(&network).await?;
    let (catalog, _) = read_catalog(&node.port).await?;
    ensure!(
        catalog.stage == Stage::Settled,
        "a change of plan is under way; finish it with `pando apply`"
    );
    let plan = catalog.newest();
    let sample = KeySample::take(&node.queries).await?;
    note(format_args!("measuring for {} s", args.seconds));
    let measured = Measured::gather(&network, args.seconds, given).await?;
    let table = measured.table(plan);
    if let Some(path) = &args.export_rtt {
        write(path, &table.to_csv(table.regions()))?;
    }

    let scorer = PlanScorer::new(&measured, plan, &sample);
    let best = tokio::task::block_in_place(|| search::best_plan(plan, &table, &scorer))?;
    let verdict = if best.file() == plan.file() || !scorer.is_worth_it(plan, &best, 0) {
        Verdict::SmallGain
    } else if (1..=10)
        .any(|tenths| !scorer.is_worth_it(plan, &best, args.lasted as usize * tenths / 10))
    {
        Verdict::RecentGain
    } else {
        Verdict::Apply
    };
    let tables: [&RttTable; 1] = [&table];
    let moving = Estimate::of(&sample, plan, &catalog.propose(&best)?, &tables);
    let advice = Advice::new(verdict, &scorer, [plan, &best], moving, &measured);
    if let Some(path) = args.out.as_ref().filter(|_| verdict == Verdict::Apply) {
        write(path, &advice.plan.to_toml())?;
    }
    print(args.json, &advice, || advice.text(&best, &args))
}

fn write(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
    note(format_args!("wrote {}", path.display()));
    Ok(())
}
