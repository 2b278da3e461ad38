//! How much of a client's input a connection may hold before it has parsed it.

use pando::node::quota::Reservation;
use tokio::sync::MutexGuard;
use tokio::time::{Duration, sleep};

use super::memory::{Memory, SMALL_BYTES};

const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub struct InputRoom<'a> {
    memory: &'a Memory,
    reservation: Reservation,
    turn: Option<MutexGuard<'a, ()>>,
}

impl<'a> InputRoom<'a> {
    pub fn new(memory: &'a Memory) -> Self {
        Self { memory, reservation: memory.input.nothing(), turn: None }
    }

    /// How many bytes may be read now, on top of those that are `held`.
    pub fn readable(&mut self, held: usize) -> usize {
        let free = self.memory.small_share().max(self.reservation.bytes()).saturating_sub(held);
        match free {
            _ if held >= self.memory.max_input_bytes() => 0,
            0 if self.try_grow(held) || self.turn.is_some() => SMALL_BYTES,
            free => free.min(SMALL_BYTES),
        }
    }

    fn try_grow(&mut self, held: usize) -> bool {
        let has_grown = self.reservation.try_resize(held + SMALL_BYTES, &self.memory.input);
        self.turn.take_if(|_| has_grown);
        has_grown
    }

    /// Ends once there is room, or it is this connection's turn to read on without.
    pub async fn wait(&mut self, held: usize) {
        let memory = self.memory;
        let room = async {
            while !self.try_grow(held) {
                sleep(POLL_INTERVAL).await;
            }
        };
        self.turn = tokio::select! {
            turn = memory.input_turn.lock() => Some(turn),
            () = room => None,
        };
    }

    /// Gives back what is no longer needed.
    pub fn shrink(&mut self, held: usize) {
        let is_small = held < self.memory.small_share();
        self.reservation.shrink_to(if is_small { 0 } else { held + SMALL_BYTES });
        self.turn.take_if(|_| is_small || held < self.reservation.bytes());
    }

    /// Whether it holds more than there is room for, which keeps other connections waiting.
    pub fn has_turn(&self) -> bool {
        self.turn.is_some()
    }
}
