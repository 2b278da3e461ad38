//! What a request turns into, and which requests of a pipeline may overlap.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use pando::protocol::connection::order::{Order, ProgramPath, Request};
use pando::protocol::ids::Key;
use pando::protocol::transaction::job::Failed;

use super::watch::Watch;
use crate::commands::program::Invocation;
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

/// A command whose latency counts.
#[derive(Clone)]
pub struct Subject {
    pub name: &'static str,
    /// One of its keys.
    pub key: Option<Key>,
    pub writes: bool,
}

/// A program that waits for its turn on the connection.
pub struct Execution {
    pub program: Invocation,
    pub database: u16,
    /// In order, without repeats.
    pub keys: Vec<Key>,
    pub watches: Vec<Watch>,
    pub path: ProgramPath,
    pub may_roam: bool,
    pub order: Order,
    pub subject: Subject,
    /// How old a value it may return.
    pub max_staleness: Duration,
    /// The source of each script in it.
    pub scripts: Vec<Bytes>,
}

impl Execution {
    /// To be called once every earlier `WATCH` has ended. Fails with the reply if one was in vain.
    pub fn request(&self) -> Result<Request, Bytes> {
        let watched = self.watches.iter().map(|it| Some((it.key.clone(), it.revision()?)));
        let watched: Option<Vec<_>> = watched.collect();
        let watched =
            watched.ok_or_else(|| Reply::NilArray.encode(self.program.setting.protocol))?;
        Ok(Request {
            program: self.program.pack(self.database, self.keys.clone(), watched),
            path: self.path,
            may_roam: self.may_roam,
            may_be_stale: !self.max_staleness.is_zero(),
        })
    }
}
