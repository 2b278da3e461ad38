//! Measures how long the frames of one connection wait to be delivered.
//!
//! QUIC tells when a whole stream has arrived, which is enough for large frames. For the stream of
//! small ones, the peer reports how far it has read. Reports are datagrams, so that they do not
//! wait in the queue that they describe. A peer of wire version 2 takes and sends none.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::protocol::queueing::Queueing;

/// How often each end of a connection measures and reports.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Fewer bytes than this are neither a backlog nor progress.
const STEP_BYTES: u64 = 16 << 10;
/// A link without progress for this long is stuck rather than slow, and earns no patience.
const STALL: Duration = Duration::from_secs(2);
const REPORT_LIFE: Duration = Duration::from_millis(500);
/// A minute's worth, which is more than any patience.
const MAX_MARKS: usize = 600;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Report {
    /// How much of the small stream the reporter has read.
    read_bytes: u64,
    /// What the receiver's exchanges wait for at the reporter.
    queueing: Queueing,
}

#[derive(Default)]
pub struct Backlog {
    /// When each undelivered large frame was queued, by its number.
    large: BTreeMap<u64, Instant>,
    /// Lengths of the small stream that the peer has yet to read, and since when.
    marks: VecDeque<(u64, Instant)>,
    /// The bytes that the connection had carried at its latest step of progress, and when that was.
    progress: Option<(u64, Instant)>,
    reported_read_bytes: u64,
    heard: Option<(Report, Instant)>,
}

impl Backlog {
    /// Returns the frame's number. Numbers rise for as long as any frame waits.
    pub fn add_large(&mut self, now: Instant) -> u64 {
        let number = self.large.last_key_value().map_or(0, |(last, _)| last + 1);
        self.large.insert(number, now);
        number
    }

    pub fn remove_large(&mut self, number: u64) {
        self.large.remove(&number);
    }

    /// The small stream has grown to `length` bytes.
    pub fn add_small(&mut self, length: u64, now: Instant) {
        let is_full = self.marks.len() >= MAX_MARKS;
        match self.marks.back_mut() {
            Some((last, since)) if is_full || now < *since + CHECK_INTERVAL => *last = length,
            _ => self.marks.push_back((length, now)),
        }
        self.forget_read_marks();
    }

    pub fn hear(&mut self, mut report: Report, now: Instant) {
        // Datagrams may overtake each other.
        report.read_bytes = report.read_bytes.max(self.peer_read_bytes());
        self.heard = Some((report, now));
        self.forget_read_marks();
    }

    fn peer_read_bytes(&self) -> u64 {
        self.heard.map_or(0, |(report, _)| report.read_bytes)
    }

    fn forget_read_marks(&mut self) {
        let read = self.peer_read_bytes().saturating_add(STEP_BYTES);
        while self.marks.pop_front_if(|(length, _)| *length <= read).is_some() {}
    }

    /// `carried_bytes` is all that the connection has sent and not lost.
    pub fn note_progress(&mut self, carried_bytes: u64, now: Instant) {
        if self.progress.is_none_or(|(before, _)| carried_bytes >= before + STEP_BYTES) {
            self.progress = Some((carried_bytes, now));
        }
    }

    /// Of what this end sends. `usual` is how long a delivery takes to be confirmed without a queue.
    pub fn outbound(&self, usual: Duration, now: Instant) -> Queueing {
        if self.progress.is_none_or(|(_, at)| now > at + STALL) {
            return Queueing::default();
        }
        let lateness = |since: Instant| now.saturating_duration_since(since + usual);
        // A peer that has stopped reading sends no more reports.
        let is_read = |since: Instant| now < self.heard.map_or(since, |it| it.1.max(since)) + STALL;
        let small = self.marks.front().map(|(_, since)| *since).filter(|since| is_read(*since));
        Queueing {
            small: small.map_or(Duration::ZERO, |since| lateness(since + CHECK_INTERVAL)),
            large: self.large.values().next().copied().map_or(Duration::ZERO, lateness),
        }
    }

    /// What the peer has just reported.
    pub fn inbound(&self, now: Instant) -> Queueing {
        let fresh = self.heard.filter(|(_, at)| now < *at + REPORT_LIFE);
        fresh.map_or_else(Queueing::default, |(report, _)| report.queueing)
    }

    /// `None` if there is no news, so that an idle link carries no reports.
    pub fn report(&mut self, read_bytes: u64, queueing: Queueing) -> Option<Report> {
        let has_read = read_bytes >= self.reported_read_bytes + STEP_BYTES;
        (has_read || queueing != Queueing::default()).then(|| {
            self.reported_read_bytes = read_bytes;
            Report { read_bytes, queueing }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_late_only_while_they_are_undelivered_and_the_link_moves() {
        let (began, ms) = (Instant::now(), Duration::from_millis);
        let (mut sender, mut receiver) = (Backlog::default(), Backlog::default());
        let frame = sender.add_large(began);
        sender.add_small(1 << 20, began);
        sender.note_progress(1 << 19, began + ms(900));
        let late = Queueing { small: ms(800), large: ms(900) };
        assert_eq!(sender.outbound(ms(100), began + ms(1000)), late);
        assert_eq!(sender.outbound(ms(100), began + ms(3000)), Queueing::default());

        sender.remove_large(frame);
        sender.hear(receiver.report(1 << 20, late).unwrap(), began + ms(1000));
        assert_eq!(sender.outbound(ms(100), began + ms(1000)), Queueing::default());
        assert_eq!(sender.inbound(began + ms(1100)), late);
        assert_eq!(sender.inbound(began + ms(2000)), Queueing::default());
        assert!(receiver.report(1 << 20, Queueing::default()).is_none());
    }
}
