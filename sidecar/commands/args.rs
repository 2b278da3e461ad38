//! Reading a command's arguments, and the errors of Redis.

use std::borrow::Cow;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use bytes::Bytes;
use pando::glob;
use pando::protocol::limits::MAX_VALUE_BYTES;
use pando::protocol::pages::view::PageError;

use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

/// For a subcommand that takes any number of arguments.
pub const MANY: usize = usize::MAX;

/// Each with the numbers of arguments that may follow it.
pub type Subcommands = [(&'static str, RangeInclusive<usize>)];

/// The most that a version's body is sure to have room for.
pub const MAX_REPLY_BYTES: usize = MAX_VALUE_BYTES + (512 << 10);

#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// For the client. It starts with its code.
    Message(Cow<'static, str>),
    /// The command cannot run on the one-key path, and is run again by a coordinator.
    Needs(NeedsCoordinator),
    /// This run of the program does not count. It goes on, so as to name all the pages that it lacks.
    LacksPages,
}

impl From<PageError> for Error {
    fn from(error: PageError) -> Self {
        match error {
            PageError::NotAtHand => Self::LacksPages,
            PageError::Unreadable => Self::fixed("ERR the key was written by a newer release"),
        }
    }
}

/// A command needs another key, a channel, or more time or memory than a site allows.
#[derive(Clone, Debug, PartialEq)]
pub struct NeedsCoordinator;

pub type Result<T = Reply> = std::result::Result<T, Error>;

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const REPLY_TOO_LARGE: Self =
        Self::fixed("ERR a reply may hold at most 32 MiB, so nothing was applied");
    pub const READS_TOO_MUCH: Self = Self::fixed(
        "ERR a command or transaction may read at most 128 MiB, so nothing was applied",
    );
    pub const NOT_BUSY: Self = Self::fixed("NOTBUSY No scripts in execution right now.");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");

    pub const fn fixed(message: &'static str) -> Self {
        Self::Message(Cow::Borrowed(message))
    }

    pub fn new(message: String) -> Self {
        Self::Message(message.into())
    }

    pub fn invalid_expiry(command: &str) -> Self {
        Self::new(format!("ERR invalid expire time in '{command}' command"))
    }

    pub fn arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        match error {
            Error::Message(message) => Self::Error(message),
            Error::Needs(_) => Self::error("ERR the command needs a key that it does not name"),
            Error::LacksPages => Self::Nil,
        }
    }
}

pub fn integer(text: &[u8]) -> Result<i64> {
    parse_integer(text).ok_or(Error::NOT_INTEGER)
}

/// A whole number of at least `least`, or else `error`.
pub fn at_least(least: i64, text: &[u8], error: Error) -> Result<usize> {
    parse_integer(text).filter(|number| *number >= least).map(|number| number as usize).ok_or(error)
}

/// Any number whose negation is one too.
pub fn symmetric(text: &[u8]) -> Result<i64> {
    Some(integer(text)?).filter(|number| *number != i64::MIN).ok_or(Error::fixed("ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807"))
}

/// Not NaN, and not so large or small that it rounds to infinity or zero.
pub fn float(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let number: f64 = text.parse().ok()?;
    let mantissa = text.split(['e', 'E']).next()?;
    let has_figures = mantissa.contains(|c| ('1'..='9').contains(&c));
    (!number.is_nan() && !(has_figures && (number == 0.0 || number.is_infinite())))
        .then_some(number)
}

/// The positions from `start` to `stop` in a sequence, where negative ones count from its end.
pub fn span(start: i64, stop: i64, length: usize) -> Range<usize> {
    let absolute = |index: i64| if index < 0 { index + length as i64 } else { index };
    let start = absolute(start).max(0);
    let end = absolute(stop).saturating_add(1).min(length as i64);
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// The options of `SCAN` and its relatives.
pub struct ScanOptions {
    pub pattern: Option<Bytes>,
    pub kind: Option<String>,
    pub no_values: bool,
    pub count: usize,
}

impl ScanOptions {
    pub fn cursor(text: &[u8]) -> Result<u64> {
        str::from_utf8(text)
            .ok()
            .and_then(|text| text.trim_start().parse().ok())
            .ok_or(Error::fixed("ERR invalid cursor"))
    }

    pub fn parse(mut args: &[Bytes], command: &str) -> Result<Self> {
        let mut options = Self { pattern: None, kind: None, no_values: false, count: 10 };
        while let [word, rest @ ..] = args {
            args = rest.get(1..).unwrap_or_default();
            match (keyword(word).as_str(), rest.first()) {
                ("count", Some(count)) if integer(count)? >= 1 => {
                    options.count = integer(count)? as usize
                }
                ("match", Some(pattern)) => options.pattern = Some(pattern.clone()),
                ("type", Some(kind)) if command == "scan" => options.kind = Some(keyword(kind)),
                ("novalues", _) if command == "hscan" => (options.no_values, args) = (true, rest),
                ("novalues", _) => {
                    return Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN"));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// An option in lower case, to match on. Anything too long to be one becomes empty.
pub fn keyword(text: &Bytes) -> String {
    let short = Some(text).filter(|text| text.len() <= 32);
    short.map(|text| String::from_utf8_lossy(text).to_ascii_lowercase()).unwrap_or_default()
}

/// The start of a client's text, for an error message.
pub fn excerpt(text: &[u8], limit: usize) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(limit)])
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

/// The subcommand in lower case, if it is among `known` with a number of arguments that suits it.
pub fn subcommand(args: &[Bytes], known: &Subcommands) -> Result<String> {
    let command = keyword(&args[0]);
    let name = keyword(&args[1]);
    match known.iter().find(|(known, _)| *known == name) {
        Some((_, counts)) if counts.contains(&(args.len() - 2)) => Ok(name),
        Some(_) => Err(Error::arity(&format!("{command}|{name}"))),
        None => Err(Error::new(format!(
            "ERR unknown subcommand '{}'. Try {} HELP.",
            excerpt(&args[1], 128),
            command.to_uppercase()
        ))),
    }
}

/// The reply to a command's `HELP`, from the forms of its subcommands.
pub fn help(command: &str, forms: &[&'static str]) -> Reply {
    let heading = format!("{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
    let forms = forms.iter().chain(&["HELP"]).map(|form| Cow::Borrowed(*form));
    [heading.into()].into_iter().chain(forms).map(Reply::Status).collect()
}

/// Whether these are the options of `FLUSHDB` or one of its relatives.
pub fn is_flush_mode(options: &[Bytes]) -> bool {
    options.len() < 2
        && options.iter().all(|word| matches!(keyword(word).as_str(), "sync" | "async"))
}

/// How long a command waits, from milliseconds; `None` is for ever.
pub fn timeout_in_ms(text: &[u8]) -> Result<Option<Duration>> {
    match parse_integer(text)
        .ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?
    {
        ..0 => Err(Error::fixed("ERR timeout is negative")),
        0 => Ok(None),
        milliseconds => Ok(Some(Duration::from_millis(milliseconds as u64))),
    }
}
