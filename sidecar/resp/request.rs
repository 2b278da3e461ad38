//! Turns a client's bytes into requests, each a list of arguments.
//!
//! redis-protocol decodes a request, but is not safe on a socket: it has no limits, recurses on
//! nested arrays, and starts a partial frame over with each read. So a guard first finds where the
//! request ends. It reads only the headers, and none twice, and refuses what Redis refuses. The
//! crate then sees one whole, flat array. It knows no inline commands, which `inline.rs` splits.

use bytes::{Buf, Bytes, BytesMut};
use redis_protocol::resp2::decode::decode_bytes;
use redis_protocol::resp2::types::BytesFrame;

use super::inline::split_words;

const MAX_LINE_BYTES: usize = 64 << 10;
const MAX_ARGUMENTS: i64 = 1 << 20;

/// In Redis's words. It costs the client its connection.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("ERR Protocol error: {0}")]
pub struct ProtocolError(String);

fn fail<T>(problem: impl Into<String>) -> Result<T, ProtocolError> {
    Err(ProtocolError(problem.into()))
}

/// What the guard has found at the front of the input, up to its `position`.
enum Found {
    /// More bytes must come first.
    Incomplete,
    /// A blank line or an empty array, which gets no reply.
    Blank,
    /// A whole array of bulk strings.
    Array,
    /// The words of an inline command.
    Inline(Vec<Bytes>),
}

pub struct RequestParser {
    /// A client that has yet to give its password may send only small requests.
    pub is_trusted: bool,
    max_argument_bytes: usize,
    max_request_bytes: usize,
    /// Where the next line of the current request starts.
    position: usize,
    /// How much of that line is known to hold no line end.
    searched: usize,
    /// `None` before the request's first line.
    arguments_left: Option<usize>,
    /// The length of the argument at `position`, once its header has been read.
    argument_bytes: Option<usize>,
}

impl RequestParser {
    pub fn new(max_argument_bytes: usize) -> Self {
        Self {
            is_trusted: true,
            max_argument_bytes,
            max_request_bytes: 2 * max_argument_bytes + (8 << 20),
            position: 0,
            searched: 0,
            arguments_left: None,
            argument_bytes: None,
        }
    }

    /// Lowers the limit on a whole request.
    #[allow(dead_code, reason = "the fuzzer does not call it")]
    pub fn within(self, bytes: usize) -> Self {
        Self { max_request_bytes: self.max_request_bytes.min(bytes), ..self }
    }

    /// Takes the next request off the front of `input`. `None` means that it is incomplete.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        loop {
            let found = match input.first() {
                None => Found::Incomplete,
                Some(b'*') => self.find_array(input)?,
                Some(_) => self.find_inline(input)?,
            };
            match found {
                Found::Incomplete => return Ok(None),
                Found::Blank => input.advance(std::mem::take(&mut self.position)),
                Found::Array => {
                    let request = input.split_to(std::mem::take(&mut self.position));
                    return decode(&request.freeze()).map(Some);
                }
                Found::Inline(words) => {
                    input.advance(std::mem::take(&mut self.position));
                    return Ok(Some(words));
                }
            }
        }
    }

    /// The next line, without its `\n`.
    fn line<'a>(&mut self, input: &'a [u8], what: &str) -> Result<Option<&'a [u8]>, ProtocolError> {
        let rest = &input[self.position..input.len().min(self.position + MAX_LINE_BYTES + 1)];
        let Some(found) = rest[self.searched..].iter().position(|byte| *byte == b'\n') else {
            self.searched = rest.len();
            return if rest.len() > MAX_LINE_BYTES {
                fail(format!("too big {what}"))
            } else {
                Ok(None)
            };
        };
        let line = &rest[..std::mem::take(&mut self.searched) + found];
        self.position += line.len() + 1;
        Ok(Some(line))
    }

    fn find_inline(&mut self, input: &[u8]) -> Result<Found, ProtocolError> {
        let Some(line) = self.line(input, "inline request")? else { return Ok(Found::Incomplete) };
        let Some(words) = split_words(line) else { return fail("unbalanced quotes in request") };
        Ok(if words.is_empty() { Found::Blank } else { Found::Inline(words) })
    }

    /// Skips from header to header, and goes on from there when more bytes have come.
    fn find_array(&mut self, input: &[u8]) -> Result<Found, ProtocolError> {
        let number = |line: &[u8]| parse_integer(line.get(1..)?.strip_suffix(b"\r")?);
        if self.arguments_left.is_none() {
            let Some(line) = self.line(input, "mbulk count string")? else {
                return Ok(Found::Incomplete);
            };
            match number(line) {
                Some(11..=MAX_ARGUMENTS) if !self.is_trusted => {
                    return fail("unauthenticated multibulk length");
                }
                Some(count @ 1..=MAX_ARGUMENTS) => self.arguments_left = Some(count as usize),
                Some(..=0) => return Ok(Found::Blank),
                _ => return fail("invalid multibulk length"),
            }
        }
        while let Some(left @ 1..) = self.arguments_left {
            let length = match self.argument_bytes {
                Some(length) => length,
                None => {
                    if let Some(other) = input.get(self.position).filter(|byte| **byte != b'$') {
                        return fail(format!("expected '$', got '{}'", char::from(*other)));
                    }
                    let Some(line) = self.line(input, "bulk count string")? else {
                        return Ok(Found::Incomplete);
                    };
                    self.check_length(number(line))?
                }
            };
            self.argument_bytes = Some(length);
            match input.get(self.position + length..self.position + length + 2) {
                None => return Ok(Found::Incomplete),
                Some(b"\r\n") => self.position += length + 2,
                Some(_) => return fail("an argument is longer than its bulk length"),
            }
            self.argument_bytes = None;
            self.arguments_left = Some(left - 1);
        }
        self.arguments_left = None;
        Ok(Found::Array)
    }

    fn check_length(&self, length: Option<i64>) -> Result<usize, ProtocolError> {
        match length.and_then(|length| usize::try_from(length).ok()) {
            None => fail("invalid bulk length"),
            Some(length) if length > self.max_argument_bytes => fail("invalid bulk length"),
            Some(16_385..) if !self.is_trusted => fail("unauthenticated bulk length"),
            Some(length) if self.position + length > self.max_request_bytes => {
                fail(format!("a request may hold at most {} bytes", self.max_request_bytes))
            }
            Some(length) => Ok(length),
        }
    }
}

/// The arguments share the request's buffer, so no value is copied.
fn decode(request: &Bytes) -> Result<Vec<Bytes>, ProtocolError> {
    let Ok(Some((BytesFrame::Array(frames), _))) = decode_bytes(request) else {
        return fail("invalid request");
    };
    let arguments = frames.into_iter().map(|frame| match frame {
        BytesFrame::BulkString(argument) => Ok(argument),
        _ => fail("invalid request"),
    });
    arguments.collect()
}

/// As strict as Redis: no plus sign, spaces, leading zeros or negative zero.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

/// Feeds `input` in pieces, and returns the requests up to the first error.
#[cfg_attr(not(test), allow(dead_code, reason = "only the tests and the fuzzer call it"))]
pub fn parse_in_pieces(input: &[u8], piece: usize) -> (Vec<Vec<Bytes>>, Option<String>) {
    let mut parser = RequestParser::new(1000);
    let mut buffer = BytesMut::new();
    let mut requests = Vec::new();
    for piece in input.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(next) = parser.next(&mut buffer).transpose() {
            match next {
                Ok(request) => requests.push(request),
                Err(error) => return (requests, Some(error.to_string())),
            }
        }
    }
    (requests, None)
}
