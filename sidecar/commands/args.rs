//! Reading a command's arguments, and the errors of Redis.

use std::borrow::Cow;

use bytes::Bytes;
use pando::protocol::Key;

use crate::resp::{Reply, parse_integer};

#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// For the client. It starts with its code.
    Message(Cow<'static, str>),
    /// The command reached for a key that is not at hand. It is run again with that key.
    NotLoaded(Key),
}

pub type Result<T = Reply> = std::result::Result<T, Error>;

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");

    pub const fn fixed(message: &'static str) -> Self {
        Self::Message(Cow::Borrowed(message))
    }

    pub fn new(message: String) -> Self {
        Self::Message(message.into())
    }

    pub fn arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        match error {
            Error::Message(message) => Self::Error(message),
            Error::NotLoaded(_) => Self::error("ERR commands on several keys are not supported"),
        }
    }
}

pub fn integer(text: &[u8]) -> Result<i64> {
    parse_integer(text).ok_or(Error::NOT_INTEGER)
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
