//! What a connection remembers between its requests.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::Order;
use pando::transport::wire::Topic;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::action::{Action, Task, TaskKind};
use super::clients::ClientInfo;
use super::credit::{Credit, Held};
use super::state::Server;
use super::watch::Watch;
use crate::commands::program::ClientOptions;
use crate::resp::reply::{Protocol, Reply};

pub struct Session<'a> {
    pub server: &'a Arc<Server>,
    pub credit: Arc<Credit>,
    pub client_options: ClientOptions,
    pub database: u16,
    /// `None` leaves it to each key's keyspace.
    pub max_staleness: Option<Duration>,
    pub order: Order,
    pub is_authenticated: bool,
    /// Set between `MULTI` and `EXEC`.
    pub queue: Option<MultiQueue>,
    pub watches: Vec<Watch>,
    pub topics: BTreeSet<Topic>,
    pub subscriber_events: mpsc::UnboundedSender<SubscriberEvent>,
    /// The client will send no more, so nothing waits on its behalf.
    pub has_left: CancellationToken,
    /// As in Redis, what it sent after that command does not run.
    pub has_left_while_blocked: CancellationToken,
}

impl<'a> Session<'a> {
    pub fn new(
        server: &'a Arc<Server>,
        address: SocketAddr,
        credit: Arc<Credit>,
        subscriber_events: mpsc::UnboundedSender<SubscriberEvent>,
    ) -> Self {
        server.clients.lock().insert(credit.session, ClientInfo::new(address));
        Self {
            server,
            credit,
            client_options: ClientOptions {
                protocol: Protocol::Resp2,
                max_value_bytes: server.config.max_value_bytes,
                ..ClientOptions::INTERNAL
            },
            database: 0,
            max_staleness: None,
            order: server.config.pipeline_order,
            is_authenticated: server.config.password.is_none(),
            queue: None,
            watches: Vec::new(),
            topics: BTreeSet::new(),
            subscriber_events,
            has_left: CancellationToken::new(),
            has_left_while_blocked: CancellationToken::new(),
        }
    }

    pub fn id(&self) -> u64 {
        self.credit.session
    }

    pub fn task(
        &self,
        kind: TaskKind,
        work: impl Future<Output = std::result::Result<Reply, Failure>> + Send + 'a,
    ) -> Action<'a> {
        let protocol = self.client_options.protocol;
        Action::Task(Task { kind, work: Box::pin(async move { Ok(work.await?.encode(protocol)) }) })
    }

    pub fn describe<T>(&self, with: impl FnOnce(&mut ClientInfo) -> T) -> T {
        with(self.server.clients.lock().get_mut(&self.id()).expect("a session stays listed"))
    }

    /// The bytes of a message, or none if the client has stopped listening since it arrived.
    pub fn deliver(&self, topic: &Topic, message: &Reply) -> Option<Bytes> {
        self.topics.contains(topic).then(|| message.encode(self.client_options.protocol))
    }

    pub fn leave_all_topics(&mut self) {
        if !self.topics.is_empty() {
            let topics = std::mem::take(&mut self.topics).into_iter().collect();
            drop(self.server.node.queries.listen(self.id(), topics, None));
        }
    }

    pub fn queued_bytes(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.bytes)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.has_left.cancel();
        self.leave_all_topics();
        self.server.clients.lock().remove(&self.id());
    }
}

/// What the sites have published, on its way to a subscriber's socket.
pub enum SubscriberEvent {
    Message(Topic, Reply, Held),
    /// The client has fallen too far behind, and is disconnected as it would be by Redis.
    Overflow,
}

/// The commands between `MULTI` and `EXEC`.
#[derive(Default)]
pub struct MultiQueue {
    pub commands: Vec<Vec<Bytes>>,
    pub bytes: usize,
    /// A command was rejected, so `EXEC` will fail.
    pub is_aborted: bool,
}
