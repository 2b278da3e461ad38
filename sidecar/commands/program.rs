//! Commands that take effect together, and how they travel to whichever node runs them.
//!
//! The sidecar packs an [`Invocation`] into the library's [`Program`], whose arguments the protocol
//! carries without reading them. The node that has the values, which for a write of one key is the
//! delegate, hands them to [`Redis`]. That unpacks the invocation and runs it.

use bytes::Bytes;
use pando::protocol::command::batch::Command;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::reply::{Applied, CommandReply};
use pando::protocol::command::value::{CurrentValue, Effect, Value};
use pando::protocol::ids::{Key, Revision, WallTime};
use pando::protocol::transaction::program::{Program, ProgramResult, PubSubChannel, View};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};

use super::args::{Error, MAX_REPLY_BYTES, NeedsCoordinator, Result};
use super::db::{Db, ONE_KEY_TIME_LIMIT};
use super::spec::Run;
use super::stopwatch::Stopwatch;
use super::table::{find, lookup};
use crate::resp::reply::{Protocol, Reply};

/// What a command needs to know of the connection that it came from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ClientOptions {
    pub protocol: Protocol,
    pub max_value_bytes: usize,
}

/// One command, or those of an `EXEC`, as the client sent them.
pub struct Invocation {
    pub client_options: ClientOptions,
    pub database: u16,
    pub commands: Vec<Vec<Bytes>>,
    pub is_exec: bool,
}

/// Goes in front of the arguments of all the commands.
#[derive(Serialize, Deserialize)]
struct Envelope {
    client_options: ClientOptions,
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
    pub needed_coordinator: bool,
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

    pub fn single(client_options: ClientOptions, database: u16, command: Vec<Bytes>) -> Self {
        Self { client_options, database, commands: vec![command], is_exec: false }
    }

    /// The command `name` on one key, with no other argument.
    pub fn on_key(client_options: ClientOptions, name: &'static str, key: &Key) -> Program {
        let command = vec![name.into(), key.name().clone()];
        Self::single(client_options, key.database(), command).pack(vec![key.clone()])
    }

    /// For it to run on, with no key loaded yet.
    pub fn empty_db(&self, now: WallTime) -> Db {
        Db::new(self.database, now, self.client_options.max_value_bytes)
    }

    /// For whichever node runs it. `keys` are those that it names, in order and without repeats.
    pub fn pack(&self, keys: Vec<Key>) -> Program {
        let mut writes = false;
        let mut needs_data = false;
        let mut has_script = false;
        for (spec, args) in self.commands.iter().filter_map(|it| Some((lookup(it).ok()?, it))) {
            writes |= spec.writes;
            needs_data |= (spec.needs_data)(args);
            has_script |= matches!(spec.run, Run::Script(_));
        }
        let envelope = Envelope {
            client_options: self.client_options,
            lengths: self.commands.iter().map(Vec::len).collect(),
            is_exec: self.is_exec,
            watched: None,
        };
        let seed = if has_script { rand::random() } else { 0 };
        let extension = Extension { database: self.database, seed, watched: Vec::new() };
        let head = encode_head(&envelope, &extension);
        let args = [head].into_iter().chain(self.commands.iter().flatten().cloned()).collect();
        Program { keys, command: Command { writes, needs_data, args, step: None } }
    }

    /// Returns the bytes for the client.
    pub fn run(&self, db: &mut Db) -> std::result::Result<Bytes, NeedsCoordinator> {
        let mut replies = Vec::new();
        let mut bytes = 0;
        for args in &self.commands {
            if !replies.is_empty() && db.is_out_of_time() {
                return Err(NeedsCoordinator);
            }
            let reply = match call(db, args) {
                Err(Error::Needs(need)) => return Err(need),
                result => result.unwrap_or_else(Reply::from),
            };
            bytes += reply.size();
            if bytes > MAX_REPLY_BYTES {
                db.discard_changes();
                return Ok(Reply::from(Error::REPLY_TOO_LARGE).encode(self.client_options.protocol));
            }
            replies.push(reply);
        }
        Ok((if self.is_exec { Reply::Array } else { Reply::Several })(replies)
            .encode(self.client_options.protocol))
    }
}

/// A program's first argument.
fn encode_head(envelope: &Envelope, extension: &Extension) -> Bytes {
    postcard::to_stdvec(&(envelope, extension)).expect("these always serialise").into()
}

