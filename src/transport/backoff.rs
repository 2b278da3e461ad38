//! Pauses that double up to a limit. Each is cut by up to half at random, so that nodes which lost a
//! site together do not all come back to it together.

use std::time::Duration;

pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { next: first, longest }
    }

    pub fn next_pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(rand::random_range(0.5..=1.0));
        self.next = self.longest.min(2 * self.next);
        pause
    }
}
