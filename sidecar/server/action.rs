//! What a request turns into, and which requests of a pipeline may overlap.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use pando::protocol::connection::order::{Order, Request};
use pando::protocol::ids::Key;
use pando::protocol::transaction::job::Failed;

use super::watch::Watch;
use crate::resp::reply::Reply;

pub enum Action<'a> {
    Reply(Reply),
    /// Reply, and take no more requests.
    Close(Reply),
    /// A command, a script or an `EXEC`, for the library to run. The connection's sequencer keeps
    /// these in order among themselves.
    Submit {
        request: Request,
        order: Order,
        /// Those of an `EXEC`. Their revisions are known only once every earlier `WATCH` has ended.
        watches: Vec<Watch>,
        summary: CommandSummary,
    },
    Task(Task<'a>),
    /// Run the task, which has no reply, and then handle the request again.
    Prepare(Task<'a>, Vec<Bytes>),
}

/// Work that begins once all earlier commands have ended.
pub struct Task<'a> {
    pub kind: TaskKind,
    pub work: BoxFuture<'a, Result<Bytes, Failed>>,
}

/// What a task acts on, and so which later requests wait for it.
#[derive(Clone, Copy, PartialEq)]
pub enum TaskKind {
    /// A message, or a question about channels. These overlap, since one relay keeps their order.
    Message,
    /// It changes what the client listens to, so its reply goes before any further message.
    Subscription,
    ReadsAnyKey,
    WritesAnyKey,
}

impl TaskKind {
    /// Whether it takes a place in the order of its connection's writes.
    pub fn writes(self) -> bool {
        matches!(self, Self::Message | Self::WritesAnyKey)
    }
}

/// What the sidecar keeps of a command while the library has it.
pub struct CommandSummary {
    pub name: &'static str,
    /// One of its keys.
    pub key: Option<Key>,
    pub writes: bool,
    /// How old a value it may return.
    pub max_staleness: Duration,
    /// The source of each script in it.
    pub scripts: Vec<Bytes>,
    /// How many keys it looks up, if it counts toward the hits and misses of `INFO`.
    pub lookups: usize,
    /// The database that an `EXEC` leaves selected, if it runs.
    pub selects: Option<u16>,
}