/// Makes a program from [`Invocation::pack`] do nothing unless the keys are at these revisions.
pub fn require_revisions(program: &mut Program, mut watched: Vec<(Key, Revision)>) {
    if watched.is_empty() {
        return;
    }
    let head = &mut program.command.args[0];
    let (mut envelope, mut extension): (Envelope, Extension) =
        postcard::from_bytes(head).expect("this sidecar has packed it");
    envelope.watched = watched.pop_if(|_| program.keys.len() == 1).map(|(_, revision)| revision);
    extension.watched = watched;
    *head = encode_head(&envelope, &extension);
}

/// A program as it has arrived.
struct Unpacked {
    invocation: Invocation,
    extension: Extension,
}

impl Unpacked {
    /// `key` is the program's first.
    fn new(args: &[Bytes], key: Option<&Key>) -> Option<Self> {
        let (head, mut rest) = args.split_first()?;
        let (envelope, extension) = postcard::take_from_bytes(head).ok()?;
        let Envelope { client_options, lengths, is_exec, watched } = envelope;
        let mut extension = postcard::from_bytes(extension).unwrap_or_else(|_| Extension {
            database: key.map_or(0, Key::database),
            seed: rand::random(),
            watched: Vec::new(),
        });
        extension.watched.extend(watched.and_then(|revision| Some((key?.clone(), revision))));
        let commands =
            lengths.into_iter().map(|length| rest.split_off(..length).map(<[_]>::to_vec));
        let commands = commands.collect::<Option<_>>()?;
        let invocation =
            Invocation { client_options, database: extension.database, commands, is_exec };
        Some(Self { invocation, extension })
    }

    fn db(&self, now: WallTime) -> Db {
        let mut db = self.invocation.empty_db(now);
        db.rng = SmallRng::seed_from_u64(self.extension.seed);
        db
    }

    fn run(
        &self,
        db: &mut Db,
        revision_of: impl Fn(&Key) -> Revision,
    ) -> std::result::Result<Bytes, NeedsCoordinator> {
        match self.extension.watched.iter().all(|(key, watched)| revision_of(key) == *watched) {
            true => self.invocation.run(db),
            false => Ok(Reply::NilArray.encode(self.invocation.client_options.protocol)),
        }
    }

    /// Returns the reply and the changed keys.
    fn run_at_coordinator(
        &self,
        view: &View,
        stopwatch: &Stopwatch,
    ) -> (RoundReply, Vec<(Key, Option<Value>)>) {
        let mut db = self.db(view.now());
        db.view = Some(view.clone());
        let bytes = match self.run(&mut db, |key| view.get(key).revision) {
            Ok(bytes) => bytes,
            // Here that means more keys than a round may have. The view has noted as much, so the
            // coordinator discards this run and refuses the program itself.
            Err(NeedsCoordinator) => Reply::error(Failure::TooManyKeys).encode(Protocol::Resp2),
        };
        let messages = std::mem::take(&mut db.messages);
        let needed_coordinator = db.touched_keys().nth(1).is_some()
            || !messages.is_empty()
            || stopwatch.elapsed() > ONE_KEY_TIME_LIMIT;
        (RoundReply { bytes, messages, needed_coordinator }, db.into_changes().collect())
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

/// What commands mean, for the protocol. Sites have one as well as sidecars.
pub struct Redis;

impl Machine for Redis {
    /// A read comes here in the sidecar, and a write on the node that builds the key's next
    /// version: usually the delegate.
    fn apply(&self, args: &[Bytes], found: CurrentValue) -> Applied {
        let stopwatch = Stopwatch::start();
        let Some(unpacked) = Unpacked::new(args, Some(found.key)) else {
            return Applied::answer(Effect::Keep, unreadable());
        };
        let mut db = unpacked.db(found.now);
        db.one_key_stopwatch = Some(stopwatch.clone());
        db.load(found.key.clone(), found.value.cloned());
        match unpacked.run(&mut db, |_| found.revision) {
            Ok(reply) => Applied {
                effect: effect_on_only_key(db),
                reply: CommandReply::Answer(reply),
                spent: stopwatch.elapsed(),
            },
            Err(NeedsCoordinator) => Applied::needs_coordinator(stopwatch.elapsed()),
        }
    }

    fn run(&self, program: &Program, view: &View) -> ProgramResult {
        let stopwatch = Stopwatch::start();
        let (reply, changes) = match Unpacked::new(&program.command.args, program.keys.first()) {
            Some(unpacked) => unpacked.run_at_coordinator(view, &stopwatch),
            None => {
                let bytes = unreadable();
                (RoundReply { bytes, messages: Vec::new(), needed_coordinator: false }, Vec::new())
            }
        };
        let reply = postcard::to_stdvec(&reply).expect("a reply always serialises").into();
        ProgramResult { changes, reply, spent: stopwatch.elapsed() }
    }
}
