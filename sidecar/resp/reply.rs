//! What a command answers, and its bytes in RESP2 and RESP3.

use std::borrow::Cow;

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

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Nil,
    Status(Cow<'static, str>),
    /// Starts with its code, such as `ERR`.
    Error(Cow<'static, str>),
    Integer(i64),
    Bulk(Bytes),
    #[cfg(test)]
    Array(Vec<Reply>),
}

impl Reply {
    pub const OK: Self = Self::Status(Cow::Borrowed("OK"));

    pub fn error(message: impl ToString) -> Self {
        Self::Error(message.to_string().into())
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
            #[cfg(test)]
            Self::Array(items) => {
                use std::fmt::Write;
                write!(out, "*{}\r\n", items.len()).expect("the buffer grows");
                items.iter().for_each(|item| item.write(protocol, out));
            }
        }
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
