//! What the commands on streams share: ids, replies and errors.

use std::ops::Range;

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::entry::End;
use pando::collections::stream::{Stream, StreamId, StreamMessage};
use pando::collections::stream_groups::{Consumer, ConsumerGroup};

use crate::commands::args::{Error, Result, excerpt, keyword};
use crate::commands::collection::check_reply;
use crate::commands::db::Db;
use crate::commands::events::EventClasses;
use crate::resp::reply::Reply;

const INVALID_ID: Error =
    Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;
/// Of a name in an error message.
const SHOWN_BYTES: usize = 512;

impl Db {
    pub fn stream(&mut self, key: &[u8]) -> Result<Option<Stream>> {
        self.typed(key, Kind::Stream)?.map(|_| self.stream_or_new(key)).transpose()
    }

    pub fn stream_or_new(&mut self, key: &[u8]) -> Result<Stream> {
        match self.open(key, Kind::Stream)? {
            Collection::Stream(stream) => Ok(stream),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    /// `None` if there is no such key or group.
    pub fn stream_group(
        &mut self,
        key: &[u8],
        name: &Bytes,
    ) -> Result<Option<(Stream, ConsumerGroup)>> {
        let Some(stream) = self.stream(key)? else { return Ok(None) };
        Ok(stream.group(name)?.map(|group| (stream, group)))
    }

    /// The same, or else an error that has that `ending`.
    pub fn existing_stream_group(
        &mut self,
        key: &[u8],
        name: &Bytes,
        ending: &str,
    ) -> Result<(Stream, ConsumerGroup)> {
        self.stream_group(key, name)?.ok_or_else(|| {
            let [key, name] = [key, name].map(|name| excerpt(name, SHOWN_BYTES));
            Error::new(format!("NOGROUP No such key '{key}' or consumer group '{name}'{ending}"))
        })
    }

    pub fn save_stream_and_consumer(
        &mut self,
        key: &[u8],
        mut stream: Stream,
        group: &ConsumerGroup,
        consumer: &Consumer,
    ) -> Result<()> {
        let is_new = stream.consumer(group, &consumer.name)?.is_none();
        stream.save_consumer(group, consumer)?;
        self.save_stream(key, stream, consumer.name.len())?;
        if is_new {
            self.notify(EventClasses::STREAM, "xgroup-createconsumer", key);
        }
        Ok(())
    }

    pub fn save_stream(&mut self, key: &[u8], stream: Stream, new_bytes: usize) -> Result<()> {
        self.save(key, Collection::Stream(stream), new_bytes)
    }
}

fn number(text: &str) -> Result<u64> {
    text.trim_start().parse().map_err(|_| INVALID_ID)
}

/// The milliseconds, and the text after them if there is any.
pub fn id_parts(text: &[u8]) -> Result<(u64, Option<&str>)> {
    let text = str::from_utf8(text).ok().filter(|it| it.len() <= MAX_ID_BYTES).ok_or(INVALID_ID)?;
    let (milliseconds, sequence) =
        text.split_once('-').map_or((text, None), |it| (it.0, Some(it.1)));
    Ok((number(milliseconds)?, sequence))
}

fn id_or(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    let (milliseconds, sequence) = id_parts(text)?;
    Ok(StreamId { milliseconds, sequence: sequence.map_or(Ok(default_sequence), number)? })
}

pub fn id(text: &[u8]) -> Result<StreamId> {
    id_or(text, 0)
}

pub fn ids(texts: &[Bytes]) -> Result<Vec<StreamId>> {
    texts.iter().map(|text| id(text)).collect()
}

/// The first or last id of an interval. It may be `-` or `+`, or excluded by a `(`.
pub fn bound(text: &[u8], end: End) -> Result<StreamId> {
    let default_sequence = if end == End::Front { 0 } else { u64::MAX };
    match (text, end) {
        (b"-", _) => Ok(StreamId::MIN),
        (b"+", _) => Ok(StreamId::MAX),
        ([b'(', rest @ ..], End::Front) => {
            id(rest)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval"))
        }
        ([b'(', rest @ ..], End::Back) => id_or(rest, default_sequence)?
            .previous()
            .ok_or(Error::fixed("ERR invalid end ID for the interval")),
        _ => id_or(text, default_sequence),
    }
}

/// Refuses them before any is fetched if they would not fit in a reply.
pub fn messages_for_reply(stream: &Stream, positions: Range<usize>) -> Result<Vec<StreamMessage>> {
    check_reply(stream.extent_of(positions.clone())?)?;
    Ok(stream.range(positions)?)
}

impl From<StreamId> for Reply {
    fn from(id: StreamId) -> Self {
        Self::Bulk(id.to_string().into())
    }
}

impl From<StreamMessage> for Reply {
    fn from(message: StreamMessage) -> Self {
        Self::Array(vec![message.id.into(), message.fields.into_iter().map(Self::Bulk).collect()])
    }
}

pub fn no_group(key: &[u8], group: &[u8]) -> Error {
    let [key, group] = [key, group].map(|name| excerpt(name, SHOWN_BYTES));
    Error::new(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}

pub fn subcommand_syntax(args: &[Bytes]) -> Error {
    Error::new(format!(
        "ERR unknown subcommand or wrong number of arguments for '{}'. Try {} HELP.",
        excerpt(&args[1], 128),
        keyword(&args[0]).to_uppercase()
    ))
}
