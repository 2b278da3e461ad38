//! How long calls took in each region, and what a plain read and a plain write take there.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Bench;
use super::deployment::Deployment;
use super::sheet::Bound::AtMost;
use super::sheet::Sheet;
use super::statistic::{READ_MEDIAN, WRITE_MEDIAN, check_worst_region};
use super::wan::{LIGHT_LOAD, loaded};
use crate::load::Address;

pub const MEDIAN: f64 = 0.5;
pub const P99: f64 = 0.99;

/// Each region's median for an uncontended `GET` and `SET`.
pub struct Baseline {
    pub read_ms: Vec<f64>,
    pub write_ms: Vec<f64>,
}

/// Starts the deployment of `pando dev` and measures its baseline.
pub fn deploy(bench: &Bench, sheet: &mut Sheet) -> Result<(Deployment, Baseline)> {
    let pando = loaded(bench, &LIGHT_LOAD)?;
    let calm = sheet.measure("uncontended", &pando.addresses, &LIGHT_LOAD, bench.timing())?;
    Ok((pando, Baseline { read_ms: READ_MEDIAN.of(&calm)?, write_ms: WRITE_MEDIAN.of(&calm)? }))
}

/// Of one kind of call. The clients on a thread share it.
pub struct Samples {
    label: String,
    regions: Vec<String>,
    times: RefCell<Vec<Vec<Duration>>>,
    errors: RefCell<Vec<String>>,
}

impl Samples {
    pub fn new(label: impl ToString, addresses: &[Address]) -> Self {
        Self {
            label: label.to_string(),
            regions: addresses.iter().map(|address| address.name.clone()).collect(),
            times: vec![Vec::new(); addresses.len()].into(),
            errors: RefCell::default(),
        }
    }

    /// A call that fails is timed too, or the slowest would go missing.
    pub async fn time<T>(&self, region: usize, call: impl Future<Output = Result<T>>) {
        let began = Instant::now();
        let result = call.await;
        self.add(region, began.elapsed());
        self.errors.borrow_mut().extend(result.err().map(|error| format!("{error:#}")));
    }

    pub fn add(&self, region: usize, time: Duration) {
        self.times.borrow_mut()[region].push(time);
    }

    /// For each region. One without samples gets NaN, which meets no target.
    pub fn quantile_ms(&self, quantile: f64) -> Vec<f64> {
        let of_region = |times: &mut Vec<Duration>| {
            times.sort();
            let time = times.get((times.len() as f64 * quantile) as usize);
            time.map_or(f64::NAN, |time| time.as_secs_f64() * 1e3)
        };
        self.times.borrow_mut().iter_mut().map(of_region).collect()
    }

    /// Holds the worst region's quantile against a multiple of that region's reference.
    pub fn check(
        &self,
        sheet: &mut Sheet,
        quantile: f64,
        (factor, against): (f64, &str),
        references_ms: &[f64],
    ) -> Result<()> {
        sheet.count_errors(&self.label, &self.errors.take());
        let name = format!("{}: p{:.0}", self.label, quantile * 100.0);
        let times = self.quantile_ms(quantile).into_iter().zip(references_ms.iter().copied());
        check_worst_region(sheet, &name, (AtMost(factor), against), self.regions.iter().zip(times))
    }

    /// Reports the medians as multiples of the references, without a target.
    pub fn note(&self, sheet: &mut Sheet, against: &str, references_ms: &[f64]) {
        sheet.count_errors(&self.label, &self.errors.take());
        let medians = self.regions.iter().zip(self.quantile_ms(MEDIAN)).zip(references_ms);
        let ratios: Vec<_> = medians
            .map(|((region, ms), reference)| format!("{:.2}x in {region}", ms / reference))
            .collect();
        sheet.note(format!(
            "{}: the median, against {against}, is {}",
            self.label,
            ratios.join(", ")
        ));
    }
}
