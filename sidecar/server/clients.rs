//! The sidecar's connections, as other connections can see and reach them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use pando::transport::wire::Topic;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::credit::{Credit, Held};
use super::invalidations::Invalidations;
use crate::resp::reply::{Protocol, Reply};

#[derive(Default)]
pub struct Clients(Mutex<BTreeMap<u64, Arc<Client>>>);

impl Clients {
    pub fn lock(&self) -> MutexGuard<'_, BTreeMap<u64, Arc<Client>>> {
        self.0.lock().expect("no holder panics")
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.lock().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        self.lock().values().cloned().collect()
    }
}

#[derive(Clone, Copy)]
pub struct Addresses {
    pub remote: SocketAddr,
    pub local: SocketAddr,
}

/// What a client is sent without having asked just then.
pub enum Push {
    /// What the sites have published.
    Message(Topic, Reply),
    /// A line of `MONITOR`.
    Command(Reply),
    /// The keys of an invalidation that a client has redirected to this one.
    Redirected(Reply),
}

pub struct Client {
    pub id: u64,
    pub addresses: Addresses,
    pub since: Instant,
    pub credit: Arc<Credit>,
    /// Ends the connection.
    pub killed: CancellationToken,
    pub invalidations: Invalidations,
    /// `None` says that the client has fallen too far behind.
    pushes: mpsc::UnboundedSender<Option<(Push, Held)>>,
    has_overflowed: AtomicBool,
    info: Mutex<ClientInfo>,
}

pub type PushInbox = mpsc::UnboundedReceiver<Option<(Push, Held)>>;

pub struct ClientInfo {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub database: u16,
    pub protocol: Protocol,
    /// The name of its latest command, and of the subcommand if that has any.
    pub command: (&'static str, Option<String>),
    pub active_at: Instant,
    /// How many channels, patterns and shard channels it listens to.
    pub subscriptions: [usize; 3],
    /// How many commands it has queued since `MULTI`.
    pub queued: Option<usize>,
    pub watches: usize,
    pub is_monitor: bool,
    /// Where its invalidations go, if it tracks keys: to that client, or with 0 to itself.
    pub redirect: Option<u64>,
    pub wait: Option<Arc<Wait>>,
}

/// A blocking command that is under way.
pub struct Wait {
    /// Ends it as its time-out would.
    pub stop: CancellationToken,
    /// It is to end with an error instead.
    pub fails: AtomicBool,
}

impl ClientInfo {
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

impl Client {
    pub fn new(addresses: Addresses, credit: Arc<Credit>) -> (Arc<Self>, PushInbox) {
        let (pushes, inbox) = mpsc::unbounded_channel();
        let info = ClientInfo {
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            database: 0,
            protocol: Protocol::Resp2,
            command: ("NULL", None),
            active_at: Instant::now(),
            subscriptions: [0; 3],
            queued: None,
            watches: 0,
            is_monitor: false,
            redirect: None,
            wait: None,
        };
        let client = Self {
            id: credit.session,
            addresses,
            since: Instant::now(),
            credit,
            killed: CancellationToken::new(),
            invalidations: Invalidations::default(),
            pushes,
            has_overflowed: AtomicBool::new(false),
            info: info.into(),
        };
        (Arc::new(client), inbox)
    }

    pub fn info(&self) -> MutexGuard<'_, ClientInfo> {
        self.info.lock().expect("no holder panics")
    }

    /// A client that has fallen too far behind is disconnected instead, as it would be by Redis.
    pub fn push(&self, push: Push) {
        if self.credit.held() < self.credit.share() {
            let (Push::Message(_, reply) | Push::Command(reply) | Push::Redirected(reply)) = &push;
            let held = self.credit.hold(reply.size() + size_of::<Push>());
            self.pushes.send(Some((push, held))).ok();
        } else if !self.has_overflowed.swap(true, Ordering::Relaxed) {
            self.pushes.send(None).ok();
        }
    }

    /// Its line in `CLIENT LIST`.
    pub fn line(&self) -> String {
        let info = self.info();
        let flags = [
            ('O', info.is_monitor),
            ('P', info.is_subscriber()),
            ('x', info.queued.is_some()),
            ('b', info.wait.is_some()),
            ('t', info.redirect.is_some()),
        ];
        let flags: String = flags.iter().filter(|it| it.1).map(|it| it.0).collect();
        let [channels, patterns, shard_channels] = info.subscriptions;
        let command = match &info.command {
            (name, Some(subcommand)) => format!("{name}|{subcommand}"),
            (name, None) => (*name).into(),
        };
        let fields: [(&str, &dyn ToString); _] = [
            ("id", &self.id),
            ("addr", &self.addresses.remote),
            ("laddr", &self.addresses.local),
            ("name", &info.name),
            ("age", &self.since.elapsed().as_secs()),
            ("idle", &info.active_at.elapsed().as_secs()),
            ("flags", if flags.is_empty() { &"N" } else { &flags }),
            ("db", &info.database),
            ("sub", &channels),
            ("psub", &patterns),
            ("ssub", &shard_channels),
            ("multi", &info.queued.map_or(-1, |count| count as i64)),
            ("watch", &info.watches),
            ("tot-mem", &self.credit.held()),
            ("cmd", &command),
            ("user", &"default"),
            ("redir", &info.redirect.map_or(-1, |id| id as i64)),
            ("resp", &info.protocol.number()),
            ("lib-name", &info.library_name),
            ("lib-ver", &info.library_version),
        ];
        fields.map(|(name, value)| format!("{name}={}", value.to_string())).join(" ") + "\n"
    }
}
