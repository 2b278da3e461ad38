//! Packs a command, a script or an `EXEC` into a request for the library.
//!
//! Only what has no key runs here. A write of one key runs at the delegate.

use std::time::Duration;

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::{ProgramPath, Request};
use pando::protocol::ids::Key;
use pando::protocol::transaction::program::MAX_KEYS;

use crate::commands::args::{Error, Result};
use crate::commands::db::database;
use crate::commands::program::Invocation;
use crate::commands::spec::{Keys, Run, Spec};
use crate::commands::streams::read::StreamRead;
use crate::commands::table::lookup;
use crate::resp::reply::Reply;
use crate::server::action::{Action, CommandSummary};
use crate::server::session::{Session, TrackedReads};
use crate::server::watch::Watch;

impl<'a> Session<'a> {
    pub fn run_command(&mut self, spec: &Spec, mut args: Vec<Bytes>) -> Result<Action<'a>> {
        if matches!(spec.run, Run::Script(_)) && !self.resolve_script(spec, &mut args)? {
            return run_without_keys(&self.invocation(args));
        }
        if spec.timeout_at.is_some() {
            self.libraries = None;
            return self.block(spec, args);
        }
        if matches!(spec.keys, Keys::Streams)
            && let Some(limit) = StreamRead::parse(&args)?.block
        {
            self.libraries = None;
            return self.wait_on_streams(spec, args, limit);
        }
        self.submit(&self.invocation(args), Vec::new())
    }

    /// Gives the command the source that it names. Returns false if running it will give an error.
    pub fn resolve_script(&self, spec: &Spec, args: &mut [Bytes]) -> Result<bool> {
        match spec.name {
            "fcall" | "fcall_ro" => self.resolve_function(args),
            name => Ok(self.server.scripts.resolve(name, args)),
        }
    }

    /// Whether the client will cache what this request reads.
    fn caches_reads(&self) -> bool {
        self.tracking.as_ref().is_some_and(|it| match it.reads {
            TrackedReads::OptIn => it.has_opted,
            TrackedReads::OptOut => !it.has_opted,
            TrackedReads::All | TrackedReads::Broadcast => true,
        })
    }

    /// Has the sites report changes to the keys, which a request is about to read.
    pub fn track(&self, keys: &[Key]) {
        if self.tracking.as_ref().is_some_and(|it| it.reads != TrackedReads::Broadcast) {
            self.server.tracking.track(self.id(), keys.iter().map(Key::name));
        }
    }

    pub fn invocation(&self, command: Vec<Bytes>) -> Invocation {
        Invocation::single(self.client_options, self.database, command)
    }

    pub fn submit(&mut self, invocation: &Invocation, watches: Vec<Watch>) -> Result<Action<'a>> {
        let mut keys: Vec<Key> = watches.iter().map(|watch| watch.key.clone()).collect();
        let mut scripts = Vec::new();
        let mut has_undeclared_keys = false;
        let mut publishes = false;
        let mut writes = false;
        let mut selects = None;
        let mut read = Vec::new();
        let mut lookups = 0;
        for args in &invocation.commands {
            let spec = lookup(args)?;
            let named = spec.keys_of(selects.unwrap_or(self.database), args)?;
            if self.caches_reads() && (!spec.writes || matches!(spec.run, Run::Script(_))) {
                read.extend_from_slice(&named);
            }
            if spec.is_plain_read() && !invocation.is_exec {
                lookups = named.len();
            }
            if spec.name == "select" {
                selects = database(&args[1]).ok().or(selects);
            }
            keys.extend(named);
            scripts.extend(matches!(spec.run, Run::Script(_)).then(|| args[1].clone()));
            has_undeclared_keys |= spec.has_undeclared_keys;
            publishes |= spec.name.ends_with("publish");
            writes |= spec.writes;
        }
        let keys = distinct(keys)?;
        if keys.is_empty() && scripts.is_empty() && !publishes && !has_undeclared_keys {
            return run_without_keys(invocation);
        }
        let is_cached = !read.is_empty();
        self.cached_keys = read;
        let needed_coordinator =
            scripts.iter().any(|source| self.server.scripts.needed_coordinator(source));
        let path = match invocation.is_exec || !scripts.is_empty() {
            _ if has_undeclared_keys || publishes || needed_coordinator => ProgramPath::Coordinator,
            true => ProgramPath::OneKeyIfEnough,
            false => ProgramPath::OneKey,
        };
        // A transaction or a script always sees the current value, and so do the reads between
        // WATCH and EXEC, on which the transaction will act, and those that the client will cache.
        let is_strict = path != ProgramPath::OneKey || !self.watches.is_empty() || is_cached;
        let max_staleness = match &keys[..] {
            [key] if !writes && !is_strict => {
                self.max_staleness.or_else(|| self.server.node.port.keyspace_staleness(key))
            }
            _ => None,
        };
        let summary = CommandSummary {
            name: invocation.name(),
            key: keys.first().cloned(),
            writes,
            max_staleness: max_staleness.unwrap_or(Duration::ZERO),
            scripts,
            lookups,
            selects,
        };
        let request = Request {
            program: invocation.pack(keys),
            path,
            has_undeclared_keys: has_undeclared_keys || !summary.scripts.is_empty(),
            may_be_stale: !summary.max_staleness.is_zero(),
        };
        Ok(Action::Submit { request, order: self.order, watches, summary })
    }
}

fn run_without_keys<'a>(invocation: &Invocation) -> Result<Action<'a>> {
    let ran = invocation.run(&mut invocation.empty_db(wall_clock())).map_err(Error::Needs)?;
    Ok(Action::Reply(Reply::Encoded(ran.reply)))
}

/// Sorts a program's keys, and drops repeats.
pub fn distinct(mut keys: Vec<Key>) -> Result<Vec<Key>> {
    keys.sort();
    keys.dedup();
    if keys.len() > MAX_KEYS { Err(Error::new(Failure::TooManyKeys.to_string())) } else { Ok(keys) }
}
