//! Turns a command, a script or an `EXEC` into a program for the connection's sequencer.

use std::time::Duration;

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::{Order, ProgramPath, Request};
use pando::protocol::ids::Key;
use pando::protocol::transaction::job::Failed;
use pando::protocol::transaction::program::MAX_KEYS;
use pando::transport::wire::RelayRequest;

use super::Server;
use super::action::Action;
use super::multi::Watch;
use super::session::Session;
use super::slowlog::Subject;
use crate::commands::args::{Error, Result};
use crate::commands::db::Db;
use crate::commands::program::{Invocation, RoundReply};
use crate::commands::spec::{Run, Spec};
use crate::commands::table::lookup;
use crate::resp::reply::{Protocol, Reply};

/// A program that waits for its turn on the connection.
pub struct Execution {
    program: Invocation,
    database: u16,
    /// In order, without repeats.
    keys: Vec<Key>,
    watches: Vec<Watch>,
    path: ProgramPath,
    may_roam: bool,
    pub order: Order,
    pub subject: Subject,
    /// How old a value it may return.
    pub max_staleness: Duration,
    /// The source of each script in it.
    pub scripts: Vec<Bytes>,
}

impl<'a> Session<'a> {
    pub fn run_command(&mut self, spec: &Spec, mut args: Vec<Bytes>) -> Result<Action<'a>> {
        if matches!(spec.run, Run::Script(_)) && !self.server.scripts.resolve(spec.name, &mut args)
        {
            return self.run_without_keys(&self.program(vec![args], false));
        }
        if spec.timeout_at.is_some() {
            return self.block(spec, args);
        }
        self.run_program(vec![args], false, Vec::new())
    }

    pub fn program(&self, commands: Vec<Vec<Bytes>>, is_exec: bool) -> Invocation {
        Invocation { setting: self.setting, commands, is_exec }
    }

    fn run_without_keys(&self, program: &Invocation) -> Result<Action<'a>> {
        let mut db = Db::new(self.database, wall_clock(), self.setting.max_value_bytes);
        program.run(&mut db).map(|reply| Action::Reply(Reply::Encoded(reply))).map_err(Error::Needs)
    }

    pub fn run_program(
        &self,
        commands: Vec<Vec<Bytes>>,
        is_exec: bool,
        watches: Vec<Watch>,
    ) -> Result<Action<'a>> {
        let mut keys: Vec<Key> = watches.iter().map(|watch| watch.key.clone()).collect();
        let (mut scripts, mut roams, mut publishes, mut writes) = (Vec::new(), false, false, false);
        for args in &commands {
            let spec = lookup(args)?;
            keys.extend(spec.keys_of(self.database, args)?);
            scripts.extend(matches!(spec.run, Run::Script(_)).then(|| args[1].clone()));
            roams |= spec.roams;
            publishes |= spec.name.ends_with("publish");
            writes |= spec.writes;
        }
        let program = self.program(commands, is_exec);
        let keys = distinct(keys)?;
        if keys.is_empty() && scripts.is_empty() && !publishes {
            return self.run_without_keys(&program);
        }
        let was_wide = scripts.iter().any(|source| self.server.scripts.was_wide(source));
        let path = match is_exec || !scripts.is_empty() {
            _ if roams || publishes || was_wide => ProgramPath::Coordinator,
            true => ProgramPath::OneKeyIfEnough,
            false => ProgramPath::OneKey,
        };
        // A transaction or a script always sees the current value, and so do the reads between
        // WATCH and EXEC, on which the transaction will act.
        let is_strict = path != ProgramPath::OneKey || !self.watches.is_empty();
        let max_staleness = match &keys[..] {
            [key] if !writes && !is_strict => {
                self.max_staleness.or_else(|| self.server.node.port.keyspace_staleness(key))
            }
            _ => None,
        };
        Ok(Action::Execute(Execution {
            subject: Subject { name: program.name(), key: keys.first().cloned(), writes },
            may_roam: roams || !scripts.is_empty(),
            database: self.database,
            order: self.order,
            program,
            keys,
            watches,
            path,
            max_staleness: max_staleness.unwrap_or_default(),
            scripts,
        }))
    }
}

/// Sorts a program's keys, and drops repeats.
pub fn distinct(mut keys: Vec<Key>) -> Result<Vec<Key>> {
    keys.sort();
    keys.dedup();
    if keys.len() > MAX_KEYS { Err(Error::new(Failure::TooManyKeys.to_string())) } else { Ok(keys) }
}

impl Execution {
    /// To be called once every earlier `WATCH` has ended. Fails with the reply if one was in vain.
    pub fn request(&self) -> std::result::Result<Request, Bytes> {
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

impl Server {
    /// The bytes for the client. It also sends the messages that the program has published.
    pub fn unwrap_reply(
        &self,
        reply: pando::protocol::transaction::job::ProgramReply,
        scripts: &[Bytes],
    ) -> Bytes {
        let encoded = match reply {
            pando::protocol::transaction::job::ProgramReply::OnKey(bytes) => return bytes,
            pando::protocol::transaction::job::ProgramReply::InRound(encoded) => encoded,
        };
        let Ok(RoundReply { bytes, messages, was_wide }) = postcard::from_bytes(&encoded) else {
            return Reply::error(Failure::Unconfirmed).encode(Protocol::Resp2);
        };
        scripts.iter().for_each(|source| self.scripts.note_width(source, was_wide));
        for (channel, message) in messages {
            drop(self.node.queries.relay(RelayRequest::Publish(channel.into(), Some(message))));
        }
        bytes
    }

    /// Runs programs of the sidecar's own in order, until all have replied or some fail. The
    /// failure is that of all the programs that have no reply.
    pub async fn run_in_order(
        &self,
        programs: &[pando::protocol::transaction::program::Program],
    ) -> (Vec<Bytes>, Option<Failed>) {
        let mut replies = Vec::new();
        while replies.len() < programs.len() {
            match self.node.run_in_order(&programs[replies.len()..]).await {
                Ok(more) => replies.extend(more.into_iter().map(|it| self.unwrap_reply(it, &[]))),
                Err(failed) => return (replies, Some(failed)),
            }
        }
        (replies, None)
    }
}
