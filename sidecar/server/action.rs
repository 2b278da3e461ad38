//! What a request turns into, and which requests of a pipeline may overlap.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use pando::protocol::{Command, Failure, Key};

use super::slowlog::Subject;
use crate::resp::Reply;

pub enum Action<'a> {
    Reply(Reply),
    /// Reply, and take no more requests.
    Close(Reply),
    /// The front-end keeps these in order by itself. If the reply is empty, the task is run instead.
    Submit(Order<'a>),
    Task(Task<'a>),
}

pub struct Order<'a> {
    pub name: &'static str,
    pub key: Key,
    pub command: Command,
    /// `None` leaves it to the key's keyspace.
    pub max_staleness: Option<Duration>,
    pub fallback: Option<Fallback<'a>>,
}

pub struct Fallback<'a> {
    /// It may well be needed, so later commands on the key wait to see.
    pub is_likely: bool,
    /// Hears whether it is needed, and if so makes the task.
    pub settle: Box<dyn FnOnce(bool) -> Option<Task<'a>> + Send + 'a>,
}

/// Work that begins once no earlier request is in its way.
pub struct Task<'a> {
    pub reach: Reach,
    /// `None` if its latency does not count.
    pub subject: Option<Subject>,
    pub work: BoxFuture<'a, Result<Bytes, Failure>>,
}

#[derive(Clone, PartialEq)]
pub enum Reach {
    /// In order, without repeats.
    Keys(Vec<Key>),
    /// A message follows the writes before it, which its receivers may go and read.
    Message,
    /// It changes what the client listens to, so its reply goes before any further message.
    Subscription,
    Everything,
}

impl Reach {
    pub fn includes(&self, key: &Key) -> bool {
        match self {
            Self::Keys(keys) => keys.binary_search(key).is_ok(),
            Self::Message => false,
            Self::Subscription | Self::Everything => true,
        }
    }

    pub fn must_wait_for(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Keys(keys), Self::Keys(_)) => keys.iter().any(|key| earlier.includes(key)),
            (Self::Keys(_) | Self::Message, Self::Message) => false,
            _ => true,
        }
    }
}
