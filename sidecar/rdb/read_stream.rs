//! Turns a stream into parts: its messages, which are in listpacks, and then its groups.

use std::io::Read;

use bytes::Bytes;
use pando::collections::stream::{StreamId, StreamMessage};

use super::error::{RELEASED_MESSAGES, RdbError, RdbResult, require};
use super::format::{self, MESSAGE_HAS_COMMON_NAMES, MESSAGE_IS_DELETED};
use super::input::Input;
use super::packed::{Layout, PackedElements};
use super::part::{Part, PartSink, StreamPart};

/// As many as one request to Pando can have.
const MAX_FIELDS: i64 = 1 << 19;

/// The first and last of a stream's messages, and their number.
#[derive(Clone, Copy, Default)]
pub struct MessageSpan {
    pub first_id: StreamId,
    pub last_id: StreamId,
    pub length: u64,
}

impl MessageSpan {
    /// The first encoding does not say how many messages a group has read, and Redis assumes this.
    /// `last_added` is the highest id that the stream has ever had.
    pub fn assumed_read(self, last_added: StreamId, last_delivered: StreamId) -> Option<u64> {
        if self.length == 0 || last_delivered == last_added {
            return Some(self.length);
        }
        (last_delivered <= self.first_id).then_some((last_delivered == self.first_id).into())
    }
}

/// A group lists its pending messages first, and says only later which consumer has each.
struct PendingMessage {
    id: StreamId,
    delivered_ms: i64,
    count: u64,
    has_owner: bool,
}

struct StreamReader<'a, R> {
    input: &'a mut Input<R>,
    /// Later encodings have higher numbers, and only add to earlier ones.
    encoding: u8,
    sink: PartSink<'a>,
    span: MessageSpan,
}

pub fn read_stream(input: &mut Input<impl Read>, encoding: u8, sink: PartSink) -> RdbResult {
    let mut reader = StreamReader { input, encoding, sink, span: MessageSpan::default() };
    for _ in 0..reader.input.length()? {
        reader.node()?;
    }
    let last_id = reader.counters()?;
    for _ in 0..reader.input.length()? {
        reader.group(last_id)?;
    }
    if encoding >= format::STREAM_4 { skip_idempotent_ids(input) } else { Ok(()) }
}

/// They serve only `XADD IDMP`, which Pando refuses.
fn skip_idempotent_ids(input: &mut Input<impl Read>) -> RdbResult {
    // Two settings, each producer's name and ids, and two counters.
    input.skip_lengths(2)?;
    input.repeat(|input| {
        input.skip_string()?;
        input.repeat(|input| input.skip_string().and_then(|()| input.skip_lengths(2)))
    })?;
    input.skip_lengths(2)
}

/// Reads a count, and then that many times `per_field` elements.
fn fields(elements: &mut PackedElements, per_field: i64) -> RdbResult<Vec<Bytes>> {
    let count = elements.integer()?;
    require((1..=MAX_FIELDS).contains(&count), "a message has no fields, or too many")?;
    (0..count * per_field).map(|_| elements.element()).collect()
}

/// Commands take a time from the present, which must not overflow.
fn past_time(milliseconds: i64) -> RdbResult<i64> {
    require(milliseconds >= 0, "a time is negative").map(|()| milliseconds)
}

