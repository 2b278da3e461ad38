//! Looks a request up in the command table, and calls its handler.

use bytes::Bytes;

use super::action::Action;
use super::handlers::introspection;
use super::session::Session;
use crate::commands::args::{Error, Result};
use crate::commands::db::database;
use crate::commands::spec::{Keys, Run};
use crate::commands::table::lookup;
use crate::resp::reply::{Protocol, Reply};

impl<'a> Session<'a> {
    pub fn handle(&mut self, args: Vec<Bytes>) -> Action<'a> {
        // A web page can make a browser post commands to a local port.
        if [&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
            return Action::Close(Reply::error(
                "ERR this port speaks the Redis protocol, not HTTP",
            ));
        }
        self.client_options.may_page = self.server.node.port.allows_paging();
        self.dispatch(args).unwrap_or_else(|error| Action::Reply(error.into()))
    }

    fn dispatch(&mut self, args: Vec<Bytes>) -> Result<Action<'a>> {
        let spec = lookup(&args).map_err(|error| self.abort_transaction(&args[0], error))?;
        let name = spec.name;
        if !self.is_authenticated && !matches!(name, "auth" | "hello" | "quit" | "reset") {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        let only_listens =
            !self.topics.is_empty() && self.client_options.protocol == Protocol::Resp2;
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
            _ if matches!(spec.keys, Keys::Unnamed) => return self.keyspace_command(name, &args),
            _ if !matches!(spec.run, Run::Session) && name != "select" => {
                return self.run_command(spec, args);
            }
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
}
