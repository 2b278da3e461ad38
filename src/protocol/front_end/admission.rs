//! Limits how many batches a front-end has in flight.
//!
//! A batch that queues at the sites for too long is given up and sent again, which adds to the load
//! that delayed it. So work waits here instead, before it starts and before its deadline runs. The
//! limit follows the latency, as a congestion window does.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::ids::Key;

const LEAST_WINDOW: f64 = 64.0;
const FIRST_WINDOW: f64 = 1024.0;
const GREATEST_WINDOW: f64 = 16_384.0;
/// For each batch that ends in time while others wait.
const GROWTH: f64 = 0.25;
const SHRINKAGE: f64 = 0.75;
/// After this long without lateness, an overload no longer limits a burst.
const MEMORY: Duration = Duration::from_secs(10);

pub struct Admission {
    window: f64,
    in_flight: usize,
    /// The keys whose next batch waits for a place, oldest first.
    waiting: VecDeque<Key>,
    shrunk_at: Duration,
    /// When a batch last ended with replies.
    pub progressed_at: Duration,
}

impl Default for Admission {
    fn default() -> Self {
        Self {
            window: FIRST_WINDOW,
            in_flight: 0,
            waiting: VecDeque::new(),
            shrunk_at: Duration::ZERO,
            progressed_at: Duration::ZERO,
        }
    }
}

/// Where a key stands with its next batch.
#[derive(Clone, Copy, PartialEq)]
pub enum Turn {
    Unasked,
    Waiting,
    Called,
}

impl Admission {
    fn has_room(&self) -> bool {
        (self.in_flight as f64) < self.window
    }

    /// Whether the key may start a batch now. If not, it is put in line.
    pub fn admits(&mut self, key: &Key, turn: &mut Turn) -> bool {
        if *turn == Turn::Unasked && !(self.has_room() && self.waiting.is_empty()) {
            self.waiting.push_back(key.clone());
            *turn = Turn::Waiting;
        }
        *turn != Turn::Waiting
    }

    /// The next key in line, if there is a place for it.
    pub fn call_next(&mut self) -> Option<Key> {
        self.has_room().then(|| self.waiting.pop_front())?
    }

    pub fn enter(&mut self) {
        self.in_flight += 1;
    }

    pub fn leave(&mut self) {
        self.in_flight = self.in_flight.checked_sub(1).expect("each batch leaves once");
    }

    pub fn note_timely(&mut self, now: Duration) {
        if now > self.shrunk_at + MEMORY {
            self.window = self.window.max(FIRST_WINDOW);
        }
        if !self.waiting.is_empty() {
            self.window = (self.window + GROWTH).min(GREATEST_WINDOW);
        }
    }

    /// Batches that began before the window last shrank say nothing of its present size, and
    /// lateness with the window mostly empty has another cause.
    pub fn note_late(&mut self, began: Duration, now: Duration) {
        if began >= self.shrunk_at && self.in_flight as f64 > self.window / 2.0 {
            self.window = (self.window * SHRINKAGE).max(LEAST_WINDOW);
            self.shrunk_at = now;
        }
    }
}
