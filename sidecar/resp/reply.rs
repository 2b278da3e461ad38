//! What a command answers, whichever protocol its client speaks.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::grisu::{Decimal, decimal};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn number(self) -> i64 {
        self as i64 + 2
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Nil,
    Status(Cow<'static, str>),
    /// Starts with its code, such as `ERR`.
    Error(Cow<'static, str>),
    Integer(i64),
    Bulk(Bytes),
    Array(Vec<Reply>),
    NilArray,
    Set(Vec<Reply>),
    /// Keys and values in turn.
    Map(Vec<Reply>),
    /// Flat in RESP2, and two by two in RESP3.
    Pairs(Vec<Reply>),
    /// A map in RESP3, and two by two in RESP2.
    MapOrPairs(Vec<Reply>),
    /// Not an answer to a request.
    Push(Vec<Reply>),
    Double(f64),
    Boolean(bool),
    /// Text for people to read.
    Verbatim(String),
    /// The same from a script, which names its format in three letters.
    Formatted([u8; 3], Bytes),
    /// From a script, which need not have kept to digits.
    BigNumber(Bytes),
    /// Several replies to one request.
    Several(Vec<Reply>),
    Encoded(Bytes),
}

impl Reply {
    pub const OK: Self = Self::Status(Cow::Borrowed("OK"));

    pub fn error(message: impl ToString) -> Self {
        Self::Error(message.to_string().into())
    }

    pub fn text(text: impl AsRef<[u8]>) -> Self {
        Self::Bulk(Bytes::copy_from_slice(text.as_ref()))
    }

    pub fn map<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Map(fields.into_iter().flat_map(|(name, value)| [Self::text(name), value]).collect())
    }

    /// At least the length of its bytes.
    pub fn size(&self) -> usize {
        match self {
            Self::Bulk(bytes) | Self::Encoded(bytes) => 16 + bytes.len(),
            Self::Formatted(_, bytes) | Self::BigNumber(bytes) => 32 + bytes.len(),
            Self::Status(text) | Self::Error(text) => 16 + text.len(),
            Self::Verbatim(text) => 32 + text.len(),
            Self::Array(items)
            | Self::Set(items)
            | Self::Map(items)
            | Self::Pairs(items)
            | Self::MapOrPairs(items)
            | Self::Push(items)
            | Self::Several(items) => 16 + items.iter().map(Self::size).sum::<usize>(),
            _ => 40,
        }
    }
}

/// As Redis prints it, with an exponent exactly where Redis uses one.
pub fn format_double(number: f64) -> String {
    if number == 0.0 || !number.is_finite() {
        return number.to_string().to_lowercase();
    }
    if number.fract() == 0.0 && number.abs() <= (i64::MAX / 2) as f64 {
        return (number as i64).to_string();
    }
    let Decimal { digits, last_place } = decimal(number.abs());
    let sign = if number < 0.0 { "-" } else { "" };
    let digits = digits.to_string();
    let exponent = last_place + digits.len() as i32 - 1;
    if (0..8).contains(&last_place) {
        return format!("{sign}{digits}{}", "0".repeat(last_place as usize));
    }
    if (-6..0).contains(&last_place) || last_place < 0 && exponent.abs() < 4 {
        let decimals = -last_place as usize;
        let padded = format!("{digits:0>width$}", width = decimals + 1);
        let (whole, fraction) = padded.split_at(padded.len() - decimals);
        return format!("{sign}{whole}.{fraction}");
    }
    let (first, rest) = digits.split_at(1);
    format!("{sign}{first}{}{rest}e{exponent:+}", if rest.is_empty() { "" } else { "." })
}

impl From<&[u8]> for Reply {
    fn from(bytes: &[u8]) -> Self {
        Self::text(bytes)
    }
}

impl<T: Into<Reply>> FromIterator<T> for Reply {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::Array(items.into_iter().map(T::into).collect())
    }
}

impl From<Option<Bytes>> for Reply {
    fn from(bytes: Option<Bytes>) -> Self {
        bytes.map_or(Self::Nil, Self::Bulk)
    }
}

impl From<bool> for Reply {
    fn from(flag: bool) -> Self {
        Self::Integer(flag.into())
    }
}

impl From<usize> for Reply {
    fn from(count: usize) -> Self {
        Self::Integer(count as i64)
    }
}
