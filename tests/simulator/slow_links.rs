//! Links with a bandwidth, on which messages wait their turn.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pando::protocol::message::Message;
use pando::protocol::queueing::Queueing;

use crate::world::MS;

/// Stands for the transport's bound on its queues. It also lets a queue drain soon after the faults end.
const LONGEST_WAIT: u64 = 1000 * MS;

/// By sender and receiver: when each message was sent, and when the link has carried it.
#[derive(Default)]
pub struct LinkQueues(BTreeMap<(usize, usize), VecDeque<(u64, u64)>>);

impl LinkQueues {
    pub fn is_unused(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns how long the message waits.
    pub fn enqueue(
        &mut self,
        link: (usize, usize),
        message: &Message,
        bytes_per_ms: u64,
        now: u64,
    ) -> u64 {
        let queue = self.0.entry(link).or_default();
        while queue.pop_front_if(|(_, carried_at)| *carried_at <= now).is_some() {}
        let bytes = postcard::to_stdvec(message).unwrap().len() as u64;
        let free_at = queue.back().map_or(now, |(_, carried_at)| *carried_at);
        let carried_at = (free_at + bytes * MS / bytes_per_ms).min(now + LONGEST_WAIT);
        queue.push_back((now, carried_at));
        carried_at - now
    }

    /// What the transport would measure: the age of the oldest message in either direction.
    pub fn between(&self, one: usize, other: usize, now: u64) -> Queueing {
        let queues = [(one, other), (other, one)].into_iter().filter_map(|link| self.0.get(&link));
        let oldest =
            queues.filter_map(|queue| queue.iter().find(|(_, carried_at)| *carried_at > now));
        let age = oldest.map(|(sent_at, _)| now - sent_at).max().unwrap_or(0);
        Queueing { small: Duration::from_micros(age), large: Duration::ZERO }
    }
}
