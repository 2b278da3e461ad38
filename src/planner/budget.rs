//! The time that a search may take, and its reports along the way.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

const REPORT_EVERY: Duration = Duration::from_secs(2);

pub struct Budget {
    started: Instant,
    limit: Duration,
    report: fn(Duration, &str),
    next_report: Cell<Duration>,
    task: RefCell<String>,
    status: RefCell<String>,
}

impl Budget {
    /// `report` gets the time so far and what is being done, every few seconds.
    pub fn new(limit: Duration, report: fn(Duration, &str)) -> Self {
        Self {
            started: Instant::now(),
            limit,
            report,
            next_report: Cell::new(REPORT_EVERY),
            task: RefCell::default(),
            status: RefCell::default(),
        }
    }

    pub fn unlimited() -> Self {
        Self::new(Duration::MAX, |_, _| {})
    }

    /// Names the larger job that the next searches belong to.
    pub fn set_task(&self, task: String) {
        self.task.replace(task + ": ");
    }

    pub(super) fn set_status(&self, status: String) {
        self.status.replace(status);
    }

    pub fn is_spent(&self) -> bool {
        let elapsed = self.started.elapsed();
        if elapsed >= self.next_report.get() {
            self.next_report.set(elapsed + REPORT_EVERY);
            (self.report)(elapsed, &format!("{}{}", self.task.borrow(), self.status.borrow()));
        }
        elapsed >= self.limit
    }
}
