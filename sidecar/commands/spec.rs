//! One row of the command table: a command's name, arity, keys and function.

use bytes::Bytes;
use pando::protocol::ids::Key;

use super::args::{Result, Subcommands, keyword};
use super::db::{self, Db};
use super::events::EventClasses;
use crate::resp::request::parse_integer;

pub struct Spec {
    pub name: &'static str,
    /// As in Redis: the number of arguments with the name, or if negative the least number.
    pub arity: i32,
    pub writes: bool,
    pub keys: Keys,
    /// If there are any, a request for another is refused before it is queued or run.
    pub subcommands: &'static Subcommands,
    /// It may touch keys beyond those, as `SORT` does with `BY`.
    pub has_undeclared_keys: bool,
    /// It draws from the `Db`'s random numbers, which must then differ from one call to the next.
    pub is_random: bool,
    /// Which argument says how long it waits for something to pop. A negative one counts from the end.
    pub timeout_at: Option<isize>,
    /// Whether, with these arguments, it looks at the data of the value that it finds.
    pub needs_data: fn(&[Bytes]) -> bool,
    pub run: Run,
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

    pub const fn with_undeclared_keys(self) -> Self {
        Self { has_undeclared_keys: true, ..self }
    }

    /// Its key follows the subcommand.
    pub const fn subcommands(self, subcommands: &'static Subcommands) -> Self {
        Self { subcommands, keys: Keys::Span { first: 2, last: 2, step: 1 }, ..self }
    }

    pub const fn random(self) -> Self {
        Self { is_random: true, ..self }
    }

    pub const fn blocking(self, timeout_at: isize) -> Self {
        Self { timeout_at: Some(timeout_at), ..self }
    }

    /// Whether it is a command that only reads, and no script.
    pub fn is_plain_read(&self) -> bool {
        !self.writes && matches!(self.run, Run::Data(_))
    }

    /// Whether the number of arguments suits its arity.
    pub fn accepts(&self, args: &[Bytes]) -> bool {
        let count = args.len() as i32;
        count == self.arity || self.arity < 0 && count >= -self.arity
    }

    pub fn timeout_argument<'a>(&self, args: &'a [Bytes]) -> Option<&'a Bytes> {
        args.get(position(self.timeout_at?, args))
    }

    /// Runs its function, and records the keys that a read has missed.
    pub fn call(&self, function: Function, db: &mut Db, args: &[Bytes]) -> Result {
        db.pages.begin_command();
        let reply = function(db, args);
        if !self.writes && db.events.wanted.contains(EventClasses::MISS) && reply.is_ok() {
            for name in self.keys.names(args) {
                if matches!(db.info(name), Ok(None)) {
                    db.notify(EventClasses::MISS, "keymiss", name);
                }
            }
        }
        reply
    }

    pub fn keys_of(&self, database: u16, args: &[Bytes]) -> Result<Vec<Key>> {
        self.keys.names(args).into_iter().map(|name| db::key(database, name)).collect()
    }
}

/// What a command does. The arguments start with its name, and their number suits its arity.
pub type Function = fn(&mut Db, &[Bytes]) -> Result;

/// A script is a row of the table that calls other rows, so it is handed the way to find them.
pub type ScriptFunction = fn(&mut Db, &[Bytes], FindCommand) -> Result;

pub type FindCommand = fn(&Bytes) -> Option<&'static Spec>;

/// Where a command runs.
#[derive(Clone, Copy)]
pub enum Run {
    /// Wherever its keys' values are at hand, which for a write of one key is the delegate.
    Data(Function),
    Script(ScriptFunction),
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
    /// Every other argument after their count, which is the first.
    CountedPairs,
    /// It acts on all keys.
    Unnamed,
    /// The first half of those that follow the option `STREAMS`.
    Streams,
    /// The first argument, and any that follows the option `STORE` or `STOREDIST`.
    FirstAndStored {
        options_at: usize,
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
            Self::None | Self::Unnamed => Vec::new(),
            Self::CountedPairs => {
                let count = parse_integer(&args[1]).and_then(|count| usize::try_from(count).ok());
                args[2..].iter().step_by(2).take(count.unwrap_or(0)).collect()
            }
            Self::Span { first, last, step } => {
                args.iter().take(position(last, args) + 1).skip(first).step_by(step).collect()
            }
            Self::Counted { at, and_first } => {
                let count = parse_integer(&args[at]).and_then(|count| usize::try_from(count).ok());
                let counted =
                    count.and_then(|count| args[at + 1..].get(..count)).unwrap_or_default();
                and_first.then(|| &args[1]).into_iter().chain(counted).collect()
            }
            Self::Streams => {
                let mut rest = &args[1..];
                while let [word, after @ ..] = rest {
                    let skipped = match keyword(word).as_str() {
                        "streams" => return after[..after.len() / 2].iter().collect(),
                        "group" => 2,
                        "count" | "block" => 1,
                        _ => 0,
                    };
                    rest = after.get(skipped..).unwrap_or_default();
                }
                Vec::new()
            }
            Self::FirstAndStored { options_at } => {
                let mut names = vec![&args[1]];
                let mut options = args.iter().skip(options_at);
                while let Some(word) = options.next() {
                    if matches!(keyword(word).as_str(), "store" | "storedist") {
                        names.extend(options.next());
                    }
                }
                names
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

pub const fn script(name: &'static str, writes: bool, function: ScriptFunction) -> Spec {
    Spec {
        writes,
        keys: Keys::counted(2),
        is_random: true,
        needs_data: |_| true,
        run: Run::Script(function),
        ..session(name, -3)
    }
}

/// A command that `server::dispatch` answers on the connection.
pub const fn session(name: &'static str, arity: i32) -> Spec {
    Spec {
        name,
        arity,
        writes: false,
        keys: Keys::None,
        subcommands: &[],
        has_undeclared_keys: false,
        is_random: false,
        timeout_at: None,
        needs_data: |_| false,
        run: Run::Session,
    }
}
