//! Turns a command, a script or an `EXEC` into a program for the connection's sequencer.

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::ProgramPath;
use pando::protocol::ids::Key;
use pando::protocol::transaction::program::MAX_KEYS;

use crate::commands::args::{Error, Result};
use crate::commands::db::Db;
use crate::commands::program::Invocation;
use crate::commands::spec::{Run, Spec};
use crate::commands::table::lookup;
use crate::resp::reply::Reply;
use crate::server::action::{Action, Execution, Subject};
use crate::server::session::Session;
use crate::server::watch::Watch;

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
