//! Commands that take effect together, and how they travel to whichever node runs them.
//!
//! The sidecar packs an [`Invocation`] into the library's [`Program`], whose arguments the protocol
//! carries without reading them. The node that has the values, which for a write of one key is the
//! delegate, hands them to [`Redis`]. That unpacks the invocation and runs it.

use bytes::Bytes;
use pando::collections::collection::{Kind, has_field_expiries};
use pando::protocol::command::batch::Command;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::reply::{Applied, CommandReply};
use pando::protocol::command::value::{CurrentValue, Effect, Value};
use pando::protocol::ids::{Key, Revision, WallTime};
use pando::protocol::pages::view::PageView;
use pando::protocol::transaction::inquiry::PubSubChannel;
use pando::protocol::transaction::program::{Program, ProgramResult, View};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};

use super::args::{Error, MAX_REPLY_BYTES, NeedsCoordinator, Result};
use super::db::{Changes, Db, ONE_KEY_TIME_LIMIT};
use super::events::{EventClasses, KeyEvent};
use super::loaded::StorageLimits;
use super::spec::Run;
use super::stopwatch::Stopwatch;
use super::table::{find, lookup};
use crate::resp::reply::{Protocol, Reply};

/// What a command needs to know of the connection that it came from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ClientOptions {
    pub protocol: Protocol,
    pub max_value_bytes: usize,
    /// See [`StorageLimits`]. It travels in the extension.
    #[serde(skip)]
    pub may_page: bool,
    /// The events to send back with the reply. They travel in the extension too.
    #[serde(skip)]
    pub events: EventClasses,
}

impl ClientOptions {
    /// For the sidecar's own commands, which store no value.
    pub const INTERNAL: Self = Self {
        protocol: Protocol::Resp2,
        max_value_bytes: 0,
        may_page: false,
        events: EventClasses(0),
    };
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
    may_page: bool,
    events: EventClasses,
}

/// What a run of a program comes to.
pub struct RunResult {
    /// For the client.
    pub reply: Bytes,
    pub changes: Changes,
}

/// What a program that a coordinator has run sends back to its sidecar.
#[derive(Serialize, Deserialize)]
pub struct RoundReply {
    /// For the client.
    pub bytes: Bytes,
    /// To be published now.
    pub messages: Vec<(PubSubChannel, Bytes)>,
    pub events: Vec<KeyEvent>,
    /// It could not have run on the one-key path.
    pub needed_coordinator: bool,
}

/// Starts a reply on the one-key path that has events in front of it. No reply in RESP starts so.
const HAS_EVENTS: u8 = 0xfe;

fn attach_events(reply: Bytes, events: &[KeyEvent]) -> Bytes {
    if events.is_empty() {
        return reply;
    }
    let head = postcard::to_stdvec(&(HAS_EVENTS, events)).expect("events always serialise");
    [&head[..], &reply].concat().into()
}

/// The reverse: the bytes for the client, and the events.
pub fn detach_events(reply: Bytes) -> (Bytes, Vec<KeyEvent>) {
    match reply.strip_prefix(&[HAS_EVENTS]).and_then(|it| postcard::take_from_bytes(it).ok()) {
        Some((events, rest)) => (reply.slice_ref(rest), events),
        None => (reply, Vec::new()),
    }
}

