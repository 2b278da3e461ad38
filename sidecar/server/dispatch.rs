//! Looks a request up in the command table, and calls its handler.

use bytes::Bytes;

use super::action::{Action, TaskKind};
use super::handlers::command::command;
use super::session::Session;
use crate::commands::args::{Error, Result, excerpt};
use crate::commands::db::database;
use crate::commands::events::EventClasses;
use crate::commands::keyless;
use crate::commands::spec::{Keys, Run, Spec};
use crate::commands::table::lookup;
use crate::resp::reply::{Protocol, Reply};

/// `CLIENT LIST` shows their subcommands.
const WITH_SUBCOMMANDS: [&str; 7] =
    ["client", "command", "config", "function", "pubsub", "script", "slowlog"];

impl<'a> Session<'a> {
    pub fn handle(&mut self, args: Vec<Bytes>) -> Action<'a> {
        self.command = None;
        // A web page can make a browser post commands to a local port.
        if [&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
            return Action::Close(Reply::error(
                "ERR this port speaks the Redis protocol, not HTTP",
            ));
        }
        let action = self.admit(args).unwrap_or_else(|error| Action::Reply(error.into()));
        if let Some(options) = &mut self.tracking
            && self.queue.is_none()
            && self.command.is_some_and(|name| name != "client")
        {
            options.has_opted = false;
        }
        action
    }

    /// Refuses a request that the connection's state rules out, and shows the others to onlookers.
    fn admit(&mut self, args: Vec<Bytes>) -> Result<Action<'a>> {
        let spec = lookup(&args).map_err(|error| self.abort_transaction(&args[0], error))?;
        let name = spec.name;
        if !self.is_authenticated && !matches!(name, "auth" | "hello" | "quit" | "reset") {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        if self.only_listens()
            && !matches!(name, "ping" | "quit" | "reset")
            && !name.ends_with("subscribe")
        {
            return Err(Error::new(format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
            )));
        }
        let calls_function = match &self.queue {
            Some(queue) => name == "exec" && queue.calls_function,
            None => name.starts_with("fcall"),
        };
        if calls_function && let Some(task) = self.read_libraries_first() {
            return Ok(Action::Prepare(task, args));
        }
        self.command = Some(name);
        let subcommand = args
            .get(1)
            .filter(|_| WITH_SUBCOMMANDS.contains(&name) || !spec.subcommands.is_empty());
        let subcommand = subcommand.filter(|word| word.iter().all(u8::is_ascii_graphic));
        self.client.info().command =
            (name, subcommand.map(|word| excerpt(word, 32).to_lowercase()));
        self.server.monitors.show(&self.client, self.database, name, &args);
        self.client_options.may_page = self.server.node.port.allows_paging();
        self.client_options.events = self.wanted_events(spec);
        self.dispatch(spec, args)
    }

    fn only_listens(&self) -> bool {
        !self.topics.is_empty() && self.client_options.protocol == Protocol::Resp2
    }

    fn wanted_events(&self, spec: &Spec) -> EventClasses {
        let mut classes = self.server.settings.wanted_events();
        if spec.is_plain_read() {
            classes = classes.with(EventClasses::MISS);
        }
        if self.server.tracking.client_count() > 0 {
            classes = classes.with(EventClasses::CHANGED).with(EventClasses::OUTDATED_AT);
        }
        classes
    }

    fn dispatch(&mut self, spec: &'static Spec, args: Vec<Bytes>) -> Result<Action<'a>> {
        let name = spec.name;
        let reply = match name {
            "quit" => return Ok(Action::Close(Reply::OK)),
            "reset" => self.reset(),
            "ping" if self.only_listens() && args.len() < 3 => {
                [&b"pong"[..], args.get(1).map_or(&[][..], |it| it)].into_iter().collect()
            }
            "multi" => self.multi()?,
            "discard" => self.discard()?,
            "exec" => return self.exec(),
            "watch" => return self.watch(spec, &args),
            _ if self.queue.is_some() => self.enqueue(spec, args)?,
            // These have a function too, for when they are part of a transaction or script.
            "unwatch" => {
                self.watches.clear();
                Reply::OK
            }
            "select" => {
                self.database = database(&args[1])?;
                Reply::OK
            }
            "publish" | "spublish" => return self.publish(name, &args),
            "wait" | "waitaof" => {
                let reply = keyless::wait(&args, self.server.node.port.smallest_write_quorum())?;
                return Ok(self.task(TaskKind::ReadsAnyKey, async { Ok(reply) }));
            }
            _ if matches!(spec.keys, Keys::Unnamed) => return self.keyspace_command(name, &args),
            _ if !matches!(spec.run, Run::Session) => return self.run_command(spec, args),
            "auth" => self.authenticate(&args[1..]).map(|()| Reply::OK)?,
            "hello" => self.hello(&args[1..])?,
            "client" => return self.client_command(&args),
            "script" => self.server.scripts.command(&args)?,
            "function" => return self.function_command(&args),
            "info" => return Ok(self.info(&args[1..])),
            "command" => command(&args)?,
            "config" => return self.config(&args),
            "slowlog" => self.server.slowlog.command(&args)?,
            "monitor" => {
                self.server.monitors.set(&self.client, true);
                return Ok(self.task(TaskKind::Subscription, async { Ok(Reply::OK) }));
            }
            "pubsub" => return self.inspect_topics(&args),
            _ => return self.change_topics(name, &args[1..]),
        };
        Ok(Action::Reply(reply))
    }
}
