//! The one table of commands, which each family adds its rows to. It drives dispatch, `COMMAND` and
//! `docs/compatibility.md`.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use pando::protocol::ids::Key;

use super::args::{Error, Result, excerpt, float, keyword};
use super::db::{self, Db};
use super::{
    bitmaps, compare, expiry, hashes, keyless, keys, lists, script, sets, sort, sorted_sets,
    strings,
};
use crate::resp::request::parse_integer;

pub const FAMILIES: &[(&str, &[&[Spec]])] = &[
    ("string", &[strings::COMMANDS]),
    ("compare-and-set", &[compare::COMMANDS]),
    ("bitmap", &[bitmaps::COMMANDS]),
    ("generic", &[keys::COMMANDS, expiry::COMMANDS, sort::COMMANDS, keyless::KEYSPACE]),
    ("hash", &[hashes::COMMANDS]),
    ("list", &[lists::COMMANDS]),
    ("set", &[sets::COMMANDS]),
    ("sorted-set", &[sorted_sets::COMMANDS]),
    ("transactions", &[keyless::TRANSACTIONS]),
    ("scripting", &[script::COMMANDS]),
    ("pubsub", &[keyless::PUBSUB]),
    ("connection", &[keyless::CONNECTION]),
];

/// Redis has these, so a client deserves better than to be told that they are unknown.
const UNSUPPORTED: &str = "acl bgrewriteaof bgsave cluster debug dump fcall fcall_ro function geoadd \
    geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch \
    geosearchstore hexpire hexpireat hexpiretime hgetdel hgetex hpersist hpexpire hpexpireat \
    hpexpiretime hpttl hsetex httl lastsave latency memory migrate module monitor object pfadd \
    pfcount pfmerge psync replicaof restore role save shutdown slaveof swapdb sync wait \
    waitaof xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup \
    xrevrange xsetid xtrim";

pub struct Spec {
    pub name: &'static str,
    /// As in Redis: the number of arguments with the name, or if negative the least number.
    pub arity: i32,
    pub writes: bool,
    pub keys: Keys,
    /// It may touch keys beyond those.
    pub roams: bool,
    /// Which argument says how long it waits for something to pop. A negative one counts from the end.
    pub timeout_at: Option<isize>,
    /// Whether, with these arguments, it looks at the data of the value that it finds.
    pub needs_data: fn(&[Bytes]) -> bool,
    pub run: Run,
}

pub type Function = fn(&mut Db, &[Bytes]) -> Result;

#[derive(Clone, Copy)]
pub enum Run {
    /// Wherever its keys' values are at hand.
    Data(Function),
    Script(Function),
    /// On the client's connection, and never in a transaction or script.
    Session,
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
    /// Those that follow their count, and perhaps the first argument.
    Counted {
        at: usize,
        and_first: bool,
    },
}

impl Keys {
    pub const ALL: Self = Self::Span { first: 1, last: -1, step: 1 };
    pub const ALL_BUT_LAST: Self = Self::Span { first: 1, last: -2, step: 1 };
    pub const FIRST_TWO: Self = Self::Span { first: 1, last: 2, step: 1 };

    pub const fn counted(at: usize) -> Self {
        Self::Counted { at, and_first: false }
    }

    pub fn names(self, args: &[Bytes]) -> Vec<&Bytes> {
        match self {
            Self::None => Vec::new(),
            Self::Span { first, last, step } => {
                args.iter().take(position(last, args) + 1).skip(first).step_by(step).collect()
            }
            Self::Counted { at, and_first } => {
                let count = parse_integer(&args[at]).and_then(|count| usize::try_from(count).ok());
                let counted =
                    count.and_then(|count| args[at + 1..].get(..count)).unwrap_or_default();
                and_first.then(|| &args[1]).into_iter().chain(counted).collect()
            }
        }
    }
}

fn position(index: isize, args: &[Bytes]) -> usize {
    if index < 0 { args.len().saturating_add_signed(index) } else { index as usize }
}

/// A command that reads the key in its first argument.
pub const fn read(name: &'static str, arity: i32, function: Function) -> Spec {
    let keys = Keys::Span { first: 1, last: 1, step: 1 };
    Spec { keys, needs_data: |_| true, run: Run::Data(function), ..session(name, arity) }
}

/// A command that may change the key in its first argument.
pub const fn write(name: &'static str, arity: i32, function: Function) -> Spec {
    Spec { writes: true, ..read(name, arity, function) }
}

pub const fn script(name: &'static str, writes: bool, function: Function) -> Spec {
    Spec { writes, keys: Keys::counted(2), run: Run::Script(function), ..read(name, -3, function) }
}

pub const fn session(name: &'static str, arity: i32) -> Spec {
    Spec {
        name,
        arity,
        writes: false,
        keys: Keys::None,
        roams: false,
        timeout_at: None,
        needs_data: |_| false,
        run: Run::Session,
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

    pub const fn roaming(self) -> Self {
        Self { roams: true, ..self }
    }

    pub const fn blocking(self, timeout_at: isize) -> Self {
        Self { timeout_at: Some(timeout_at), ..self }
    }

    pub fn timeout_argument<'a>(&self, args: &'a [Bytes]) -> Option<&'a Bytes> {
        args.get(position(self.timeout_at?, args))
    }

    pub fn keys_of(&self, database: u16, args: &[Bytes]) -> Result<Vec<Key>> {
        self.keys.names(args).into_iter().map(|name| db::key(database, name)).collect()
    }
}

/// How long a blocking command waits; `None` is for ever.
pub fn timeout(text: &[u8]) -> Result<Option<Duration>> {
    match float(text).map(|seconds| (seconds * 1000.0).ceil()) {
        None => Err(Error::fixed("ERR timeout is not a float or out of range")),
        Some(ms) if ms >= i64::MAX as f64 => Err(Error::fixed("ERR timeout is out of range")),
        Some(ms) if ms < 0.0 => Err(Error::fixed("ERR timeout is negative")),
        Some(ms) => Ok((ms > 0.0).then(|| Duration::from_millis(ms as u64))),
    }
}

pub fn find(name: &Bytes) -> Option<&'static Spec> {
    static BY_NAME: LazyLock<HashMap<&[u8], &Spec>> = LazyLock::new(|| {
        let specs = FAMILIES.iter().flat_map(|(_, parts)| parts.iter().copied().flatten());
        specs.map(|spec| (spec.name.as_bytes(), spec)).collect()
    });
    // Each request is looked up several times, so this allocates nothing.
    let mut buffer = [0; 32];
    let lower = buffer.get_mut(..name.len())?;
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    BY_NAME.get(&*lower).copied()
}

/// The command that a request names, if the number of arguments suits it.
pub fn lookup(args: &[Bytes]) -> Result<&'static Spec> {
    let (name, rest) = args.split_first().ok_or(Error::SYNTAX)?;
    let spec = find(name).ok_or_else(|| unknown(name, rest))?;
    let count = args.len() as i32;
    let fits = count == spec.arity || spec.arity < 0 && count >= -spec.arity;
    if fits { Ok(spec) } else { Err(Error::arity(spec.name)) }
}

fn unknown(name: &Bytes, args: &[Bytes]) -> Error {
    if let Some(known) = UNSUPPORTED.split(' ').find(|known| *known == keyword(name)) {
        return Error::new(format!("ERR unknown command '{known}': Pando does not support it"));
    }
    let mut shown = String::new();
    for arg in args {
        let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", excerpt(arg, room));
    }
    let name = excerpt(name, 128);
    Error::new(format!("ERR unknown command '{name}', with args beginning with: {shown}"))
}
