//! Carries Redis commands through the protocol, to whichever node runs them.

use bytes::Bytes;
use pando::protocol::{Applied, Command, Effect, Key, Machine, Value, WallTime};
use serde::{Deserialize, Serialize};

use super::args::Error;
use super::db::Db;
use super::table::{Run, Spec, lookup};
use crate::resp::{Protocol, Reply};

/// What a command needs to know of the connection that it came from. It travels in front of the
/// command's arguments.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Setting {
    pub protocol: Protocol,
    pub max_value_bytes: usize,
}

impl Setting {
    pub fn command(self, spec: &Spec, args: Vec<Bytes>) -> Command {
        let needs_data = (spec.needs_data)(&args);
        let setting = postcard::to_stdvec(&self).expect("a setting always serialises").into();
        Command {
            writes: spec.writes,
            needs_data,
            args: [setting].into_iter().chain(args).collect(),
        }
    }
}

/// Its replies are the bytes for the client.
pub struct Redis;

impl Machine for Redis {
    fn apply(&self, key: &Key, args: &[Bytes], current: Option<&Value>, now: WallTime) -> Applied {
        let setting = args.first().and_then(|first| postcard::from_bytes::<Setting>(first).ok());
        let Some(Setting { protocol, max_value_bytes }) = setting else {
            let reply = Reply::error("ERR a site cannot read the command; upgrade the sites first");
            return Applied { effect: Effect::Keep, reply: reply.encode(Protocol::Resp2) };
        };
        let mut db = Db::new(key.database(), now, max_value_bytes);
        db.load(key.clone(), current.cloned());
        let result = lookup(&args[1..]).and_then(|spec| match spec.run {
            Run::Data(function) => function(&mut db, &args[1..]),
            Run::Session(_) => Err(Error::SYNTAX),
        });
        let effect = if result.is_ok() { db.effect(key) } else { Effect::Keep };
        Applied { effect, reply: result.unwrap_or_else(Reply::from).encode(protocol) }
    }
}
