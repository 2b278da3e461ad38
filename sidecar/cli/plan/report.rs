//! One plan, as JSON and as text.

use std::fmt;

use pando::plan::file::PlanFile;
use pando::plan::latency::Latency;
use pando::plan::quorums::Quorums;
use pando::plan::region::Region;
use pando::planner::cost::{Bill, Costs, Workload};
use pando::planner::network::Topology;
use pando::planner::placement::Placement;
use pando::planner::score::Axis;
use pando::planner::solver::Cut;
use serde::{Serialize, Serializer};

use super::args::Args;
use crate::cli::terminal::{counted, list, milliseconds, table};

#[derive(Serialize)]
pub struct PlanReport {
    #[serde(flatten)]
    pub summary: Summary,
    pub exact: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cut_short: Option<CutShort>,
    pub front_ends: Vec<FrontEndLatency>,
    pub lower_bound: Option<Bound>,
    pub baselines: Vec<Baseline>,
    pub plan: PlanFile,
}

#[derive(Serialize)]
pub struct Summary {
    read_ms: f64,
    write_ms: f64,
    storage_overhead: f64,
    dollars_per_month: Bill,
    #[serde(skip)]
    sites: usize,
}

#[derive(Serialize)]
pub struct FrontEndLatency {
    pub region: Region,
    #[serde(flatten)]
    pub latency: Latency,
    pub one_site_down: Option<Latency>,
}

#[derive(Serialize)]
pub struct Baseline {
    pub protocol: &'static str,
    pub exact: bool,
    pub best: Option<Summary>,
}

/// A value that no plan is below on one axis, and how far above it this plan is.
#[derive(Serialize)]
pub struct Bound {
    #[serde(serialize_with = "axis_name")]
    axis: Axis,
    value: f64,
    distance: f64,
}

#[derive(Serialize)]
pub struct CutShort {
    #[serde(flatten)]
    bound: Bound,
    #[serde(skip)]
    goal: Axis,
}

fn axis_name<S: Serializer>(axis: &Axis, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&format!("{axis:?}").to_lowercase())
}

impl Summary {
    pub fn new(placement: &Placement, costs: &Costs, network: &Topology) -> Self {
        Self {
            read_ms: placement.scores[Axis::Read],
            write_ms: placement.scores[Axis::Write],
            storage_overhead: placement.scores[Axis::Storage],
            dollars_per_month: costs.monthly(network, placement),
            sites: placement.shape.sites,
        }
    }

    fn cells(&self) -> Vec<String> {
        vec![
            milliseconds(Some(self.read_ms)),
            milliseconds(Some(self.write_ms)),
            Axis::Storage.show(self.storage_overhead),
            self.sites.to_string(),
            Axis::Cost.show(self.dollars_per_month.total),
        ]
    }
}

impl Bound {
    pub fn new(axis: Axis, value: f64, plan: &Placement) -> Self {
        let tidy = |value: f64| (value * 1e5).round() / 1e5;
        Self { axis, value: tidy(value), distance: tidy(plan.scores[axis] - value) }
    }
}

impl CutShort {
    pub fn new(cut: Cut, goal: Axis, plan: &Placement) -> Self {
        Self { bound: Bound::new(cut.axis, cut.floor, plan), goal }
    }
}

impl fmt::Display for CutShort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Bound { axis, value, distance } = self.bound;
        write!(f, "the search was cut short: ")?;
        if axis != self.goal {
            write!(f, "the {} is the optimum, but among the ties ", self.goal.name())?;
        }
        let name = axis.name();
        let distance = axis.show(distance);
        let value = axis.show(value);
        write!(
            f,
            "the {name} may be up to {distance} above the best, which is at least {value}; "
        )?;
        write!(f, "raise --time-limit to close the gap")
    }
}

impl PlanReport {
    /// `plan` is the part that was just planned, without the keyspaces around it.
    pub fn text(&self, args: &Args, plan: &PlanFile) -> String {
        let Summary { read_ms, write_ms, storage_overhead, .. } = self.summary;
        let Quorums { phase1a, phase1b, phase2 } = plan.quorums;
        let verdict = if self.exact { "The lowest" } else { "Cut short: the best found for" };
        let head = format!(
            "Read {}, write {}, storage {}\n\
             {verdict} {} with at most {}, of which {} may fail.\n\n  \
             sites        {}\n  \
             data splits  {} of {}\n  \
             quorums      Phase 1a {phase1a}, Phase 1b {phase1b}, Phase 2 {phase2}\n",
            Axis::Read.show(read_ms),
            Axis::Write.show(write_ms),
            Axis::Storage.show(storage_overhead),
            args.goal().name(),
            counted(args.max_sites() as u64, "site"),
            plan.faults,
            list(&plan.sites),
            plan.data_splits,
            plan.sites.len(),
        );
        [head, self.latencies(plan), self.comparison(), self.notes(args.workload())].join("\n")
    }

    fn latencies(&self, plan: &PlanFile) -> String {
        let rows = self.front_ends.iter().zip(&plan.front_ends).map(|(front_end, entry)| {
            let FrontEndLatency { region, latency, one_site_down: down } = front_end;
            vec![
                region.to_string(),
                entry.delegate.as_ref().map_or("-".into(), Region::to_string),
                milliseconds(Some(latency.read_ms)),
                milliseconds(Some(latency.write_ms)),
                milliseconds(down.map(|down| down.read_ms)),
                milliseconds(down.map(|down| down.write_ms)),
            ]
        });
        table(
            2,
            &[
                "front-end",
                "delegate",
                "read ms",
                "write ms",
                "read, one site down",
                "write, one site down",
            ],
            rows,
        )
    }

    fn comparison(&self) -> String {
        let pando = [vec!["Pando".to_owned()], self.summary.cells()].concat();
        let baselines = self.baselines.iter().map(|Baseline { protocol, exact, best }| {
            let name = format!("{protocol}{}", if *exact { "" } else { " (cut short)" });
            [vec![name], best.as_ref().map_or(vec!["no plan".into()], Summary::cells)].concat()
        });
        let heading = ["same limits", "read ms", "write ms", "storage", "sites", "a month"];
        table(1, &heading, std::iter::once(pando).chain(baselines))
    }

    fn notes(&self, workload: Workload) -> String {
        let bound = self.lower_bound.as_ref().map(|Bound { axis, value, distance }| {
            format!(
                "Lower bound on {}: {}; this plan is {} above it.\n\
                 The bound errs low: it allows any number of sites, and relaying.\n",
                axis.name(),
                axis.show(*value),
                axis.show(*distance)
            )
        });
        let Bill { storage, transfer, .. } = self.summary.dollars_per_month;
        let Workload { data_gb, object_bytes, reads_per_second, writes_per_second } = workload;
        format!(
            "{}Cost: ${storage:.2} to store {data_gb} GB, and ${transfer:.2} to carry \
             {reads_per_second} reads/s and {writes_per_second} writes/s of {object_bytes} bytes.",
            bound.unwrap_or_default()
        )
    }
}
