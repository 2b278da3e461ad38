//! The small pieces in which a value from Redis arrives, whatever its encoding was.

use bytes::Bytes;
use pando::collections::collection::Kind;
use pando::collections::sorted_set::ScoredMember;
use pando::collections::stream::{StreamId, StreamMessage};

use super::error::RdbResult;

/// All the parts of one value are of one kind.
#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    /// The next bytes of a string. An empty string has one empty chunk.
    StringChunk(Bytes),
    ListElement(Bytes),
    SetMember(Bytes),
    Scored(ScoredMember),
    HashField {
        name: Bytes,
        value: Bytes,
        expires_at_ms: Option<u64>,
    },
    Stream(StreamPart),
}

/// They come in this order, except that each group is followed by its consumers and pending messages.
#[derive(Clone, Debug, PartialEq)]
pub enum StreamPart {
    /// Their ids rise.
    Message(StreamMessage),
    Counters {
        last_id: StreamId,
        max_deleted_id: StreamId,
        messages_added: u64,
    },
    Group {
        name: Bytes,
        last_delivered_id: StreamId,
        messages_read: Option<u64>,
    },
    Consumer {
        name: Bytes,
        seen_ms: i64,
        active_ms: Option<i64>,
    },
    /// `consumer` counts from the first of the group, and has come already.
    Pending {
        id: StreamId,
        consumer: usize,
        delivered_ms: i64,
        count: u64,
    },
}

/// Takes a value's parts. Its error ends the reading.
pub type PartSink<'a> = &'a mut dyn FnMut(Part) -> RdbResult;

impl Part {
    pub fn kind(&self) -> Kind {
        match self {
            Self::StringChunk(_) => Kind::String,
            Self::ListElement(_) => Kind::List,
            Self::SetMember(_) => Kind::Set,
            Self::Scored(_) => Kind::SortedSet,
            Self::HashField { .. } => Kind::Hash,
            Self::Stream(_) => Kind::Stream,
        }
    }

    /// Of the client's data in it.
    pub fn bytes(&self) -> usize {
        match self {
            Self::StringChunk(data)
            | Self::ListElement(data)
            | Self::SetMember(data)
            | Self::Scored(ScoredMember { member: data, .. })
            | Self::Stream(StreamPart::Group { name: data, .. })
            | Self::Stream(StreamPart::Consumer { name: data, .. }) => data.len(),
            Self::HashField { name, value, .. } => name.len() + value.len(),
            Self::Stream(StreamPart::Message(it)) => it.fields.iter().map(Bytes::len).sum(),
            Self::Stream(StreamPart::Counters { .. } | StreamPart::Pending { .. }) => 0,
        }
    }

    /// A message counts once for each of its fields, and anything else once.
    pub fn elements(&self) -> usize {
        match self {
            Self::Stream(StreamPart::Message(message)) => (message.fields.len() / 2).max(1),
            _ => 1,
        }
    }
}
