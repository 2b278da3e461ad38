//! Spreads a site's background work evenly over time.

use std::time::Duration;

use crate::protocol::env::Env;

#[derive(Default)]
pub struct Pace {
    free_at: Duration,
}

impl Pace {
    /// Lets work that was not started in time catch up by this much.
    const BURST: Duration = Duration::from_millis(100);

    pub fn allows(&self, env: &Env) -> bool {
        self.free_at <= env.now.monotonic
    }

    pub fn spend(&mut self, amount: usize, per_second: u64, env: &Env) {
        let earliest = env.now.monotonic.saturating_sub(Self::BURST);
        let cost = Duration::from_nanos((amount as u64).saturating_mul(1_000_000_000) / per_second);
        self.free_at = self.free_at.max(earliest) + cost;
    }
}
