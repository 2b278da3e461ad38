//! When the clients of `verify` stop. Once the faults have healed, each must still complete a
//! write: a store that refuses everything would otherwise pass every check.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// From the end of the faults. It covers reconnecting, and recovering what the faults left behind.
pub const TIME_TO_RECOVER: Duration = Duration::from_secs(30);

/// Shared by all clients.
#[derive(Default)]
pub struct Finish {
    healed: OnceLock<Instant>,
    is_abandoned: AtomicBool,
}

/// One client's way to the finish.
pub struct Progress<'a> {
    finish: &'a Finish,
    pub has_recovered: bool,
}

impl Finish {
    pub fn faults_have_healed(&self) {
        self.healed.get_or_init(Instant::now);
    }

    pub fn abandon(&self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
    }

    fn has_passed(&self) -> bool {
        self.healed.get().is_some_and(|healed| healed.elapsed() > TIME_TO_RECOVER)
    }
}

impl<'a> Progress<'a> {
    pub fn towards(finish: &'a Finish) -> Self {
        Self { finish, has_recovered: false }
    }

    pub fn is_over(&self) -> bool {
        self.has_recovered
            || self.finish.has_passed()
            || self.finish.is_abandoned.load(Ordering::Relaxed)
            || crate::check_interrupt().is_err()
    }

    /// Reports a write that has just been acknowledged.
    pub fn wrote(&mut self, began: Instant) {
        let began_after_healing = self.finish.healed.get().is_some_and(|healed| began >= *healed);
        self.has_recovered |= began_after_healing && !self.finish.has_passed();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_between_the_healing_and_the_bound_counts() {
        let second = Duration::from_secs(1);
        let counts = |healed_ago: Duration, began_ago: Duration| {
            let now = Instant::now();
            let finish = Finish { healed: (now - healed_ago).into(), ..Finish::default() };
            let mut progress = Progress::towards(&finish);
            progress.wrote(now - began_ago);
            progress.has_recovered
        };
        assert!(counts(2 * second, second));
        assert!(!counts(second, 2 * second));
        assert!(!counts(TIME_TO_RECOVER + second, second));
    }
}
