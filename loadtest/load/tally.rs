//! Counts operations and their latencies.

use std::ops::Range;
use std::time::Instant;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::client::Answer;

pub struct Tally {
    window: Range<Instant>,
    reads_us: Histogram<u64>,
    writes_us: Histogram<u64>,
    answered: u64,
    /// With those outside the window.
    pub answered_ever: u64,
    conflicts: u64,
    pub errors: u64,
    first_error: Option<String>,
}

#[derive(Clone, Serialize)]
pub struct Summary {
    pub name: String,
    /// Those that were answered without an error in the measured time.
    pub operations: u64,
    pub per_second: f64,
    /// Compare-and-sets that found another value. They count as answered.
    pub conflicts: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    pub read: Option<Percentiles>,
    pub write: Option<Percentiles>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Percentiles {
    pub count: u64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
}

impl Tally {
    pub fn new(window: Range<Instant>) -> Self {
        let histogram = || Histogram::new(3).expect("three digits are allowed");
        Self {
            window,
            reads_us: histogram(),
            writes_us: histogram(),
            answered: 0,
            answered_ever: 0,
            conflicts: 0,
            errors: 0,
            first_error: None,
        }
    }

    /// Throughput counts what ends in the window. Latency counts what was due in it, however late
    /// it ends and even if it fails, or the slowest operations would go missing.
    pub fn record(&mut self, is_read: bool, span: Range<Instant>, result: &Result<Answer>) {
        self.answered_ever += u64::from(result.is_ok());
        self.answered += u64::from(result.is_ok() && self.window.contains(&span.end));
        // Even from the warm-up, or a store that hung in it would leave no trace.
        if let Err(error) = result
            && span.end >= self.window.start
        {
            self.errors += 1;
            self.first_error.get_or_insert_with(|| format!("{error:#}"));
        }
        if self.window.contains(&span.start) {
            let histogram = if is_read { &mut self.reads_us } else { &mut self.writes_us };
            let latency_us = (span.end - span.start).as_micros() as u64;
            histogram.record(latency_us).expect("it grows as needed");
            self.conflicts += u64::from(matches!(result, Ok(Answer::Conflict)));
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.reads_us += &other.reads_us;
        self.writes_us += &other.writes_us;
        self.answered += other.answered;
        self.answered_ever += other.answered_ever;
        self.conflicts += other.conflicts;
        self.errors += other.errors;
        self.first_error = self.first_error.take().or_else(|| other.first_error.clone());
    }

    pub fn summary(&self, name: &str) -> Summary {
        Summary {
            name: name.into(),
            operations: self.answered,
            per_second: self.answered as f64 / (self.window.end - self.window.start).as_secs_f64(),
            conflicts: self.conflicts,
            errors: self.errors,
            first_error: self.first_error.clone(),
            read: Percentiles::of(&self.reads_us),
            write: Percentiles::of(&self.writes_us),
        }
    }
}

impl Summary {
    /// The classes of operation that were sent.
    pub fn latencies(&self) -> impl Iterator<Item = (&'static str, Percentiles)> + use<> {
        let classes = [("read", self.read), ("write", self.write)];
        classes.into_iter().filter_map(|(class, latency)| Some((class, latency?)))
    }
}

impl Percentiles {
    pub const NAMES: [&str; 5] = ["p50", "p90", "p99", "p99.9", "max"];

    fn of(histogram_us: &Histogram<u64>) -> Option<Self> {
        let [p50_ms, p90_ms, p99_ms, p999_ms, max_ms] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| histogram_us.value_at_quantile(quantile) as f64 / 1000.0);
        let count = histogram_us.len();
        (count > 0).then_some(Self { count, p50_ms, p90_ms, p99_ms, p999_ms, max_ms })
    }

    pub fn values_ms(&self) -> [f64; 5] {
        [self.p50_ms, self.p90_ms, self.p99_ms, self.p999_ms, self.max_ms]
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn failures_count_as_errors_and_latency_but_not_as_throughput() {
        let began = Instant::now();
        let at = |seconds| began + Duration::from_secs(seconds);
        let (mut tally, failure) = (Tally::new(at(2)..at(4)), Err(anyhow::anyhow!("no")));
        tally.record(false, at(0)..at(1), &failure);
        tally.record(false, at(1)..at(9), &failure);
        tally.record(false, at(2)..at(7), &failure);
        tally.record(false, at(2)..at(3), &Ok(Answer::Conflict));
        let summary = tally.summary("");
        assert_eq!((summary.errors, summary.conflicts, summary.per_second), (2, 1, 0.5));
        let latency = summary.write.unwrap();
        assert_eq!((latency.count, (latency.max_ms / 1000.0).round()), (2, 5.0));
    }
}
