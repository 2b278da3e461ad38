//! CUBIC, adjusted for links that carry a message now and then rather than a steady stream.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

use super::queue_limit::QueueLimit;

/// With the usual 14 KB, a first megabyte would take seven round trips.
const INITIAL_WINDOW_BYTES: u64 = 512 << 10;
/// Random loss of 2% would otherwise shrink the window until even small messages queue for it.
const LEAST_WINDOW_BYTES: u64 = 64 << 10;
/// A window is paced over a round trip, so one that only just holds a value delays it by that much.
const WINDOW_OVER_BURST: u64 = 8;

pub struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut config = CubicConfig::default();
        config.initial_window(INITIAL_WINDOW_BYTES);
        let cubic = Arc::new(config).build(now, mtu);
        Box::new(Bursty { cubic, largest_burst: 0, queue_limit: QueueLimit::new(now) })
    }
}

struct Bursty {
    cubic: Box<dyn Controller>,
    /// The most that has been in flight since the last loss.
    largest_burst: u64,
    queue_limit: QueueLimit,
}

impl Controller for Bursty {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.cubic.on_sent(now, bytes, last_packet);
    }

    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        is_idle: bool,
        rtt: &RttEstimator,
    ) {
        let is_wide_enough = self.cubic.window() >= WINDOW_OVER_BURST * self.largest_burst;
        // A window that is not in use has not been shown to be safe, and must not grow.
        let is_held_back = self.queue_limit.window() < self.cubic.window();
        self.cubic.on_ack(now, sent, bytes, is_held_back || is_idle && is_wide_enough, rtt);
        self.queue_limit.on_ack(now, sent, bytes, LEAST_WINDOW_BYTES);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, is_idle: bool, largest: Option<u64>) {
        self.largest_burst = self.largest_burst.max(in_flight);
        self.cubic.on_end_acks(now, in_flight, is_idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        self.largest_burst = 0;
        self.queue_limit.on_loss(now);
        self.cubic.on_congestion_event(now, sent, is_persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().min(self.queue_limit.window()).max(LEAST_WINDOW_BYTES)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            cubic: self.cubic.clone_box(),
            largest_burst: self.largest_burst,
            queue_limit: self.queue_limit.clone(),
        })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn losses_shrink_the_window_down_to_its_floor() {
        let began = Instant::now();
        let mut controller = Arc::new(Factory).build(began, 1200);
        let windows = (1..30).map(|second| {
            let now = began + Duration::from_secs(second);
            controller.on_congestion_event(now, now, false, 1200);
            controller.window()
        });
        let windows: Vec<u64> = windows.collect();
        assert!(INITIAL_WINDOW_BYTES > windows[0] && windows[0] > windows[1]);
        assert_eq!(windows.last(), Some(&LEAST_WINDOW_BYTES));
    }
}
