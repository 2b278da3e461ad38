//! One percentile of reads or of writes, held against a reference in each region.

use anyhow::{Context, Result};

use super::sheet::{Bound, Sheet};
use crate::chart::Bar;
use crate::load::{Outcome, Percentiles};

#[derive(Clone, Copy)]
pub struct Statistic {
    pub name: &'static str,
    pub is_read: bool,
    pub pick: fn(Percentiles) -> f64,
}

pub const READ_MEDIAN: Statistic =
    Statistic { name: "read median", is_read: true, pick: |it| it.p50_ms };
pub const WRITE_MEDIAN: Statistic =
    Statistic { name: "write median", is_read: false, ..READ_MEDIAN };
pub const READ_P99: Statistic = Statistic { name: "read p99", is_read: true, pick: |it| it.p99_ms };
pub const WRITE_P99: Statistic = Statistic { name: "write p99", is_read: false, ..READ_P99 };

impl Statistic {
    /// For each region.
    pub fn of(&self, outcome: &Outcome) -> Result<Vec<f64>> {
        let times = outcome.addresses.iter().map(|summary| {
            let latency = if self.is_read { summary.read } else { summary.write };
            latency.map(self.pick).with_context(|| {
                format!("{} has no samples for the {}; raise --seconds", summary.name, self.name)
            })
        });
        times.collect()
    }

    pub fn caption(&self) -> String {
        format!("{} (ms)", self.name)
    }
}

pub fn check_worst(
    sheet: &mut Sheet,
    outcome: &Outcome,
    statistic: Statistic,
    target: (Bound, &str),
    references_ms: impl IntoIterator<Item = f64>,
) -> Result<()> {
    let times = statistic.of(outcome)?.into_iter().zip(references_ms);
    let regions = outcome.addresses.iter().map(|it| &it.name).zip(times);
    check_worst_region(sheet, statistic.name, target, regions)
}

/// Plots every region's time beside its reference, and checks the one with the worst ratio.
pub fn check_worst_region<'a>(
    sheet: &mut Sheet,
    name: &str,
    target: (Bound, &str),
    regions: impl Iterator<Item = (&'a String, (f64, f64))>,
) -> Result<()> {
    let (regions, caption): (Vec<_>, _) = (regions.collect(), format!("{name} (ms)"));
    for (region, (measured, reference)) in &regions {
        sheet.plot(&caption, Bar::new(region, "measured", *measured));
        sheet.plot(&caption, Bar::new(region, target.1.trim_matches(['(', ')']), *reference));
    }
    let worst = regions.iter().max_by(|(_, a), (_, b)| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
    let (region, times) = worst.context("there are no regions")?;
    sheet.check(format!("{name}, {region}"), target, *times, "ms");
    Ok(())
}
