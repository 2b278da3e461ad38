//! A reply's bytes, in RESP2 and RESP3.
//!
//! redis-protocol writes each reply that one of its frames can stand for: every scalar, and every
//! array of scalars. It borrows the values, so each is copied once, into the output.
//! [`Reply::write_in_parts`] has the rest, and `sidecar/resp/tests/crate_faults.rs` shows why for each:
//!
//! - The crate has no null array in RESP2, and does not spell doubles as Redis does.
//! - Its RESP3 maps and sets are hash tables. They drop repeats and panic on a key that is an
//!   array, and a script can return both.
//! - It writes an aggregate only as a whole, so one that may hold any of the above gets its header
//!   here, and its items from the crate.
//! - It knows only two formats of verbatim text.
//! - It lets a line break through in a status or an error.

use std::fmt::Write;

use bytes::{Bytes, BytesMut};
use redis_protocol::resp2::types::BorrowedFrame as Resp2Frame;
use redis_protocol::resp3::types::{BorrowedFrame as Resp3Frame, FrameKind, VerbatimStringFormat};
use redis_protocol::{resp2, resp3};

use super::reply::{Protocol, Reply, format_double};

/// In a client's text, either would end a status or an error early.
const LINE_BREAKS: [char; 2] = ['\r', '\n'];

/// A longer array is written item by item, which spares a second copy of its index.
const MAX_FRAMES: usize = 1024;

impl Reply {
    pub fn encode(&self, protocol: Protocol) -> Bytes {
        let mut out = BytesMut::new();
        self.write(protocol, &mut out);
        out.freeze()
    }

    fn write(&self, protocol: Protocol, out: &mut BytesMut) {
        let end = match protocol {
            Protocol::Resp2 => self.write_resp2_frame(out),
            Protocol::Resp3 => self.write_resp3_frame(out),
        };
        match end {
            // The crate leaves a stray byte for each integer just below a large power of ten.
            Some(end) => out.truncate(end),
            None => self.write_in_parts(protocol, out),
        }
    }

    /// Returns where the frame ends in `out`. Writes nothing if no frame can stand for the reply.
    fn write_resp2_frame(&self, out: &mut BytesMut) -> Option<usize> {
        let frames: Vec<Resp2Frame>;
        let frame = match self {
            Self::Array(items)
            | Self::Set(items)
            | Self::Map(items)
            | Self::Pairs(items)
            | Self::Push(items)
                if items.len() <= MAX_FRAMES =>
            {
                frames = items.iter().map(Self::resp2_scalar).collect::<Option<_>>()?;
                Resp2Frame::Array(&frames)
            }
            _ => self.resp2_scalar()?,
        };
        let end = resp2::encode::extend_encode_borrowed(out, &frame, false);
        Some(end.expect("the buffer grows"))
    }

    /// Like [`Self::write_resp2_frame`].
    fn write_resp3_frame(&self, out: &mut BytesMut) -> Option<usize> {
        let frames: Vec<Resp3Frame>;
        let frame = match self {
            Self::Array(items) if items.len() <= MAX_FRAMES => {
                frames = items.iter().map(Self::resp3_scalar).collect::<Option<_>>()?;
                Resp3Frame::Array { data: &frames, attributes: None }
            }
            Self::Push(items) if items.len() <= MAX_FRAMES => {
                frames = items.iter().map(Self::resp3_scalar).collect::<Option<_>>()?;
                Resp3Frame::Push { data: &frames, attributes: None }
            }
            _ => self.resp3_scalar()?,
        };
        let end = resp3::encode::complete::extend_encode_borrowed(out, &frame, false);
        Some(end.expect("the buffer grows"))
    }

