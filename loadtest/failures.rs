//! Counts the calls of `verify` that got no answer.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Default, Serialize)]
pub struct Failures {
    pub tryagain: u64,
    pub unknown: u64,
    /// The connection broke or fell silent before the reply.
    pub broken: u64,
}

impl fmt::Display for Failures {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { tryagain, unknown, broken } = self;
        write!(formatter, "{tryagain} TRYAGAIN, {unknown} UNKNOWN, {broken} on broken connections")
    }
}
