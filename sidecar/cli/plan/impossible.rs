//! Says why no plan meets the limits, and what would.

use anyhow::{Error, anyhow};
use pando::planner::bound::LowerBound;
use pando::planner::model::Model;
use pando::planner::network::{SiteRules, Topology};
use pando::planner::remedy::remedies;
use pando::planner::score::Axis;
use pando::planner::solver::{Solution, Solver};
use pando::rtt::RttTable;

use super::args::{Args, flag};
use super::progress::budget;

/// Proving that a remedy is the nearest is not worth a long wait.
const MAX_SECONDS: f64 = 10.0;

/// The error for an outcome that has no plan.
pub fn explain(args: &Args, table: &RttTable, model: Model, outcome: &Solution) -> Error {
    if outcome.cut.is_some() {
        return anyhow!(
            "the search was cut short after {} s, before it found a plan or proved that there is \
             none; raise --time-limit, or narrow the sites with --only or --max-sites",
            args.time_limit
        );
    }
    let limits = args.limits();
    let model = Model { costs: None, ..model };
    let budget = budget(args.time_limit.min(MAX_SECONDS));
    budget.set_task("no plan meets the limits, so looking for the nearest".into());
    let is_possible =
        |model: Model| Solver::new(model).minimize(&[Axis::Sites], limits, &budget).best.is_some();
    let mut others = Vec::new();
    if args.site_rules() != SiteRules::default()
        && let Ok(network) = Topology::new(table, &args.from, &SiteRules::default())
        && is_possible(Model { network: &network, ..model })
    {
        others.push("drop --require, --only and --exclude".to_owned());
    }
    if let Some(faults) =
        (1..model.faults).rev().find(|f| is_possible(Model { faults: *f, ..model }))
    {
        others.push(format!("lower --faults to {faults}"));
    }
    let raise = |(axis, value): &(Axis, f64)| {
        format!("{} from {} to {}", flag(*axis), limits[*axis], round_up(*value))
    };
    let mut choices: Vec<String> = remedies(&mut Solver::new(model), limits, &budget)
        .iter()
        .map(|remedy| {
            format!("raise {}", remedy.iter().map(raise).collect::<Vec<_>>().join(" and "))
        })
        .collect();
    choices.extend(others);

    let mut text = "no plan meets these limits".to_owned();
    if !LowerBound::new(model.network, model.faults).allows(&limits) {
        text += ", and by the lower bound no protocol could";
    }
    if choices.is_empty() {
        text += "; loosen them, lower --faults, or measure more pairs of regions";
    } else {
        text += &format!(
            ". What binds, and the nearest that can be met:\n  - {}",
            choices.join("\n  - or ")
        );
    }
    if budget.is_spent() {
        text += "\nThe search for these was cut short, so nearer ones may exist.";
    }
    anyhow!(text)
}

/// To a hundredth, and never below `value`, so that it works as a limit.
fn round_up(value: f64) -> f64 {
    let hundredths = (value * 100.0).round();
    (hundredths + f64::from(hundredths / 100.0 < value)) / 100.0
}
