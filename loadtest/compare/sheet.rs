//! What one row has measured, and whether that meets its targets.

use anyhow::Result;
use serde::Serialize;

use crate::chart::{Bar, Panel};
use crate::load::{Address, Load, Outcome, Timing, drive};

#[derive(Serialize)]
pub struct Sheet {
    pub name: String,
    pub title: String,
    pub checks: Vec<Check>,
    /// Operations that failed. With any, the row misses all its targets.
    pub errors: u64,
    pub notes: Vec<String>,
    /// Why the row stopped short.
    pub failure: Option<String>,
    runs: Vec<Run>,
    #[serde(skip)]
    pub panels: Vec<Panel>,
}

#[derive(Serialize)]
struct Run {
    label: String,
    /// That of the first address. The others differ at most in their keys.
    load: Load,
    #[serde(flatten)]
    outcome: Outcome,
}

/// A target for the ratio of two figures of one run.
#[derive(Serialize)]
pub struct Check {
    pub what: String,
    pub bound: Bound,
    /// What the figure is divided by, in words.
    pub against: String,
    pub measured: f64,
    pub reference: f64,
    pub unit: &'static str,
    pub ratio: f64,
    pub met: bool,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

impl Sheet {
    pub fn new(name: &str, title: String) -> Self {
        let (checks, notes, runs, panels) = Default::default();
        Self { name: name.into(), title, checks, errors: 0, notes, failure: None, runs, panels }
    }

    /// Sends the same load to each address.
    pub fn measure(
        &mut self,
        label: &str,
        addresses: &[Address],
        load: &Load,
        timing: Timing,
    ) -> Result<Outcome> {
        let loads: Vec<_> = addresses.iter().map(|it| (it.clone(), load.clone())).collect();
        self.measure_each(label, &loads, timing)
    }

    pub fn measure_each(
        &mut self,
        label: &str,
        loads: &[(Address, Load)],
        timing: Timing,
    ) -> Result<Outcome> {
        let outcome = drive(loads, timing)?;
        let total = &outcome.total;
        let times = total.latencies().map(|(class, latency)| {
            format!(", {class} p50 {:.1} p99 {:.1} ms", latency.p50_ms, latency.p99_ms)
        });
        eprintln!("  {label}: {:.0}/s{}", total.per_second, times.collect::<String>());
        if let Some(error) = &total.first_error {
            self.errors += total.errors;
            self.note(format!("{label}: {} errors, the first: {error}", total.errors));
        }
        self.runs.push(Run {
            label: label.into(),
            load: loads[0].1.clone(),
            outcome: outcome.clone(),
        });
        Ok(outcome)
    }

    pub fn check(
        &mut self,
        what: impl ToString,
        (bound, against): (Bound, &str),
        (measured, reference): (f64, f64),
        unit: &'static str,
    ) {
        let ratio = measured / reference;
        let met = ratio.is_finite()
            && match bound {
                Bound::AtMost(limit) => ratio <= limit,
                Bound::AtLeast(limit) => ratio >= limit,
            };
        let (what, against) = (what.to_string(), against.into());
        self.checks.push(Check { what, bound, against, measured, reference, unit, ratio, met });
    }

    pub fn count_errors(&mut self, label: &str, errors: &[String]) {
        if let Some(first) = errors.first() {
            self.errors += errors.len() as u64;
            self.note(format!("{label}: {} errors, the first: {first}", errors.len()));
        }
    }

    pub fn note(&mut self, note: String) {
        eprintln!("  {note}");
        self.notes.push(note);
    }

    /// Adds a bar to the panel with this caption.
    pub fn plot(&mut self, caption: &str, bar: Bar) {
        match self.panels.iter_mut().find(|panel| panel.caption == caption) {
            Some(panel) => panel.bars.push(bar),
            None => self.panels.push(Panel { caption: caption.into(), bars: vec![bar] }),
        }
    }

    pub fn close(&mut self, result: Result<()>) {
        self.checks.iter_mut().for_each(|check| check.met &= self.errors == 0);
        self.failure = result.err().map(|error| format!("{error:#}"));
        self.failure.iter().for_each(|failure| eprintln!("  failed: {failure}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(errors: u64) -> Vec<bool> {
        let mut sheet = Sheet { errors, ..Sheet::new("", String::new()) };
        for figures in [(4.0, 2.0), (5.0, 2.0), (3.0, 2.0), (1.0, 0.0)] {
            sheet.check("", (Bound::AtMost(2.0), ""), figures, "");
            sheet.check("", (Bound::AtLeast(2.0), ""), figures, "");
        }
        sheet.close(Ok(()));
        sheet.checks.iter().map(|check| check.met).collect()
    }

    #[test]
    fn a_target_is_met_only_within_its_bound_and_without_errors() {
        assert_eq!(verdicts(0), [true, true, false, true, true, false, false, false]);
        assert_eq!(verdicts(1), [false; 8]);
    }
}