    fn resp2_scalar(&self) -> Option<Resp2Frame<'_>> {
        Some(match self {
            Self::Nil => Resp2Frame::Null,
            Self::Status(text) => Resp2Frame::SimpleString(single_line(text)?.as_bytes()),
            Self::Error(text) => Resp2Frame::Error(single_line(text)?),
            Self::Integer(number) => Resp2Frame::Integer(*number),
            Self::Boolean(flag) => Resp2Frame::Integer((*flag).into()),
            Self::Bulk(bytes) => Resp2Frame::BulkString(bytes),
            Self::Formatted(_, bytes) | Self::BigNumber(bytes) => Resp2Frame::BulkString(bytes),
            Self::Verbatim(text) => Resp2Frame::BulkString(text.as_bytes()),
            _ => return None,
        })
    }

    fn resp3_scalar(&self) -> Option<Resp3Frame<'_>> {
        let attributes = None;
        Some(match self {
            Self::Nil | Self::NilArray => Resp3Frame::Null,
            Self::Status(text) => {
                Resp3Frame::SimpleString { data: single_line(text)?.as_bytes(), attributes }
            }
            Self::Error(text) => Resp3Frame::SimpleError { data: single_line(text)?, attributes },
            Self::Integer(number) => Resp3Frame::Number { data: *number, attributes },
            Self::Boolean(flag) => Resp3Frame::Boolean { data: *flag, attributes },
            Self::Bulk(bytes) => Resp3Frame::BlobString { data: bytes, attributes },
            Self::BigNumber(digits) => Resp3Frame::BigNumber { data: digits, attributes },
            Self::Verbatim(text) => Resp3Frame::VerbatimString {
                data: text.as_bytes(),
                format: VerbatimStringFormat::Text,
                attributes,
            },
            _ => return None,
        })
    }

    /// For a reply that no one frame of the crate can stand for.
    fn write_in_parts(&self, protocol: Protocol, out: &mut BytesMut) {
        let is_resp3 = protocol == Protocol::Resp3;
        let mut aggregate = |kind: FrameKind, count: usize, items: &[Self]| {
            write!(out, "{}{count}\r\n", char::from(kind.to_byte())).expect("the buffer grows");
            items.iter().for_each(|item| item.write(protocol, out));
        };
        match self {
            Self::Set(items) if is_resp3 => aggregate(FrameKind::Set, items.len(), items),
            Self::Map(items) | Self::MapOrPairs(items) if is_resp3 => {
                aggregate(FrameKind::Map, items.len() / 2, items)
            }
            Self::Push(items) if is_resp3 => aggregate(FrameKind::Push, items.len(), items),
            Self::Pairs(items) if !is_resp3 => aggregate(FrameKind::Array, items.len(), items),
            Self::Pairs(items) | Self::MapOrPairs(items) => {
                aggregate(FrameKind::Array, items.len() / 2, &[]);
                items.chunks(2).for_each(|pair| aggregate(FrameKind::Array, 2, pair));
            }
            Self::Array(items) | Self::Set(items) | Self::Map(items) | Self::Push(items) => {
                aggregate(FrameKind::Array, items.len(), items)
            }
            Self::Several(items) => items.iter().for_each(|item| item.write(protocol, out)),
            Self::Encoded(bytes) => out.extend_from_slice(bytes),
            Self::NilArray => out.extend_from_slice(b"*-1\r\n"),
            Self::Double(number) if is_resp3 => {
                write!(out, ",{}\r\n", format_double(*number)).expect("the buffer grows");
            }
            Self::Double(number) => Self::Bulk(format_double(*number).into()).write(protocol, out),
            Self::Formatted(format, text) => {
                write!(out, "={}\r\n", format.len() + 1 + text.len()).expect("the buffer grows");
                [format, &b":"[..], text, b"\r\n"].iter().for_each(|it| out.extend_from_slice(it));
            }
            Self::Status(text) => {
                Self::Status(text.replace(LINE_BREAKS, " ").into()).write(protocol, out);
            }
            Self::Error(text) => Self::error(text.replace(LINE_BREAKS, " ")).write(protocol, out),
            Self::Nil
            | Self::Integer(_)
            | Self::Boolean(_)
            | Self::Bulk(_)
            | Self::Verbatim(_)
            | Self::BigNumber(_) => {
                unreachable!("both protocols have a frame for it")
            }
        }
    }
}

fn single_line(text: &str) -> Option<&str> {
    (!text.contains(LINE_BREAKS)).then_some(text)
}