fn call(db: &mut Db, args: &[Bytes]) -> Result {
    let spec = lookup(args)?;
    match spec.run {
        Run::Data(function) => spec.call(function, db, args),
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
        self.db(now, PageView::default())
    }

    fn db(&self, now: WallTime, pages: PageView) -> Db {
        let ClientOptions { max_value_bytes, may_page, .. } = self.client_options;
        let mut db =
            Db::new(self.database, now, StorageLimits { max_value_bytes, may_page }, pages);
        db.events.wanted = self.client_options.events;
        db
    }

    /// For whichever node runs it. `keys` are those that it names, in order and without repeats.
    pub fn pack(&self, keys: Vec<Key>) -> Program {
        let mut writes = false;
        let mut needs_data = false;
        let mut is_random = false;
        for (spec, args) in self.commands.iter().filter_map(|it| Some((lookup(it).ok()?, it))) {
            writes |= spec.writes;
            needs_data |= (spec.needs_data)(args);
            is_random |= spec.is_random;
        }
        let envelope = Envelope {
            client_options: self.client_options,
            lengths: self.commands.iter().map(Vec::len).collect(),
            is_exec: self.is_exec,
            watched: None,
        };
        let seed = if is_random { rand::random() } else { 0 };
        let ClientOptions { may_page, events, .. } = self.client_options;
        let extension =
            Extension { database: self.database, seed, watched: Vec::new(), may_page, events };
        let head = encode_head(&envelope, &extension);
        let args = [head].into_iter().chain(self.commands.iter().flatten().cloned()).collect();
        Program { keys, command: Command { writes, needs_data, args, step: None } }
    }

    pub fn run(&self, db: &mut Db) -> std::result::Result<RunResult, NeedsCoordinator> {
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
                return Ok(self.refuse(db, Error::REPLY_TOO_LARGE.into()));
            }
            replies.push(reply);
        }
        db.pages.begin_command();
        Ok(match db.take_changes() {
            _ if db.pages.is_over_allowance() => self.refuse(db, Error::READS_TOO_MUCH.into()),
            Err(error) => self.refuse(db, error.into()),
            Ok(changes) => {
                let reply = (if self.is_exec { Reply::Array } else { Reply::Several })(replies);
                RunResult { reply: reply.encode(self.client_options.protocol), changes }
            }
        })
    }

    /// The result of a program of which nothing is applied.
    fn refuse(&self, db: &mut Db, reply: Reply) -> RunResult {
        db.messages.clear();
        db.events.events.clear();
        RunResult { reply: reply.encode(self.client_options.protocol), changes: Changes::default() }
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
        let Envelope { mut client_options, lengths, is_exec, watched } = envelope;
        let mut extension = postcard::from_bytes(extension).unwrap_or_else(|_| Extension {
            database: key.map_or(0, Key::database),
            seed: rand::random(),
            ..Extension::default()
        });
        client_options.may_page = extension.may_page;
        client_options.events = extension.events;
        extension.watched.extend(watched.and_then(|revision| Some((key?.clone(), revision))));
        let commands =
            lengths.into_iter().map(|length| rest.split_off(..length).map(<[_]>::to_vec));
        let commands = commands.collect::<Option<_>>()?;
        let invocation =
            Invocation { client_options, database: extension.database, commands, is_exec };
        Some(Self { invocation, extension })
    }

    fn db(&self, now: WallTime, pages: PageView) -> Db {
        let mut db = self.invocation.db(now, pages);
        db.rng = SmallRng::seed_from_u64(self.extension.seed);
        db
    }

    fn run(
        &self,
        db: &mut Db,
        revision_of: impl Fn(&Key) -> Revision,
    ) -> std::result::Result<RunResult, NeedsCoordinator> {
        match self.extension.watched.iter().all(|(key, watched)| revision_of(key) == *watched) {
            true => self.invocation.run(db),
            false => Ok(self.invocation.refuse(db, Reply::NilArray)),
        }
    }

    fn run_at_coordinator(&self, view: &View, stopwatch: &Stopwatch) -> (RoundReply, Changes) {
        let mut db = self.db(view.now(), view.pages());
        db.view = Some(view.clone());
        // The need for a coordinator here means more keys than a round may have. The view has noted
        // as much, so the coordinator discards this run and refuses the program itself.
        let ran = self.run(&mut db, |key| view.get(key).revision).unwrap_or_else(|_| {
            self.invocation.refuse(&mut db, Reply::error(Failure::TooManyKeys))
        });
        let messages = std::mem::take(&mut db.messages);
        let needed_coordinator = db.touched_keys() > 1
            || db.has_searched
            || !messages.is_empty()
            || stopwatch.elapsed() > ONE_KEY_TIME_LIMIT;
        let events = db.events.events;
        (RoundReply { bytes: ran.reply, messages, events, needed_coordinator }, ran.changes)
    }

    /// Whether it may turn the value into pages, which takes several times its size in memory.
    fn may_page(&self, value: &Value) -> bool {
        self.extension.may_page
            && !value.is_paged()
            && value.kind != Kind::String as u8
            && self.writes()
    }

    fn writes(&self) -> bool {
        self.invocation.commands.iter().any(|args| lookup(args).is_ok_and(|spec| spec.writes))
    }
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
        if let Some(value) = found.value.filter(|value| unpacked.may_page(value))
            && found.pages.charge(value.data.len()).is_err()
        {
            return Applied::needs_coordinator(stopwatch.elapsed());
        }
        let mut db = unpacked.db(found.now, found.pages.clone());
        db.one_key_stopwatch = Some(stopwatch.clone());
        db.is_plain_read =
            found.value.is_some_and(|it| has_field_expiries(it.kind)) && !unpacked.writes();
        db.load(found.key.clone(), found.value.cloned());
        match unpacked.run(&mut db, |_| found.revision) {
            Ok(RunResult { reply, mut changes }) => Applied {
                effect: match changes.values.pop() {
                    Some((_, new)) => new.map_or(Effect::Delete, Effect::Put),
                    None => Effect::Keep,
                },
                reply: CommandReply::Answer(attach_events(reply, &db.events.events)),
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
                (
                    RoundReply {
                        bytes,
                        messages: Vec::new(),
                        events: Vec::new(),
                        needed_coordinator: false,
                    },
                    Changes::default(),
                )
            }
        };
        let reply = postcard::to_stdvec(&reply).expect("a reply always serialises").into();
        let Changes { values, page_copies } = changes;
        ProgramResult { changes: values, page_copies, reply, spent: stopwatch.elapsed() }
    }
}