impl<R: Read> StreamReader<'_, R> {
    fn emit(&mut self, part: StreamPart) -> RdbResult {
        (self.sink)(Part::Stream(part))
    }

    fn id(&mut self) -> RdbResult<StreamId> {
        Ok(StreamId { milliseconds: self.input.length()?, sequence: self.input.length()? })
    }

    /// A listpack of messages. Their ids count from the node's, and they may share its field names.
    fn node(&mut self) -> RdbResult {
        let (base, packed) = (self.input.string()?, self.input.string()?);
        if self.input.is_unfit() {
            return Ok(());
        }
        let base = base[..].try_into().map_err(|_| RdbError::Damaged("an id is not 16 bytes long"));
        let base = StreamId::of_key(base?);
        let mut elements = PackedElements::new(Layout::Listpack, packed)?;
        let (_live, _deleted) = (elements.integer()?, elements.integer()?);
        let common_names = fields(&mut elements, 1)?;
        require(elements.integer()? == 0, "a stream's node has no end to its header")?;
        while elements.has_more()? {
            let flags = elements.integer()?;
            let id = StreamId {
                milliseconds: base.milliseconds.wrapping_add_signed(elements.integer()?),
                sequence: base.sequence.wrapping_add_signed(elements.integer()?),
            };
            let fields = if flags & MESSAGE_HAS_COMMON_NAMES == 0 {
                fields(&mut elements, 2)?
            } else {
                let pairs = common_names.iter().flat_map(|it| [Ok(it.clone()), elements.element()]);
                pairs.collect::<RdbResult<_>>()?
            };
            let _elements_in_message = elements.integer()?;
            if flags & MESSAGE_IS_DELETED == 0 {
                self.message(StreamMessage { id, fields })?;
            }
        }
        Ok(())
    }

    fn message(&mut self, message: StreamMessage) -> RdbResult {
        require(message.id > self.span.last_id, "a stream's ids do not rise")?;
        let first_id = if self.span.length == 0 { message.id } else { self.span.first_id };
        self.span = MessageSpan { first_id, last_id: message.id, length: self.span.length + 1 };
        self.emit(StreamPart::Message(message))
    }

    /// Returns the highest id that the stream has ever had.
    fn counters(&mut self) -> RdbResult<StreamId> {
        let (length, last_id) = (self.input.length()?, self.id()?);
        let (max_deleted_id, messages_added) = if self.encoding >= format::STREAM_2 {
            let _first_id = self.id()?;
            (self.id()?, self.input.length()?)
        } else {
            (StreamId::MIN, length)
        };
        let agrees = length == self.span.length && last_id >= self.span.last_id;
        require(agrees || self.input.is_unfit(), "a stream's counters do not fit its messages")?;
        self.emit(StreamPart::Counters { last_id, max_deleted_id, messages_added })?;
        Ok(last_id)
    }

    fn group(&mut self, last_id: StreamId) -> RdbResult {
        let (name, last_delivered_id) = (self.input.string()?, self.id()?);
        let messages_read = if self.encoding >= format::STREAM_2 {
            // Minus one means that it is not known.
            Some(self.input.length()?).filter(|read| i64::try_from(*read).is_ok())
        } else {
            self.span.assumed_read(last_id, last_delivered_id)
        };
        self.emit(StreamPart::Group { name, last_delivered_id, messages_read })?;

        let mut pending = Vec::new();
        self.input.repeat(|input| {
            let id = StreamId::of_key(input.array()?);
            let (delivered_ms, count) = (past_time(input.milliseconds()?)?, input.length()?);
            pending.push(PendingMessage { id, delivered_ms, count, has_owner: false });
            Ok(())
        })?;
        pending.sort_unstable_by_key(|it| it.id);
        for position in 0..self.input.length()? {
            self.consumer(position as usize, &mut pending)?;
        }
        if self.encoding >= format::STREAM_5 {
            self.input.repeat(|input| {
                input.note_unfit(RELEASED_MESSAGES);
                claim(&mut pending, StreamId::of_key(input.array()?)).map(drop)
            })?;
        }
        require(pending.iter().all(|it| it.has_owner), "a pending message has no consumer")
    }

    fn consumer(&mut self, position: usize, pending: &mut [PendingMessage]) -> RdbResult {
        let (name, seen_ms) = (self.input.string()?, past_time(self.input.milliseconds()?)?);
        let active_ms = match self.encoding >= format::STREAM_3 {
            true => Some(self.input.milliseconds()?).filter(|time| *time >= 0),
            false => Some(seen_ms),
        };
        self.emit(StreamPart::Consumer { name, seen_ms, active_ms })?;
        for _ in 0..self.input.length()? {
            let id = StreamId::of_key(self.input.array()?);
            let &PendingMessage { delivered_ms, count, .. } = claim(pending, id)?;
            self.emit(StreamPart::Pending { id, consumer: position, delivered_ms, count })?;
        }
        Ok(())
    }
}

fn claim(pending: &mut [PendingMessage], id: StreamId) -> RdbResult<&PendingMessage> {
    let found = pending.binary_search_by_key(&id, |it| it.id).ok().map(|at| &mut pending[at]);
    let message = found
        .filter(|it| !it.has_owner)
        .ok_or(RdbError::Damaged("a consumer has a message that is not pending for it"))?;
    message.has_owner = true;
    Ok(message)
}
