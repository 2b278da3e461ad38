//! What a command answers, and its bytes in RESP2 and RESP3.

use std::borrow::Cow;
use std::fmt::Write;

use bytes::{Bytes, BytesMut};
use redis_protocol::resp2::encode::encode_borrowed;
use redis_protocol::resp2::types::BorrowedFrame;
use serde::{Deserialize, Serialize};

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
    /// Not an answer to a request.
    Push(Vec<Reply>),
    Double(f64),
    Boolean(bool),
    /// Text for people to read.
    Verbatim(String),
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
            Self::Status(text) | Self::Error(text) => 16 + text.len(),
            Self::Verbatim(text) => 32 + text.len(),
            Self::Array(items)
            | Self::Set(items)
            | Self::Map(items)
            | Self::Pairs(items)
            | Self::Push(items)
            | Self::Several(items) => 16 + items.iter().map(Self::size).sum::<usize>(),
            _ => 40,
        }
    }

    pub fn encode(&self, protocol: Protocol) -> Bytes {
        let mut out = BytesMut::new();
        self.write(protocol, &mut out);
        out.freeze()
    }

    fn write(&self, protocol: Protocol, out: &mut BytesMut) {
        // A line break in a client's text would end the reply early.
        let one_line = |text: &str| text.replace(['\r', '\n'], " ");
        match self {
            Self::Nil if protocol == Protocol::Resp3 => out.extend_from_slice(b"_\r\n"),
            Self::Nil => scalar(&BorrowedFrame::Null, out),
            Self::Status(text) => {
                scalar(&BorrowedFrame::SimpleString(one_line(text).as_bytes()), out)
            }
            Self::Error(text) => scalar(&BorrowedFrame::Error(&one_line(text)), out),
            Self::Integer(number) => scalar(&BorrowedFrame::Integer(*number), out),
            Self::Bulk(bytes) => scalar(&BorrowedFrame::BulkString(bytes), out),
            Self::NilArray if protocol == Protocol::Resp3 => Self::Nil.write(protocol, out),
            Self::NilArray => out.extend_from_slice(b"*-1\r\n"),
            Self::Encoded(bytes) => out.extend_from_slice(bytes),
            Self::Several(items) => items.iter().for_each(|item| item.write(protocol, out)),
            other if protocol == Protocol::Resp3 => other.write_resp3(out),
            Self::Array(items)
            | Self::Set(items)
            | Self::Map(items)
            | Self::Pairs(items)
            | Self::Push(items) => aggregate('*', items.len(), items, protocol, out),
            Self::Double(number) => Self::text(format_double(*number)).write(protocol, out),
            Self::Boolean(flag) => Self::from(*flag).write(protocol, out),
            Self::Verbatim(text) => Self::text(text).write(protocol, out),
        }
    }

    /// By hand, since redis-protocol keeps maps and sets unordered and spells doubles its own way.
    fn write_resp3(&self, out: &mut BytesMut) {
        let protocol = Protocol::Resp3;
        match self {
            Self::Array(items) => aggregate('*', items.len(), items, protocol, out),
            Self::Set(items) => aggregate('~', items.len(), items, protocol, out),
            Self::Map(items) => aggregate('%', items.len() / 2, items, protocol, out),
            Self::Push(items) => aggregate('>', items.len(), items, protocol, out),
            Self::Pairs(items) => {
                aggregate('*', items.len() / 2, &[], protocol, out);
                items.chunks(2).for_each(|pair| aggregate('*', 2, pair, protocol, out));
            }
            Self::Double(number) => out.extend(format!(",{}\r\n", format_double(*number)).bytes()),
            Self::Boolean(flag) => out.extend_from_slice(if *flag { b"#t\r\n" } else { b"#f\r\n" }),
            Self::Verbatim(text) => {
                out.extend(format!("={}\r\ntxt:{text}\r\n", text.len() + 4).bytes())
            }
            scalar => scalar.write(protocol, out),
        }
    }
}

fn aggregate(marker: char, count: usize, items: &[Reply], protocol: Protocol, out: &mut BytesMut) {
    write!(out, "{marker}{count}\r\n").expect("the buffer grows");
    items.iter().for_each(|item| item.write(protocol, out));
}

/// The shortest digits, with an exponent exactly where Redis uses one.
pub fn format_double(number: f64) -> String {
    let scientific = format!("{number:e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return scientific.to_lowercase();
    };
    let exponent: i32 = exponent.parse().unwrap_or_default();
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let last_place = exponent - digits + 1;
    if number.fract() == 0.0 && number != 0.0 && number.abs() <= (i64::MAX / 2) as f64 {
        (number as i64).to_string()
    } else if (-6..8).contains(&last_place) || last_place < 0 && exponent.abs() < 4 {
        number.to_string()
    } else {
        format!("{mantissa}e{exponent:+}")
    }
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

fn scalar(frame: &BorrowedFrame, out: &mut BytesMut) {
    // The crate counts digits in floating point, and reserves one too many just below a power of 10.
    let start = out.len();
    out.resize(start + frame.encode_len(false) + 1, 0);
    let written =
        encode_borrowed(&mut out[start..], frame, false).expect("the buffer is large enough");
    out.truncate(start + written);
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
