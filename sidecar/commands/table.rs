//! The one table of commands, which each family of commands adds its rows to.

use std::collections::HashMap;
use std::sync::LazyLock;

use bytes::Bytes;
use pando::protocol::Key;

use super::args::{Error, Result, excerpt, keyword};
use super::db::{self, Db};
use super::{compare, expiry, keys, strings};

pub struct Spec {
    pub name: &'static str,
    /// As in Redis: the number of arguments with the name, or if negative the least number.
    pub arity: i32,
    pub writes: bool,
    pub keys: Keys,
    /// Whether, with these arguments, it looks at the data of the value that it finds.
    pub needs_data: fn(&[Bytes]) -> bool,
    pub run: Run,
}

pub type Function = fn(&mut Db, &[Bytes]) -> Result;

#[derive(Clone, Copy)]
pub enum Run {
    /// Wherever the key's next version is built or its current one is read.
    Data(Function),
    /// On the client's connection.
    Session(SessionCommand),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SessionCommand {
    Ping,
    Echo,
    Quit,
}

/// Which arguments are keys.
#[derive(Clone, Copy)]
pub enum Keys {
    None,
    /// From `first` to `last` in steps. A negative `last` counts from the end.
    Span {
        first: usize,
        last: isize,
        step: usize,
    },
}

impl Keys {
    pub const ALL: Self = Self::Span { first: 1, last: -1, step: 1 };
}

/// A command that reads the key in its first argument.
pub const fn read(name: &'static str, arity: i32, function: Function) -> Spec {
    let keys = Keys::Span { first: 1, last: 1, step: 1 };
    Spec { name, arity, writes: false, keys, needs_data: |_| true, run: Run::Data(function) }
}

/// A command that may change the key in its first argument.
pub const fn write(name: &'static str, arity: i32, function: Function) -> Spec {
    Spec { writes: true, ..read(name, arity, function) }
}

const fn session(name: &'static str, arity: i32, command: SessionCommand) -> Spec {
    Spec {
        name,
        arity,
        writes: false,
        keys: Keys::None,
        needs_data: |_| false,
        run: Run::Session(command),
    }
}

impl Spec {
    pub const fn keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    /// For a command that looks only at a key's existence, type and expiry, and then leaves the key
    /// alone or replaces it whole. No data is moved for it.
    pub const fn blind(self) -> Self {
        Self { needs_data: |_| false, ..self }
    }

    /// The keys that the arguments name, without repeats.
    pub fn keys_of(&self, database: u16, args: &[Bytes]) -> Result<Vec<Key>> {
        let Keys::Span { first, last, step } = self.keys else { return Ok(Vec::new()) };
        let last = if last < 0 { args.len().saturating_add_signed(last) } else { last as usize };
        let names = args.iter().take(last + 1).skip(first).step_by(step);
        let mut keys: Vec<Key> =
            names.map(|name| db::key(database, name)).collect::<Result<_>>()?;
        keys.sort();
        keys.dedup();
        Ok(keys)
    }
}

const CONNECTION: &[Spec] = &[
    session("ping", -1, SessionCommand::Ping),
    session("echo", 2, SessionCommand::Echo),
    session("quit", -1, SessionCommand::Quit),
];

const FAMILIES: &[&[Spec]] =
    &[CONNECTION, strings::COMMANDS, compare::COMMANDS, keys::COMMANDS, expiry::COMMANDS];

/// The command that a request names, if the number of arguments suits it.
pub fn lookup(args: &[Bytes]) -> Result<&'static Spec> {
    static BY_NAME: LazyLock<HashMap<&str, &Spec>> = LazyLock::new(|| {
        FAMILIES.iter().copied().flatten().map(|spec| (spec.name, spec)).collect()
    });
    let (name, rest) = args.split_first().ok_or(Error::SYNTAX)?;
    let spec = BY_NAME.get(keyword(name).as_str()).ok_or_else(|| unknown(name, rest))?;
    let count = args.len() as i32;
    let fits = count == spec.arity || spec.arity < 0 && count >= -spec.arity;
    if fits { Ok(spec) } else { Err(Error::arity(spec.name)) }
}

fn unknown(name: &[u8], args: &[Bytes]) -> Error {
    let mut shown = String::new();
    for arg in args {
        let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", excerpt(arg, room));
    }
    let name = excerpt(name, 128);
    Error::new(format!("ERR unknown command '{name}', with args beginning with: {shown}"))
}
