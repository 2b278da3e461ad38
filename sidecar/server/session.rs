//! What one connection's requests mean.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::Order;
use pando::transport::wire::Topic;
use subtle::ConstantTimeEq;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::action::{Action, Reach, Task};
use super::clients::ClientInfo;
use super::credit::Credit;
use super::multi::{Queue, Watch};
use super::pubsub::Mail;
use super::{Server, introspection};
use crate::commands::args::{Error, Result, excerpt, keyword};
use crate::commands::db::database;
use crate::commands::program::Setting;
use crate::commands::spec::Run;
use crate::commands::table::lookup;
use crate::resp::reply::{Protocol, Reply};
use crate::resp::request::parse_integer;

pub struct Session<'a> {
    pub server: &'a Arc<Server>,
    pub credit: Arc<Credit>,
    pub setting: Setting,
    pub database: u16,
    /// `None` leaves it to each key's keyspace.
    pub max_staleness: Option<Duration>,
    pub order: Order,
    pub is_authenticated: bool,
    /// Set between `MULTI` and `EXEC`.
    pub queue: Option<Queue>,
    pub watches: Vec<Watch>,
    pub topics: BTreeSet<Topic>,
    pub mailbox: mpsc::UnboundedSender<Mail>,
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
        mailbox: mpsc::UnboundedSender<Mail>,
    ) -> Self {
        server.clients.lock().insert(credit.session, ClientInfo::new(address));
        Self {
            server,
            credit,
            setting: Setting {
                protocol: Protocol::Resp2,
                max_value_bytes: server.config.max_value_bytes,
            },
            database: 0,
            max_staleness: None,
            order: server.config.pipeline_order,
            is_authenticated: server.config.password.is_none(),
            queue: None,
            watches: Vec::new(),
            topics: BTreeSet::new(),
            mailbox,
            has_left: CancellationToken::new(),
            has_left_while_blocked: CancellationToken::new(),
        }
    }

    pub fn id(&self) -> u64 {
        self.credit.session
    }

    pub fn handle(&mut self, args: Vec<Bytes>) -> Action<'a> {
        // A web page can make a browser post commands to a local port.
        if [&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
            return Action::Close(Reply::error(
                "ERR this port speaks the Redis protocol, not HTTP",
            ));
        }
        self.dispatch(args).unwrap_or_else(|error| Action::Reply(error.into()))
    }

    fn dispatch(&mut self, args: Vec<Bytes>) -> Result<Action<'a>> {
        let spec = lookup(&args).map_err(|error| self.spoil_transaction(&args[0], error))?;
        let name = spec.name;
        if !self.is_authenticated && !matches!(name, "auth" | "hello" | "quit" | "reset") {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        let only_listens = !self.topics.is_empty() && self.setting.protocol == Protocol::Resp2;
        let reply = match name {
            "quit" => return Ok(Action::Close(Reply::OK)),
            "reset" => self.reset(),
            "ping" if only_listens && args.len() < 3 => {
                [&b"pong"[..], args.get(1).map_or(&[][..], |it| it)].into_iter().collect()
            }
            _ if only_listens && name != "ping" && !name.ends_with("subscribe") => {
                return Err(Error::new(format!(
                    "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
                )));
            }
            "multi" => self.multi()?,
            "discard" => self.discard()?,
            "exec" => return self.exec(),
            "watch" => return self.watch(spec, &args),
            _ if self.queue.is_some() => self.enqueue(spec, args)?,
            "unwatch" => {
                self.watches.clear();
                Reply::OK
            }
            "publish" | "spublish" => return self.publish(name, &args),
            _ if !matches!(spec.run, Run::Session) => return self.run_command(spec, args),
            "auth" => self.authenticate(&args[1..]).map(|()| Reply::OK)?,
            "hello" => self.hello(&args[1..])?,
            "select" => {
                self.database = database(&args[1])?;
                self.describe(|info| info.database = self.database);
                Reply::OK
            }
            "client" => self.client(&args)?,
            "script" => self.server.scripts.command(&args)?,
            "info" => introspection::info(self.server, &args[1..]),
            "command" => introspection::command(&args)?,
            "config" => introspection::config(self.server, &args)?,
            "slowlog" => self.server.slowlog.command(&args)?,
            "pubsub" => return self.inspect_topics(&args),
            _ if name.ends_with("subscribe") => return self.change_topics(name, &args[1..]),
            _ => return self.keyspace_command(name, &args),
        };
        Ok(Action::Reply(reply))
    }

    pub fn task(
        &self,
        reach: Reach,
        work: impl Future<Output = std::result::Result<Reply, Failure>> + Send + 'a,
    ) -> Action<'a> {
        let protocol = self.setting.protocol;
        Action::Task(Task {
            reach,
            work: Box::pin(async move { Ok(work.await?.encode(protocol)) }),
        })
    }

    fn authenticate(&mut self, credentials: &[Bytes]) -> Result<()> {
        let expected = self.server.config.password.as_ref();
        let (user, password) = match credentials {
            [_] if expected.is_none() => {
                return Err(Error::fixed(
                    "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
                ));
            }
            [password] => (&b"default"[..], password),
            [user, password] => (&user[..], password),
            _ => return Err(Error::SYNTAX),
        };
        if user != b"default" || !expected.is_none_or(|it| it.as_bytes().ct_eq(password).into()) {
            return Err(Error::fixed(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        }
        self.is_authenticated = true;
        Ok(())
    }

    fn hello(&mut self, args: &[Bytes]) -> Result {
        let protocol = match args.first().map(|version| parse_integer(version)) {
            None => self.setting.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Error::fixed("ERR Protocol version is not an integer or out of range"));
            }
        };
        let (mut options, mut name) = (args.get(1..).unwrap_or_default(), None);
        while let [word, rest @ ..] = options {
            options = match keyword(word).as_str() {
                "auth" if rest.len() >= 2 => self.authenticate(&rest[..2]).map(|()| &rest[2..])?,
                "setname" if !rest.is_empty() => {
                    name = rest.first();
                    &rest[1..]
                }
                _ => {
                    return Err(Error::new(format!(
                        "ERR Syntax error in HELLO option '{}'",
                        excerpt(word, 128)
                    )));
                }
            };
        }
        if !self.is_authenticated {
            return Err(Error::fixed(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
                 select the RESP protocol version at the same time",
            ));
        }
        name.map(|name| self.set_name(name)).transpose()?;
        self.setting.protocol = protocol;
        self.describe(|info| info.protocol = protocol);
        let fields = [
            ("server", Reply::text("redis")),
            ("version", Reply::text(introspection::REDIS_VERSION)),
            ("proto", Reply::Integer(protocol.number())),
            ("id", Reply::Integer(self.id() as i64)),
            ("mode", Reply::text("standalone")),
            ("role", Reply::text("master")),
            ("modules", Reply::Array(Vec::new())),
        ];
        Ok(Reply::map(fields))
    }

    fn reset(&mut self) -> Reply {
        self.leave_all_topics();
        (self.queue, self.watches, self.database) = (None, Vec::new(), 0);
        (self.setting.protocol, self.max_staleness) = (Protocol::Resp2, None);
        self.order = self.server.config.pipeline_order;
        self.is_authenticated = self.server.config.password.is_none();
        self.describe(ClientInfo::reset);
        Reply::Status("RESET".into())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.has_left.cancel();
        self.leave_all_topics();
        self.server.clients.lock().remove(&self.id());
    }
}
