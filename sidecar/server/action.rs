//! What a request turns into, and which requests of a pipeline may overlap.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use pando::protocol::transaction::job::Failed;

use super::execute::Execution;
use crate::resp::reply::Reply;

pub enum Action<'a> {
    Reply(Reply),
    /// Reply, and take no more requests.
    Close(Reply),
    /// The connection's sequencer keeps these in order among themselves.
    Execute(Execution),
    Task(Task<'a>),
}

/// Work that begins once all earlier commands have ended.
pub struct Task<'a> {
    pub reach: Reach,
    pub work: BoxFuture<'a, Result<Bytes, Failed>>,
}

/// What a task acts on, and so which later requests wait for it.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// A message, or a question about channels. These overlap, since one relay keeps their order.
    Message,
    /// It changes what the client listens to, so its reply goes before any further message.
    Subscription,
    ReadsAnyKey,
    WritesAnyKey,
}
