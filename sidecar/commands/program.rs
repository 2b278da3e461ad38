//! Commands that take effect together, and how they travel to whichever node runs them.

use bytes::Bytes;
use pando::protocol::command::batch::Command;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::reply::{Applied, CommandReply};
use pando::protocol::command::value::{CurrentValue, Effect};
use pando::protocol::ids::{Key, Revision, WallTime};
use pando::protocol::transaction::program::{Program, ProgramResult, PubSubChannel, View};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};

use super::args::{Error, MAX_REPLY_BYTES, NeedsCoordinator, Result};
use super::db::{Db, TIME_IN_A_HURRY};
use super::spec::Run;
use super::stopwatch::Stopwatch;
use super::table::{find, lookup};
use crate::resp::reply::{Protocol, Reply};

/// What a command needs to know of the connection that it came from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Setting {
    pub protocol: Protocol,
    pub max_value_bytes: usize,
}

/// One command, or those of an `EXEC`.
#[derive(Clone)]
pub struct Invocation {
    pub setting: Setting,
    pub commands: Vec<Vec<Bytes>>,
    pub is_exec: bool,
}

/// Goes in front of the arguments of all the commands.
#[derive(Serialize, Deserialize)]
struct Envelope {
    setting: Setting,
    lengths: Vec<usize>,
    is_exec: bool,
    /// For a program on one key, which does nothing unless that is still at this revision.
    watched: Option<Revision>,
}

/// Follows the envelope, where a node of wire version 2 ignores it, and from which it has none.
#[derive(Default, Serialize, Deserialize)]
struct Extension {
    database: u16,
    seed: u64,
    /// For a program on several keys.
    watched: Vec<(Key, Revision)>,
}

/// What a program that a coordinator has run sends back to its sidecar.
#[derive(Serialize, Deserialize)]
pub struct RoundReply {
    /// For the client.
    pub bytes: Bytes,
    /// To be published now.
    pub messages: Vec<(PubSubChannel, Bytes)>,
    /// It could not have run on the one-key path.
    pub was_wide: bool,
}

fn call(db: &mut Db, args: &[Bytes]) -> Result {
    match lookup(args)?.run {
        Run::Data(function) => function(db, args),
        Run::Script(function) => function(db, args, find),
        Run::Session => Err(Error::fixed("ERR This Redis command is not allowed from script")),
    }
}

impl Invocation {
    pub fn name(&self) -> &'static str {
        let only = self.commands.first().filter(|_| !self.is_exec);
        only.and_then(|args| lookup(args).ok()).map_or("exec", |spec| spec.name)
    }

    /// The command `name` on one key, with no other argument.
    pub fn on_key(setting: Setting, name: &'static str, key: &Key) -> Program {
        let commands = vec![vec![name.into(), key.name().clone()]];
        Self { setting, commands, is_exec: false }.pack(
            key.database(),
            vec![key.clone()],
            Vec::new(),
        )
    }

    /// For whichever node runs it. It does nothing unless the watched keys are at those revisions.
    pub fn pack(
        &self,
        database: u16,
        keys: Vec<Key>,
        mut watched: Vec<(Key, Revision)>,
    ) -> Program {
        let (mut writes, mut needs_data, mut has_script) = (false, false, false);
        for (spec, args) in self.commands.iter().filter_map(|it| Some((lookup(it).ok()?, it))) {
            writes |= spec.writes;
            needs_data |= (spec.needs_data)(args);
            has_script |= matches!(spec.run, Run::Script(_));
        }
        let envelope = Envelope {
            setting: self.setting,
            lengths: self.commands.iter().map(Vec::len).collect(),
            is_exec: self.is_exec,
            watched: watched.pop_if(|_| keys.len() == 1).map(|(_, revision)| revision),
        };
        let extension =
            Extension { database, seed: if has_script { rand::random() } else { 0 }, watched };
        let head = postcard::to_stdvec(&(envelope, extension)).expect("these always serialise");
        let args =
            [head.into()].into_iter().chain(self.commands.iter().flatten().cloned()).collect();
        Program { keys, command: Command { writes, needs_data, args, step: None } }
    }

    /// Returns the bytes for the client.
    pub fn run(&self, db: &mut Db) -> std::result::Result<Bytes, NeedsCoordinator> {
        let (mut replies, mut bytes) = (Vec::new(), 0);
        for args in &self.commands {
            if !replies.is_empty() && db.is_late() {
                return Err(NeedsCoordinator);
            }
            let reply = match call(db, args) {
                Err(Error::Needs(need)) => return Err(need),
                result => result.unwrap_or_else(Reply::from),
            };
            bytes += reply.size();
            if bytes > MAX_REPLY_BYTES {
                db.discard_changes();
                return Ok(Reply::from(Error::REPLY_TOO_LARGE).encode(self.setting.protocol));
            }
            replies.push(reply);
        }
        Ok((if self.is_exec { Reply::Array } else { Reply::Several })(replies)
            .encode(self.setting.protocol))
    }
}

