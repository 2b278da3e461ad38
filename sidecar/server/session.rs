//! What a connection remembers between its requests.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use pando::node::quota::Reservation;
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::Order;
use pando::protocol::ids::Key;
use pando::protocol::transaction::job::Failed;
use pando::transport::wire::Topic;
use tokio_util::sync::CancellationToken;

use super::action::{Action, Task, TaskKind};
use super::blocking::pop::is_nothing;
use super::clients::{Client, Push, Wait};
use super::state::Server;
use super::watch::Watch;
use crate::commands::args::Error;
use crate::commands::program::ClientOptions;
use crate::commands::script::libraries::Libraries;
use crate::resp::reply::{Protocol, Reply};

/// Stands for all the connections that listen for expiries, among the clients that listen to topics.
const EXPIRY_LISTENER: u64 = u64::MAX;

pub struct Session<'a> {
    pub server: &'a Arc<Server>,
    pub client: Arc<Client>,
    pub client_options: ClientOptions,
    pub database: u16,
    /// `None` leaves it to each key's keyspace.
    pub max_staleness: Option<Duration>,
    pub order: Order,
    pub is_authenticated: bool,
    pub reply_mode: ReplyMode,
    /// The command that the latest request has named.
    pub command: Option<&'static str>,
    /// How many bytes the client had sent by the end of the latest request, and has sent in all.
    pub request_end: u64,
    pub input_end: u64,
    /// Set between `MULTI` and `EXEC`.
    pub queue: Option<MultiQueue>,
    pub watches: Vec<Watch>,
    /// The size of `watches`, unless that is empty.
    pub watched_bytes: usize,
    /// For both of these, until their `EXEC` has started.
    pub queue_room: Reservation,
    pub topics: BTreeSet<Topic>,
    listens_for_expiries: bool,
    pub tracking: Option<TrackingOptions>,
    /// The keys of the latest request that the client will cache.
    pub cached_keys: Vec<Key>,
    pub libraries: Option<LibrariesRead>,
    /// The client will send no more, so nothing waits on its behalf.
    pub has_left: CancellationToken,
    /// As in Redis, what it sent after that command does not run.
    pub has_left_while_blocked: CancellationToken,
}

/// What `CLIENT REPLY` has set.
#[derive(Clone, Copy, PartialEq)]
pub enum ReplyMode {
    On,
    Off,
    SkipNext,
}

pub struct TrackingOptions {
    pub reads: TrackedReads,
    pub prefixes: Vec<Bytes>,
    pub redirect: Option<u64>,
    /// `CLIENT CACHING` has made an exception of the next command or transaction.
    pub has_opted: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TrackedReads {
    All,
    OptIn,
    OptOut,
    /// The client hears of all keys with its prefixes, whether or not it has read them.
    Broadcast,
}

/// A read of the deployment's functions.
pub struct LibrariesRead {
    /// It began after this many bytes had come from the client.
    pub covers_input: u64,
    pub result: Arc<OnceLock<Result<Libraries, Error>>>,
}

impl<'a> Session<'a> {
    pub fn new(server: &'a Arc<Server>, client: Arc<Client>) -> Self {
        server.clients.lock().insert(client.id, client.clone());
        let max_value_bytes = server.config.max_value_bytes;
        Self {
            server,
            client,
            client_options: ClientOptions { max_value_bytes, ..ClientOptions::INTERNAL },
            database: 0,
            max_staleness: None,
            order: server.config.pipeline_order,
            is_authenticated: server.config.password.is_none(),
            reply_mode: ReplyMode::On,
            command: None,
            request_end: 0,
            input_end: 0,
            queue: None,
            watches: Vec::new(),
            watched_bytes: 0,
            queue_room: server.memory.small_queues.nothing(),
            topics: BTreeSet::new(),
            listens_for_expiries: false,
            tracking: None,
            cached_keys: Vec::new(),
            libraries: None,
            has_left: CancellationToken::new(),
            has_left_while_blocked: CancellationToken::new(),
        }
    }

    pub fn id(&self) -> u64 {
        self.client.id
    }

    pub fn task(
        &self,
        kind: TaskKind,
        work: impl Future<Output = Result<Reply, Failure>> + Send + 'a,
    ) -> Action<'a> {
        let protocol = self.client_options.protocol;
        Action::Task(Task { kind, work: Box::pin(async move { Ok(work.await?.encode(protocol)) }) })
    }

