//! Keeps a connection from filling the queue of a slow link, where small messages cannot overtake.
//!
//! CUBIC sends more until the queue overflows. This watches the delay instead. Once every packet of
//! a round trip is late, it allows what the link has lately carried at best, plus a fixed number of
//! bytes in the queue. That number is the same for all connections, so they tend to equal shares,
//! as in FAST TCP. It takes the best rate and not the latest, because a busy peer makes packets late
//! too, and sending less would not help with that. For the same reason it waits for a sign that the
//! link is full, which is a loss or a very long delay.

use std::time::{Duration, Instant};

const QUEUED_BYTES: u64 = 16 << 10;
/// So much delay shows a full link even without a loss.
const LONG_DELAY: Duration = Duration::from_millis(250);
const FULL_LINK_MEMORY: Duration = Duration::from_secs(60);
/// What is left of the best rate after each round trip under load.
const RATE_MEMORY: f64 = 0.97;
/// Less delay than this, or than a quarter of the round trip, is noise.
const LEAST_DELAY: Duration = Duration::from_millis(20);
/// A round trip that stays longer for one or two of these is the new normal. The route has changed,
/// or other traffic keeps the queue full, and yielding to it would not help.
const BASE_MEMORY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct QueueLimit {
    window: u64,
    best_bytes_per_second: f64,
    was_full_at: Option<Instant>,
    /// The shortest round trips of this period and of the one before.
    base: [Duration; 2],
    period_began: Instant,
    sample: Option<Sample>,
}

/// The acknowledgements of about one round trip.
#[derive(Clone)]
struct Sample {
    began: Instant,
    latest: Instant,
    bytes: u64,
    shortest: Duration,
}

impl QueueLimit {
    pub fn new(now: Instant) -> Self {
        Self {
            window: u64::MAX,
            best_bytes_per_second: 0.0,
            was_full_at: None,
            base: [Duration::MAX; 2],
            period_began: now,
            sample: None,
        }
    }

    pub fn window(&self) -> u64 {
        self.window
    }

    pub fn on_loss(&mut self, now: Instant) {
        self.was_full_at = Some(now);
    }

    /// `least_bytes` is the least window, under which a connection is not the cause of a queue.
    pub fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, least_bytes: u64) {
        let round_trip = now.saturating_duration_since(sent);
        if now > self.period_began + BASE_MEMORY {
            self.base = [round_trip, self.base[0]];
            self.period_began = now;
        }
        self.base[0] = self.base[0].min(round_trip);
        let base = self.base[0].min(self.base[1]);
        let noise = LEAST_DELAY.max(base / 4);

        let is_over = |it: &mut Sample| now > it.latest && it.latest >= it.began + base.max(noise);
        if let Some(sample) = self.sample.take_if(is_over) {
            let is_loaded = sample.bytes >= least_bytes / 2;
            if is_loaded {
                let rate = sample.bytes as f64 / (sample.latest - sample.began).as_secs_f64();
                self.best_bytes_per_second = rate.max(self.best_bytes_per_second * RATE_MEMORY);
            }
            if sample.shortest > base + LONG_DELAY {
                self.was_full_at = Some(now);
            }
            let was_full = self.was_full_at.is_some_and(|at| now < at + FULL_LINK_MEMORY);
            if sample.shortest <= base + noise || !was_full {
                self.window = self.window.saturating_add(self.window / 4);
            } else if is_loaded {
                let carried = (self.best_bytes_per_second * (base + noise).as_secs_f64()) as u64;
                self.window = carried.saturating_add(QUEUED_BYTES).max(least_bytes);
            }
        }
        // A pause in sending says nothing of the link's speed.
        self.sample.take_if(|it| sent > it.latest && it.shortest > base + noise);
        let fresh = Sample { began: now, latest: now, bytes: 0, shortest: round_trip };
        let sample = self.sample.get_or_insert(fresh);
        sample.latest = now;
        sample.shortest = sample.shortest.min(round_trip);
        // Those of the first instant arrived before the sample began.
        sample.bytes += if now > sample.began { bytes } else { 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standing_queue_limits_the_window_to_what_the_link_carries_until_it_is_gone() {
        let (began, ms) = (Instant::now(), Duration::from_millis);
        let mut limit = QueueLimit::new(began);
        let mut acknowledge = |during: std::ops::Range<u64>, round_trip| {
            for now in during.map(|it| began + ms(it)) {
                limit.on_ack(now, now - ms(round_trip), 2500, 64 << 10);
            }
            limit.window()
        };
        assert_eq!(acknowledge(100..500, 80), u64::MAX);
        assert_eq!(acknowledge(500..1000, 200), u64::MAX);
        assert!(acknowledge(1000..1500, 400).abs_diff(100 * 2500 + QUEUED_BYTES) < 10);
        assert!(acknowledge(1500..3000, 80) > 2 << 20);
    }
}
