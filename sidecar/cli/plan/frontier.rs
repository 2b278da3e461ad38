//! `pando plan --frontier`.

use std::collections::BTreeMap;

use anyhow::Result;
use pando::plan::file::PlanFile;
use pando::planner::frontier::{Frontier, FrontierRow};
use pando::planner::model::Model;
use pando::planner::network::Topology;
use pando::planner::protocol::ConsensusProtocol;
use pando::planner::score::Axis;
use pando::planner::solver::Solver;
use pando::rtt::RttTable;
use serde::Serialize;

use super::args::Args;
use super::chart::{self, Panel};
use super::progress::budget;
use super::{destination, impossible};
use crate::cli::terminal::{counted, list, milliseconds, note, print, table, warn};

const BOUND: &str = "lower bound";

#[derive(Serialize)]
struct FrontierReport {
    exact: bool,
    frontier: Vec<Point>,
}

#[derive(Serialize)]
struct Point {
    read_ms: f64,
    write_ms: f64,
    storage_overhead: f64,
    lower_bound_write_ms: Option<f64>,
    baseline_write_ms: BTreeMap<&'static str, Option<f64>>,
    plan: PlanFile,
}

pub fn run(args: &Args, rtt: &RttTable, network: &Topology) -> Result<()> {
    args.svg.iter().try_for_each(|path| destination::check(args, path))?;
    let model =
        Model { network, protocol: ConsensusProtocol::Pando, faults: args.faults(), costs: None };
    let limits = args.limits();
    let table_budget = budget(args.time_limit);
    let mut solver = Solver::new(model);
    let outcome = solver.minimize(&[Axis::Sites], limits, &table_budget);
    if outcome.best.is_none() {
        return Err(impossible::explain(args, rtt, model, &outcome));
    }
    let mut frontier = Frontier::new(solver, limits);
    let rows = frontier.rows(&table_budget);
    let mut exact = !table_budget.is_spent();

    if let Some(path) = &args.svg {
        let budget = budget(args.time_limit);
        let panel = |(axis, other): (Axis, Axis)| {
            let held = limits[other];
            let caption = match held.is_finite() {
                true => format!("With {} at most {}", other.name(), other.show(held)),
                false => format!("With any {}", other.name()),
            };
            Panel { axis, caption, curves: frontier.curves(axis, &budget) }
        };
        let panels = [(Axis::Storage, Axis::Write), (Axis::Write, Axis::Storage)].map(panel);
        exact &= !budget.is_spent();
        let title = format!("Front-ends in {}", list(&network.regions[..network.front_ends]));
        let footnote = format!(
            "Worst front-end, at most {}, of which {} may fail. The bound errs low: it \
             allows any number of sites, and relaying.{}",
            counted(args.max_sites() as u64, "site"),
            args.faults(),
            if exact { "" } else { " Search cut short." }
        );
        destination::write(path, &chart::draw(&title, &panels, &footnote))?;
        note(format_args!("wrote {}", path.display()));
    }
    if !exact {
        warn(
            "the search was cut short, so some points are missing or not the best; raise --time-limit, or narrow the sites with --only or --max-sites",
        );
    }
    let report = FrontierReport {
        exact,
        frontier: rows.iter().map(|row| Point::new(&model, row)).collect(),
    };
    print(args.json, &report, || report.text())
}

impl Point {
    fn new(model: &Model, row: &FrontierRow) -> Self {
        let names = ConsensusProtocol::BASELINES.map(ConsensusProtocol::name).into_iter();
        Self {
            read_ms: row.placement.scores[Axis::Read],
            write_ms: row.placement.scores[Axis::Write],
            storage_overhead: row.placement.scores[Axis::Storage],
            lower_bound_write_ms: row.bound_write_ms,
            baseline_write_ms: names.zip(row.baseline_write_ms.iter().copied()).collect(),
            plan: model.plan_file(&row.placement),
        }
    }
}

impl FrontierReport {
    fn text(&self) -> String {
        let names = ConsensusProtocol::BASELINES.map(ConsensusProtocol::name);
        let rows = self.frontier.iter().map(|point| {
            let splits = format!("{} of {}", point.plan.data_splits, point.plan.sites.len());
            let own = [Some(point.read_ms), Some(point.write_ms), point.lower_bound_write_ms];
            let times = own.into_iter().chain(names.map(|name| point.baseline_write_ms[name]));
            let labels = [Axis::Storage.show(point.storage_overhead), splits];
            labels.into_iter().chain(times.map(milliseconds)).collect()
        });
        let heading = [&["storage", "splits", "read ms", "write ms", BOUND], &names[..]].concat();
        format!(
            "{}\nEach row is a Pando plan{}. The last four columns give the\n\
             write latency that others need at its read latency and storage; - means no plan.\n\
             The bound errs low: it allows any number of sites, and relaying.",
            table(2, &heading, rows),
            if self.exact { " that no other beats" } else { " from a search that was cut short" },
        )
    }
}