/// A program as it has arrived.
struct Unpacked {
    program: Invocation,
    extension: Extension,
}

impl Unpacked {
    /// `key` is the program's first.
    fn new(args: &[Bytes], key: Option<&Key>) -> Option<Self> {
        let (head, mut rest) = args.split_first()?;
        let (envelope, extension) = postcard::take_from_bytes(head).ok()?;
        let Envelope { setting, lengths, is_exec, watched } = envelope;
        let mut extension = postcard::from_bytes(extension).unwrap_or_else(|_| Extension {
            database: key.map_or(0, Key::database),
            seed: rand::random(),
            watched: Vec::new(),
        });
        extension.watched.extend(watched.and_then(|revision| Some((key?.clone(), revision))));
        let commands =
            lengths.into_iter().map(|length| rest.split_off(..length).map(<[_]>::to_vec));
        let program = Invocation { setting, commands: commands.collect::<Option<_>>()?, is_exec };
        Some(Self { program, extension })
    }

    fn db(&self, now: WallTime) -> Db {
        let mut db = Db::new(self.extension.database, now, self.program.setting.max_value_bytes);
        db.rng = SmallRng::seed_from_u64(self.extension.seed);
        db
    }

    fn run(
        &self,
        db: &mut Db,
        revision_of: impl Fn(&Key) -> Revision,
    ) -> std::result::Result<Bytes, NeedsCoordinator> {
        match self.extension.watched.iter().all(|(key, watched)| revision_of(key) == *watched) {
            true => self.program.run(db),
            false => Ok(Reply::NilArray.encode(self.program.setting.protocol)),
        }
    }
}

fn effect_on_only_key(db: Db) -> Effect {
    db.into_changes()
        .next()
        .map_or(Effect::Keep, |(_, new)| new.map_or(Effect::Delete, Effect::Put))
}

fn unreadable() -> Bytes {
    Reply::error("ERR a site cannot read the command; upgrade the sites first")
        .encode(Protocol::Resp2)
}

/// What commands mean, for the protocol.
pub struct Redis;

impl Machine for Redis {
    fn apply(&self, args: &[Bytes], found: CurrentValue) -> Applied {
        let stopwatch = Stopwatch::start();
        let Some(unpacked) = Unpacked::new(args, Some(found.key)) else {
            return Applied::answer(Effect::Keep, unreadable());
        };
        let mut db = unpacked.db(found.now);
        db.hurry = Some(stopwatch.clone());
        db.load(found.key.clone(), found.value.cloned());
        match unpacked.run(&mut db, |_| found.revision) {
            Ok(reply) => Applied {
                effect: effect_on_only_key(db),
                reply: CommandReply::Answer(reply),
                spent: stopwatch.elapsed(),
            },
            Err(NeedsCoordinator) => Applied::needs_transaction(stopwatch.elapsed()),
        }
    }

    fn run(&self, program: &Program, view: &View) -> ProgramResult {
        let stopwatch = Stopwatch::start();
        let mut reply = RoundReply { bytes: Bytes::new(), messages: Vec::new(), was_wide: false };
        let mut changes = Vec::new();
        if let Some(unpacked) = Unpacked::new(&program.command.args, program.keys.first()) {
            let mut db = unpacked.db(view.now());
            db.view = Some(view.clone());
            // It stops short only if it lacks so many keys that the run does not count.
            reply.bytes = unpacked.run(&mut db, |key| view.get(key).revision).unwrap_or_default();
            reply.messages = std::mem::take(&mut db.messages);
            reply.was_wide = db.touched_keys().nth(1).is_some()
                || !reply.messages.is_empty()
                || stopwatch.elapsed() > TIME_IN_A_HURRY;
            changes.extend(db.into_changes());
        } else {
            reply.bytes = unreadable();
        }
        let reply = postcard::to_stdvec(&reply).expect("a reply always serialises").into();
        ProgramResult { changes, reply, spent: stopwatch.elapsed() }
    }
}
