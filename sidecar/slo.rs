//! The metrics that hold commands against the latency objective.

use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, counter, gauge, histogram};
use pando::plan::region::Region;
use pando::protocol::command::failure::Failure;
use pando::usage::Slo;

pub struct CommandMetrics {
    pub clients: Gauge,
    /// For reads, then writes.
    classes: [Class; 2],
    /// For TRYAGAIN, then UNKNOWN.
    failures: [Counter; 2],
}

struct Class {
    deadline: Duration,
    durations: Histogram,
    total: Counter,
    good: Counter,
}

impl CommandMetrics {
    pub fn new(region: &Region, slo: Slo) -> Self {
        let labels = |name, value: &str| [("region", region.to_string()), (name, value.to_owned())];
        let class = |(name, deadline): (&str, Duration)| {
            let labels = labels("class", name);
            gauge!("pando_slo_deadline_seconds", &labels).set(deadline);
            gauge!("pando_slo_target_ratio", &labels).set(slo.target);
            Class {
                deadline,
                durations: histogram!("pando_command_duration_seconds", &labels),
                total: counter!("pando_slo_commands_total", &labels),
                good: counter!("pando_slo_good_commands_total", &labels),
            }
        };
        Self {
            clients: gauge!("pando_clients", "region" => region.to_string()),
            classes: [("read", slo.deadlines[0]), ("write", slo.deadlines[1])].map(class),
            failures: ["tryagain", "unknown"]
                .map(|error| counter!("pando_command_failures_total", &labels("error", error))),
        }
    }

    /// Returns whether the command met the objective.
    pub fn record(&self, is_write: bool, duration: Duration, failure: Option<Failure>) -> bool {
        let class = &self.classes[usize::from(is_write)];
        // A transaction that is too large is the client's doing.
        let failure = failure.filter(|failure| *failure != Failure::TooLarge);
        let is_good = failure.is_none() && duration <= class.deadline;
        class.durations.record(duration);
        class.total.increment(1);
        class.good.increment(is_good.into());
        if let Some(failure) = failure {
            self.failures[usize::from(failure.may_be_applied())].increment(1);
        }
        is_good
    }
}
