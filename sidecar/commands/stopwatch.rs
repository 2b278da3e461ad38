//! Measures processor time, so that a program is not blamed for a thread that was descheduled.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// Nearly every command ends within this, and is spared a system call.
const UNMEASURED: Duration = Duration::from_millis(1);

/// It must stay on the thread that started it.
#[derive(Clone)]
pub struct Stopwatch {
    began: Instant,
    /// The thread's processor time once [`UNMEASURED`] had passed.
    baseline: std::rc::Rc<std::cell::OnceCell<Duration>>,
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { began: Instant::now(), baseline: <_>::default() }
    }

    /// To be asked often, since the time up to the first asking counts as at most a millisecond.
    pub fn has_passed(&self, limit: Duration) -> bool {
        let elapsed = self.began.elapsed();
        if elapsed < UNMEASURED {
            return false;
        }
        let baseline = *self.baseline.get_or_init(thread_time);
        elapsed > limit && UNMEASURED + thread_time().saturating_sub(baseline) > limit
    }

    /// By the clock, which is what others wait by.
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_asleep_does_not_count_and_time_at_work_does() {
        let stopwatch = Stopwatch::start();
        let limit = Duration::from_millis(20);
        for _ in 0..3 {
            std::thread::sleep(limit);
            assert!(!stopwatch.has_passed(limit));
        }
        assert!((0..u32::MAX).any(|_| stopwatch.has_passed(limit)));
    }
}
