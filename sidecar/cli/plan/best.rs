//! Finds one plan, and compares it with the bound and the baselines.

use anyhow::Result;
use pando::planner::bound::LowerBound;
use pando::planner::cost::Costs;
use pando::planner::model::Model;
use pando::planner::network::Topology;
use pando::planner::prices::Prices;
use pando::planner::protocol::ConsensusProtocol;
use pando::planner::score::Axis;
use pando::planner::solver::Solver;
use pando::rtt::RttTable;

use super::args::Args;
use super::destination::{self, ExistingPlan};
use super::impossible;
use super::progress::budget;
use super::report::{Baseline, Bound, CutShort, FrontEndLatency, PlanReport, Summary};
use crate::cli::terminal::{list, note, print, warn};

pub fn run(args: &Args, table: &RttTable, network: &Topology) -> Result<()> {
    args.out.iter().try_for_each(|path| destination::check(args, path))?;
    let existing = ExistingPlan::load(args)?;
    let costs = Costs::new(network, args.workload(), &prices(args, network)?);
    let goal = args.goal();
    let limits = args.limits();
    let faults = args.faults();
    let goal_costs = (goal == Axis::Cost).then_some(&costs);
    let model = Model { network, protocol: ConsensusProtocol::Pando, faults, costs: goal_costs };

    let outcome = Solver::new(model).optimize(goal, limits, &budget(args.time_limit));
    let Some(best) = &outcome.best else {
        return Err(impossible::explain(args, table, model, &outcome));
    };
    let cut_short = outcome.cut.map(|cut| CutShort::new(cut, goal, best));
    cut_short.iter().for_each(warn);

    let baselines = ConsensusProtocol::BASELINES.map(|protocol| {
        let share = budget(args.time_limit / 10.0);
        let outcome = Solver::new(Model { protocol, ..model }).optimize(goal, limits, &share);
        Baseline {
            protocol: protocol.name(),
            exact: outcome.cut.is_none(),
            best: outcome.best.map(|best| Summary::new(&best, &costs, network)),
        }
    });
    let placed = model.plan_file(best);
    let front_ends = placed.front_ends.iter().enumerate().map(|(at, entry)| FrontEndLatency {
        region: entry.region.clone(),
        latency: model.latency(best, at),
        one_site_down: model.latency_with_site_down(best, at),
    });
    // The bound knows nothing of prices; storage is the paper's proxy for them.
    let bounded = if goal == Axis::Cost { Axis::Storage } else { goal };
    let least = LowerBound::new(network, faults).least(bounded, &limits);
    let report = PlanReport {
        summary: Summary::new(best, &costs, network),
        exact: cut_short.is_none(),
        cut_short,
        front_ends: front_ends.collect(),
        lower_bound: least.map(|value| Bound::new(bounded, value, best)),
        baselines: baselines.into(),
        plan: existing
            .map_or(Ok(placed.clone()), |existing| existing.with_keyspace(placed.clone()))?,
    };
    if let Some(path) = &args.out {
        destination::write(path, &report.plan.to_toml())?;
        note(format_args!("wrote {}", path.display()));
    }
    print(args.json, &report, || report.text(args, &placed))
}

fn prices(args: &Args, network: &Topology) -> Result<Prices> {
    let prices = Prices::new(args.storage_price);
    let Some(path) = &args.transfer_prices else { return Ok(prices) };
    let (prices, warning) = prices.load_transfer(path)?;
    warning.iter().for_each(warn);
    let unlisted = prices.unlisted(&network.regions);
    if !unlisted.is_empty() {
        let more = match unlisted.len() {
            ..=5 => String::new(),
            count => format!(" and {} more", count - 5),
        };
        warn(format_args!(
            "{} has no price {}{more}; the default prices apply there",
            path.display(),
            list(unlisted.iter().take(5).map(|[from, to]| format!("from {from} to {to}")))
        ));
    }
    Ok(prices)
}
