//! When each operation is due.

use std::ops::Range;
use std::time::{Duration, Instant};

pub struct Schedule {
    span: Range<Instant>,
    rate: Option<f64>,
    /// The next operation's time, in intervals from the start.
    next: f64,
}

impl Schedule {
    /// `phase` is the share of an interval that passes before the first operation.
    pub fn new(span: Range<Instant>, rate: Option<f64>, phase: f64) -> Self {
        Self { span, rate, next: phase }
    }

    /// The time from which the next operation's latency counts. In an open loop that is fixed in
    /// advance, so a stall is charged to every operation that it holds up.
    pub fn claim(&mut self, now: Instant) -> Option<Instant> {
        let due = match self.rate {
            Some(rate) => self.span.start + Duration::from_secs_f64(self.next / rate),
            None => now,
        };
        self.next += 1.0;
        (due < self.span.end).then_some(due)
    }
}

#[cfg(test)]
mod tests {
    use super::super::client::Answer;
    use super::super::tally::{Summary, Tally};
    use super::*;

    /// Ten virtual seconds of one client, on a store that takes 1 ms and stalls once for 2 s.
    fn with_a_stall(rate: Option<f64>) -> Summary {
        let mut now = Instant::now();
        let span = now..now + Duration::from_secs(10);
        let (mut schedule, mut tally) = (Schedule::new(span.clone(), rate, 0.0), Tally::new(span));
        while let Some(due) = schedule.claim(now) {
            let service_ms = if tally.answered_ever == 100 { 2000 } else { 1 };
            now = now.max(due) + Duration::from_millis(service_ms);
            tally.record(true, due..now, &Ok(Answer::Done));
        }
        tally.summary("")
    }

    #[test]
    fn an_open_loop_charges_a_stall_to_all_that_were_due_in_it() {
        let summary = with_a_stall(Some(100.0));
        let latency = summary.read.unwrap();
        assert_eq!(latency.count, 1000);
        // The backlog shrinks by 9 ms an operation: the 11th worst waited 1,910 ms, the 101st 1,100.
        assert!((latency.p99_ms - 1910.0).abs() < 12.0, "{}", latency.p99_ms);
        assert!((latency.p90_ms - 1100.0).abs() < 12.0, "{}", latency.p90_ms);
        assert!(latency.p50_ms < 1.01);
    }

    #[test]
    fn a_closed_loop_sees_a_stall_once() {
        let latency = with_a_stall(None).read.unwrap();
        assert_eq!(latency.count, 8001);
        assert!(latency.p999_ms < 1.01 && latency.max_ms >= 2000.0);
    }
}