    /// For a blocking command. `work` is to stop waiting when its [`Wait`] says so.
    pub fn blocking_task<F>(&self, work: impl FnOnce(Arc<Wait>) -> F + Send + 'a) -> Action<'a>
    where
        F: Future<Output = Result<Bytes, Failed>> + Send,
    {
        let client = self.client.clone();
        let has_left = self.has_left.clone();
        let has_left_while_blocked = self.has_left_while_blocked.clone();
        let work = async move {
            let wait = Arc::new(Wait { stop: has_left.child_token(), fails: false.into() });
            let result = work(wait.clone()).await;
            client.info().wait = None;
            if result.as_ref().is_ok_and(|reply| !is_nothing(reply)) {
                return result;
            }
            if has_left.is_cancelled() {
                has_left_while_blocked.cancel();
            }
            let unblocked = Reply::error("UNBLOCKED client unblocked via CLIENT UNBLOCK");
            let fails = wait.fails.load(Ordering::Relaxed);
            result.map(|nothing| if fails { unblocked.encode(Protocol::Resp2) } else { nothing })
        };
        Action::Task(Task { kind: TaskKind::WritesAnyKey, work: Box::pin(work) })
    }

    /// Lets other connections see the state that a request has left.
    pub fn show_state(&self, now: Instant) {
        let mut info = self.client.info();
        info.database = self.database;
        info.protocol = self.client_options.protocol;
        info.active_at = now;
        info.queued = self.queue.as_ref().map(|queue| queue.commands.len());
        info.watches = self.watches.len();
    }

    /// Its bytes, or none if the client has stopped listening since it arrived.
    pub fn deliver(&self, push: Push) -> Option<Bytes> {
        let protocol = self.client_options.protocol;
        let reply = match push {
            Push::Message(topic, message) => self.topics.contains(&topic).then_some(message)?,
            Push::Command(line) => self.client.info().is_monitor.then_some(line)?,
            Push::Redirected(keys) if protocol == Protocol::Resp3 => {
                Reply::Push(vec![Reply::text("invalidate"), keys])
            }
            Push::Redirected(_) if self.topics.is_empty() => return None,
            Push::Redirected(keys) => {
                let keys = if keys == Reply::NilArray { Reply::Nil } else { keys };
                Reply::Push(vec![Reply::text("message"), Reply::text("__redis__:invalidate"), keys])
            }
        };
        Some(reply.encode(protocol))
    }

    /// The sites report expiries to a sidecar only while some client of it may want them.
    pub fn listen_for_expiries(&mut self, listens: bool) {
        if std::mem::replace(&mut self.listens_for_expiries, listens) == listens {
            return;
        }
        let mut count = self.server.expiry_listeners.lock().expect("no holder panics");
        *count = if listens { *count + 1 } else { *count - 1 };
        let handler = (*count > 0).then(|| self.server.on_change.clone());
        drop(self.server.node.queries.listen(EXPIRY_LISTENER, vec![Topic::Expiries], handler));
    }

    pub fn stop_tracking(&mut self) {
        if self.tracking.take().is_some() {
            self.server.tracking.stop(self.id());
            self.client.invalidations.take();
            self.client.info().redirect = None;
        }
    }

    /// Ends all that sends the client something unasked.
    pub fn stop_listening(&mut self) {
        if !self.topics.is_empty() {
            let topics = std::mem::take(&mut self.topics).into_iter().collect();
            drop(self.server.node.queries.listen(self.id(), topics, None));
        }
        self.client.info().subscriptions = [0; 3];
        self.listen_for_expiries(false);
        self.stop_tracking();
        self.server.monitors.set(&self.client, false);
    }

    /// What it keeps for its next `EXEC`.
    pub fn queued_bytes(&self) -> usize {
        let watched = if self.watches.is_empty() { 0 } else { self.watched_bytes };
        watched + self.queue.as_ref().map_or(0, |queue| queue.bytes)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.has_left.cancel();
        self.stop_listening();
        self.server.clients.lock().remove(&self.id());
    }
}

/// The commands between `MULTI` and `EXEC`.
#[derive(Default)]
pub struct MultiQueue {
    pub commands: Vec<Vec<Bytes>>,
    pub bytes: usize,
    pub calls_function: bool,
    /// A command was rejected, so `EXEC` will fail.
    pub is_aborted: bool,
}
