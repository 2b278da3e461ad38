//! Commands that take effect together, and how they travel to whichever node runs them.

use std::time::{Duration, Instant};

use bytes::Bytes;
use pando::protocol::{Applied, Command, Effect, Found, MAX_VALUE_BYTES, Machine, Revision};
use serde::{Deserialize, Serialize};

use super::args::{Error, Need, Result};
use super::db::Db;
use super::table::{Run, lookup};
use crate::resp::{Protocol, Reply};

/// The most that a version's body is sure to have room for.
pub const MAX_REPLY_BYTES: usize = MAX_VALUE_BYTES + (512 << 10);
/// A program that needs longer moves to its sidecar, where it holds nobody else up.
const TIME_IN_A_HURRY: Duration = Duration::from_millis(20);

/// What a command needs to know of the connection that it came from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Setting {
    pub protocol: Protocol,
    pub max_value_bytes: usize,
}

/// One command, or those of an `EXEC`.
#[derive(Clone)]
pub struct Program {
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
    watched: Option<Revision>,
}

pub fn call(db: &mut Db, args: &[Bytes]) -> Result {
    match lookup(args)?.run {
        Run::Data(function) | Run::Script(function) => function(db, args),
        Run::Session => Err(Error::fixed("ERR This Redis command is not allowed from script")),
    }
}

impl Program {
    pub fn name(&self) -> &'static str {
        let only = self.commands.first().filter(|_| !self.is_exec);
        only.and_then(|args| lookup(args).ok()).map_or("exec", |spec| spec.name)
    }

    pub fn writes(&self) -> bool {
        self.commands.iter().any(|args| lookup(args).is_ok_and(|spec| spec.writes))
    }

    /// For a program on one key. It does nothing unless that key is still at `watched`.
    pub fn command(&self, watched: Option<Revision>) -> Command {
        let needs_data =
            self.commands.iter().any(|args| lookup(args).is_ok_and(|spec| (spec.needs_data)(args)));
        let lengths = self.commands.iter().map(Vec::len).collect();
        let envelope = Envelope { setting: self.setting, lengths, is_exec: self.is_exec, watched };
        let envelope =
            postcard::to_stdvec(&envelope).expect("an envelope always serialises").into();
        let args = [envelope].into_iter().chain(self.commands.iter().flatten().cloned()).collect();
        Command { writes: self.writes(), needs_data, args, step: None }
    }

    fn unpack(args: &[Bytes]) -> Option<(Self, Option<Revision>)> {
        let (envelope, mut rest) = args.split_first()?;
        let Envelope { setting, lengths, is_exec, watched } =
            postcard::from_bytes(envelope).ok()?;
        let commands =
            lengths.into_iter().map(|length| rest.split_off(..length).map(<[_]>::to_vec));
        Some((Self { setting, commands: commands.collect::<Option<_>>()?, is_exec }, watched))
    }

    /// Returns the bytes for the client.
    pub fn run(&self, db: &mut Db) -> std::result::Result<Bytes, Need> {
        let (mut replies, mut bytes) = (Vec::new(), 0);
        for args in &self.commands {
            if !replies.is_empty() && db.is_late() {
                return Err(Need::Sidecar);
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

/// Its replies are the bytes for the client. An empty one means that the program did nothing, since
/// it needs more than this one key or node.
pub struct Redis;

impl Machine for Redis {
    fn apply(&self, args: &[Bytes], found: Found) -> Applied {
        let began = Instant::now();
        let (effect, reply) = apply(args, found, began + TIME_IN_A_HURRY);
        Applied { effect, reply, spent: began.elapsed() }
    }
}

fn apply(args: &[Bytes], found: Found, hurry_until: Instant) -> (Effect, Bytes) {
    let Some((program, watched)) = Program::unpack(args) else {
        let error = Reply::error("ERR a site cannot read the command; upgrade the sites first");
        return (Effect::Keep, error.encode(Protocol::Resp2));
    };
    if watched.is_some_and(|revision| revision != found.revision) {
        return (Effect::Keep, Reply::NilArray.encode(program.setting.protocol));
    }
    let mut db = Db::new(found.key.database(), found.now, program.setting.max_value_bytes);
    db.hurry_until = Some(hurry_until);
    db.load(found.key.clone(), found.value.cloned());
    match program.run(&mut db) {
        Ok(reply) => (db.into_effects().next().map_or(Effect::Keep, |(_, effect)| effect), reply),
        Err(_) => (Effect::Keep, Bytes::new()),
    }
}
