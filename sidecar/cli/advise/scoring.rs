//! What a plan would give on the measured network, under the measured requests.

use std::collections::BTreeMap;

use pando::plan::latency::{Latency, predict};
use pando::plan::region::Region;
use pando::plan::{Layout, Plan};
use pando::planner::cost::SECONDS_PER_MONTH;
use pando::planner::prices::Prices;
use serde::Serialize;

use super::measured::{Measured, Rate};
use crate::cli::key_sample::{KeySample, Size};

/// A gain is small unless it saves this share and this much of the mean latency,
const LEAST_GAIN: f64 = 0.1;
const LEAST_GAIN_MS: f64 = 2.0;
/// or brings this share of all commands within their deadlines.
const LEAST_ATTAINMENT_GAIN: f64 = 0.01;
/// What a region without requests counts for, so that no plan abandons it.
const IDLE_RATE: f64 = 0.01;
/// What a command counts for if it has no quorum.
const UNREACHABLE_MS: f64 = 10_000.0;

pub struct PlanScorer<'a> {
    pub measured: &'a Measured,
    /// By layout.
    sizes: BTreeMap<usize, Size>,
}

/// Over all commands, as of one moment.
#[derive(Clone, Copy, Serialize)]
pub struct Score {
    pub mean_ms: f64,
    pub attainment: f64,
}

/// For one class of commands from one region, over the seconds of the measurement.
#[derive(Serialize)]
pub struct Expectation {
    /// At the SLO's percentile.
    pub ms: Option<f64>,
    pub attainment: f64,
}

fn of_class(latency: Option<Latency>) -> [f64; 2] {
    latency.map_or([UNREACHABLE_MS; 2], |it| [it.read_ms, it.write_ms])
}

impl Score {
    pub fn clearly_beats(self, other: Self) -> bool {
        let saved_ms = other.mean_ms - self.mean_ms;
        let attained = self.attainment - other.attainment;
        attained >= LEAST_ATTAINMENT_GAIN
            || attained >= 0.0 && saved_ms >= LEAST_GAIN_MS.max(LEAST_GAIN * other.mean_ms)
    }
}

impl<'a> PlanScorer<'a> {
    pub fn new(measured: &'a Measured, plan: &Plan, sample: &KeySample) -> Self {
        Self { measured, sizes: sample.by(|key| Some(plan.layout_index(key.name()))) }
    }

    pub fn rates(&self, region: &Region, layout: &Layout) -> [Rate; 2] {
        self.measured
            .rates
            .get(&(region.clone(), layout.prefix.clone()))
            .copied()
            .unwrap_or_default()
    }

    pub fn deadlines_ms(&self, region: &Region) -> [f64; 2] {
        let slo = self.measured.slos.get(region).copied().unwrap_or_default();
        slo.deadlines.map(|deadline| deadline.as_secs_f64() * 1000.0)
    }

    pub fn latency(&self, plan: &Plan, layout: &Layout, region: &Region, age: usize) -> [f64; 2] {
        of_class(predict(plan, layout, region, |a, b| self.measured.smoothed_ms(a, b, age)))
    }

    /// For some of the plan's layouts, on the network as it was `age` seconds ago.
    pub fn score(&self, plan: &Plan, layouts: &[Layout], age: usize) -> Score {
        let mut total = 0.0;
        let mut total_ms = 0.0;
        let mut missed = 0.0;
        for layout in layouts {
            for region in plan.front_ends() {
                let classes = self.rates(region, layout).into_iter().zip(self.deadlines_ms(region));
                for ((rate, deadline), ms) in classes.zip(self.latency(plan, layout, region, age)) {
                    let rate = rate.total.max(IDLE_RATE);
                    total += rate;
                    total_ms += rate * ms;
                    missed += if ms > deadline { rate } else { 0.0 };
                }
            }
        }
        Score { mean_ms: total_ms / total, attainment: 1.0 - missed / total }
    }

    /// False too if the links were not being measured `age` seconds ago.
    pub fn is_worth_it(&self, now: &Plan, next: &Plan, age: usize) -> bool {
        let [before, after] = [now, next].map(|plan| self.score(plan, plan.layouts(), age));
        age < self.measured.depth().max(1) && after.clearly_beats(before)
    }

    /// For reads, then writes.
    pub fn expect(&self, plan: &Plan, layout: &Layout, region: &Region) -> [Expectation; 2] {
        let ages = 0..self.measured.seconds.min(self.measured.depth()).max(1);
        let at = |age| {
            of_class(predict(plan, layout, region, |a, b| {
                self.measured.one_way_ms(a, b, age..age + 1)
            }))
        };
        let seconds: Vec<[f64; 2]> = ages.map(at).collect();
        let target = self.measured.slos.get(region).copied().unwrap_or_default().target;
        [0, 1].map(|class| {
            let mut times: Vec<f64> = seconds.iter().map(|it| it[class]).collect();
            times.sort_by(f64::total_cmp);
            let rank = ((times.len() as f64 * target).ceil() as usize).clamp(1, times.len());
            let within = times.partition_point(|ms| *ms <= self.deadlines_ms(region)[class]);
            Expectation {
                ms: Some(times[rank - 1]).filter(|ms| *ms < UNREACHABLE_MS),
                attainment: within as f64 / times.len() as f64,
            }
        })
    }

    /// For storage, and for the values that cross between regions, at the planner's default prices.
    pub fn dollars_per_month(&self, plan: &Plan) -> f64 {
        let regions = plan.regions();
        let prices = Prices::new(Prices::DEFAULT_STORAGE_PER_GB_MONTH);
        let per_gb = prices.transfer_matrix(&regions);
        let at = |region: &Region| {
            regions.iter().position(|it| it == region).expect("it is in the plan")
        };
        let mut dollars = 0.0;
        for (index, size) in &self.sizes {
            let layout = &plan.layouts()[*index];
            let mut sites: Vec<&Region> = layout.sites.iter().map(|it| plan.region(*it)).collect();
            let k = layout.data_splits as f64;
            let gb = size.bytes as f64 / 1e9;
            dollars += gb * sites.len() as f64 / k * prices.storage_per_gb_month;
            for region in plan.front_ends() {
                let distance = |site: &Region| {
                    if site == region {
                        0.0
                    } else {
                        self.measured.smoothed_ms(region, site, 0).unwrap_or(UNREACHABLE_MS)
                    }
                };
                sites.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
                let delegate = at(layout.delegate(region).map_or(region, |it| plan.region(it)));
                let read: f64 = sites[..layout.data_splits]
                    .iter()
                    .map(|it| per_gb[at(it)][at(region)] / k)
                    .sum();
                let splits: f64 = sites.iter().map(|it| per_gb[delegate][at(it)] / k).sum();
                let [reads, writes] = self.rates(region, layout).map(|rate| rate.total);
                let per_second = reads * read + writes * (per_gb[at(region)][delegate] + splits);
                dollars += per_second * SECONDS_PER_MONTH * gb / size.keys.max(1) as f64;
            }
        }
        dollars
    }
}
