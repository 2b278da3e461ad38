//! A search's time limit, and its notes on how far it has come.

use std::time::Duration;

use pando::planner::budget::Budget;

use crate::cli::terminal;

pub fn budget(seconds: f64) -> Budget {
    Budget::new(Duration::from_secs_f64(seconds), |elapsed, status| {
        terminal::note(format_args!("{:>4} s  {status}", elapsed.as_secs()));
    })
}
