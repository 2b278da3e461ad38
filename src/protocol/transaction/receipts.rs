//! How leaders apply a forwarded job at most once, however often and wherever it is sent.
//!
//! A sidecar numbers the jobs that it forwards for one set of contended keys, and names a key of
//! its own for their receipts. A job's round writes its replies there, even if it changes nothing
//! else, so whichever leader gets the job again finds them.
//!
//! Invariant: a job runs only if its receipt is absent and cannot have expired or been dropped.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::protocol::command::value::{Value, encode};
use crate::protocol::ids::{Key, WallTime};
use crate::protocol::limits::MAX_VALUE_BYTES;
use crate::protocol::tuning::Tuning;

const RECEIPTS_KIND: u8 = 250;
/// The oldest replies are given up past this. It has room for the largest.
const MAX_REPLY_BYTES: usize = MAX_VALUE_BYTES + (8 << 20);

/// Names a forwarded job.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ticket {
    pub key: Key,
    pub number: u64,
    /// The sidecar no longer waits for any job below this number, and none of them may still apply.
    pub oldest_awaited: u64,
    /// When the job was first sent.
    pub stamp: WallTime,
}

/// The value of a receipts key. This shape is part of the stored format.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Receipts {
    oldest_awaited: u64,
    /// By number. `None` where they were given up.
    replies: BTreeMap<u64, Option<Vec<Bytes>>>,
    latest_stamp: WallTime,
}

pub(super) enum Recalled {
    NeverApplied,
    Applied(Vec<Bytes>),
    Forgotten,
}

/// How long after its stamp a job may be applied, and for how long its receipt is kept.
#[derive(Clone, Copy)]
pub(super) struct Lifetimes {
    job: Duration,
    receipt: Duration,
}

impl Lifetimes {
    pub fn new(tuning: &Tuning) -> Self {
        let job = tuning.retention + tuning.transaction_deadline();
        // The receipt expires by one node's clock, and the job by another's.
        Self { job, receipt: job + 4 * tuning.max_clock_lead }
    }
}

impl Receipts {
    pub fn of(value: Option<&Value>) -> Self {
        value.and_then(|value| postcard::from_bytes(&value.data).ok()).unwrap_or_default()
    }

    /// `now` must be later than the read that found these receipts.
    pub fn recall(&self, ticket: &Ticket, now: WallTime, lifetimes: Lifetimes) -> Recalled {
        match self.replies.get(&ticket.number) {
            Some(Some(replies)) => Recalled::Applied(replies.clone()),
            None if ticket.number >= self.oldest_awaited
                && now < ticket.stamp.plus(lifetimes.job) =>
            {
                Recalled::NeverApplied
            }
            _ => Recalled::Forgotten,
        }
    }

    pub fn add(&mut self, ticket: &Ticket, replies: Vec<Bytes>) {
        self.replies.insert(ticket.number, Some(replies));
        self.oldest_awaited = self.oldest_awaited.max(ticket.oldest_awaited);
        self.latest_stamp = self.latest_stamp.max(ticket.stamp);
    }

    pub fn into_value(mut self, lifetimes: Lifetimes) -> Value {
        self.replies = self.replies.split_off(&self.oldest_awaited);
        let mut bytes = 0;
        for replies in self.replies.values_mut().rev() {
            bytes += replies.iter().flatten().map(Bytes::len).sum::<usize>();
            replies.take_if(|_| bytes > MAX_REPLY_BYTES);
        }
        let expires_at = Some(self.latest_stamp.plus(lifetimes.receipt));
        Value { kind: RECEIPTS_KIND, expires_at, data: encode(&self) }
    }
}
