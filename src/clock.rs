//! The machine's clock, as the protocol counts time.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use crate::protocol::clock_check::{CLOCK_TOLERANCE, ClockCheck, ClockReading, ClockVerdict, Now};
use crate::protocol::ids::WallTime;

pub fn wall_clock() -> WallTime {
    let since_1970 = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    WallTime(since_1970.as_micros() as u64)
}

/// The machine's clock, checked against the sites'. All of a node's roles share one.
pub struct CheckedClock {
    started: Instant,
    check: Mutex<ClockCheck>,
}

impl Default for CheckedClock {
    fn default() -> Self {
        Self { started: Instant::now(), check: Mutex::new(ClockCheck::new(CLOCK_TOLERANCE)) }
    }
}

impl CheckedClock {
    pub fn check(&self) -> MutexGuard<'_, ClockCheck> {
        self.check.lock().expect("no holder panics")
    }

    pub fn monotonic(&self) -> Duration {
        self.started.elapsed()
    }

    fn read(&self) -> (WallTime, Now) {
        let mut check = self.check();
        loop {
            let (before, time, after) = (self.monotonic(), wall_clock(), self.monotonic());
            // A pause between the readings would look like a step of the clock.
            if after - before < Duration::from_millis(5) {
                return (time, check.now(time, after));
            }
        }
    }

    pub fn now(&self) -> Now {
        self.read().1
    }

    /// With the monotonic time counted from `started`.
    pub fn now_since(&self, started: Instant) -> Now {
        let now = self.now();
        Now { monotonic: (self.started + now.monotonic).saturating_duration_since(started), ..now }
    }

    pub fn reading(&self) -> ClockReading {
        let (time, now) = self.read();
        ClockReading { time, is_trusted: now.is_trusted(), lead: now.lead }
    }

    /// Why the node takes no part, if its clock is the reason.
    pub fn trouble(&self) -> Option<String> {
        (self.now().verdict == ClockVerdict::Wrong).then(|| {
            let error = match self.check().seconds_ahead() {
                Some(ahead @ 0.0..) => format!("is {ahead:.0} s ahead of"),
                Some(ahead) => format!("is {:.0} s behind", -ahead),
                None => "disagrees with".into(),
            };
            format!("this machine's clock {error} the sites'; set it right")
        })
    }
}
