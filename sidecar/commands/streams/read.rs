//! `XREAD` and `XREADGROUP`.

use std::time::Duration;

use bytes::Bytes;
use pando::collections::context::gather;
use pando::collections::entry::End;
use pando::collections::stream::{Stream, StreamId};
use pando::collections::stream_groups::{Consumer, ConsumerGroup, Delivery};

use super::common::{id, messages_for_reply};
use super::progress::StreamProgress;
use crate::commands::args::{Error, MAX_REPLY_BYTES, Result, integer, keyword, timeout_in_ms};
use crate::commands::db::Db;
use crate::resp::reply::Reply;

const NO_GROUP_ENDING: &str = " in XREADGROUP with GROUP option";

pub struct StreamRead<'a> {
    /// `Some(None)` waits for ever.
    pub block: Option<Option<Duration>>,
    /// The names of the group and the consumer.
    pub reader: Option<[&'a Bytes; 2]>,
    pub keys: &'a [Bytes],
    /// One for each key. They are the last arguments.
    pub starts: &'a [Bytes],
    count: usize,
    needs_acknowledgement: bool,
}

#[derive(Clone, Copy)]
enum Start {
    After(StreamId),
    Newest,
    Undelivered,
}

impl<'a> StreamRead<'a> {
    pub fn parse(args: &'a [Bytes]) -> Result<Self> {
        let name = keyword(&args[0]);
        let has_group = name == "xreadgroup";
        let only_with_group = |option: &str| {
            Error::new(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        let mut read = Self {
            block: None,
            reader: None,
            keys: &[],
            starts: &[],
            count: usize::MAX,
            needs_acknowledgement: true,
        };
        let mut rest = &args[1..];
        while read.keys.is_empty() {
            let word = rest.split_off_first().ok_or(Error::SYNTAX)?;
            rest = match (keyword(word).as_str(), rest) {
                ("block", [limit, rest @ ..]) => {
                    read.block = Some(timeout_in_ms(limit)?);
                    rest
                }
                ("count", [count, rest @ ..]) => {
                    read.count = Some(integer(count)?)
                        .filter(|it| *it > 0)
                        .map_or(usize::MAX, |it| it as usize);
                    rest
                }
                ("streams", [_, ..]) if rest.len().is_multiple_of(2) => {
                    (read.keys, read.starts) = rest.split_at(rest.len() / 2);
                    &[]
                }
                ("streams", [_, ..]) => {
                    let wanted = if has_group { "ID or '>'" } else { "ID, '+', or '$'" };
                    return Err(Error::new(format!(
                        "ERR Unbalanced '{name}' list of streams: for each stream key an {wanted} must be specified."
                    )));
                }
                ("group", [_, _, ..]) if !has_group => return Err(only_with_group("GROUP")),
                ("group", [group, consumer, rest @ ..]) => {
                    read.reader = Some([group, consumer]);
                    rest
                }
                ("noack", _) if !has_group => return Err(only_with_group("NOACK")),
                ("noack", _) => {
                    read.needs_acknowledgement = false;
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        }
        if has_group && read.reader.is_none() {
            return Err(Error::fixed("ERR Missing GROUP option for XREADGROUP"));
        }
        Ok(read)
    }

    fn start(&self, db: &mut Db, key: &Bytes, text: &[u8]) -> Result<Start> {
        if let Some([group, _]) = self.reader {
            db.existing_stream_group(key, group, NO_GROUP_ENDING)?;
        }
        let last_id = db.stream(key)?.map(|it| it.header.last_id).unwrap_or_default();
        match (text, self.reader) {
            ([mark @ (b'$' | b'+')], Some(_)) => Err(Error::new(format!(
                "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history \
                 of this consumer by specifying a proper ID, or use the > ID to get new messages. The {0} \
                 ID would just return an empty result set.",
                char::from(*mark)
            ))),
            (b">", None) => Err(Error::fixed(
                "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
                 <consumer> option.",
            )),
            (b">", _) => Ok(Start::Undelivered),
            (b"$", _) => Ok(Start::After(last_id)),
            (b"+", _) => Ok(Start::Newest),
            _ => id(text).map(Start::After),
        }
    }

    fn read_alone(&self, stream: &Stream, start: Start) -> Result<Option<Reply>> {
        let first = match start {
            Start::After(id) => stream.position_after(id)?,
            _ => stream.len().saturating_sub(1),
        };
        let messages =
            messages_for_reply(stream, End::Front.take(first..stream.len(), self.count))?;
        Ok((!messages.is_empty()).then(|| messages.into_iter().collect()))
    }

    fn deliver_new(
        &self,
        stream: &mut Stream,
        group: &mut ConsumerGroup,
        consumer: &mut Consumer,
    ) -> Result<Option<Reply>> {
        let undelivered = stream.position_after(group.last_delivered_id)?..stream.len();
        if undelivered.is_empty() {
            return Ok(None);
        }
        let progress = StreamProgress::of(stream);
        let messages = messages_for_reply(stream, End::Front.take(undelivered, self.count))?;
        let progress = progress?;
        for message in &messages {
            progress.advance(group, message.id);
            if self.needs_acknowledgement {
                consumer.active_ms = Some(consumer.seen_ms);
                stream.deliver(group, &Delivery::to(consumer, message.id, consumer.seen_ms, 1))?;
            }
        }
        stream.save_group(group)?;
        Ok(Some(messages.into_iter().collect()))
    }

    fn deliver_again(
        &self,
        stream: &mut Stream,
        group: &ConsumerGroup,
        consumer: &Consumer,
        after: StreamId,
    ) -> Result<Reply> {
        let first = after.next().unwrap_or(StreamId::MAX);
        let ranks = stream.delivery_ranks(group, Some(consumer), first, StreamId::MAX)?;
        let deliveries = stream.deliveries(End::Front.take(ranks, self.count))?;
        let messages = gather(deliveries.iter().map(|it| stream.get(it.id)))?;
        let mut replies = Vec::new();
        for (Delivery { id, count, .. }, message) in deliveries.into_iter().zip(messages) {
            if message.is_some() {
                stream.deliver(
                    group,
                    &Delivery::to(consumer, id, consumer.seen_ms, count.saturating_add(1)),
                )?;
            }
            replies
                .push(message.map_or(Reply::Array(vec![id.into(), Reply::NilArray]), Reply::from));
        }
        Ok(Reply::Array(replies))
    }

    /// `None` if the key has nothing for the reader.
    fn read_one(&self, db: &mut Db, key: &Bytes, start: Start) -> Result<Option<Reply>> {
        let Some([group, name]) = self.reader else {
            return db.stream(key)?.map_or(Ok(None), |stream| self.read_alone(&stream, start));
        };
        let (mut stream, mut group) = db.existing_stream_group(key, group, NO_GROUP_ENDING)?;
        let mut consumer = stream.see_consumer(&group, name, db.now_ms())?;
        let reply = match start {
            Start::After(id) => Some(self.deliver_again(&mut stream, &group, &consumer, id)?),
            _ => self.deliver_new(&mut stream, &mut group, &mut consumer)?,
        };
        db.save_stream_and_consumer(key, stream, &group, &consumer).map(|()| reply)
    }
}

pub fn run(db: &mut Db, args: &[Bytes]) -> Result {
    let read = StreamRead::parse(args)?;
    let starts = read.keys.iter().zip(read.starts).map(|(key, text)| read.start(db, key, text));
    let starts = starts.collect::<Result<Vec<Start>>>()?;
    // A failure on a later key must undo the deliveries from earlier ones.
    let mut scratch = db.clone();
    let mut replies = Vec::new();
    let mut bytes = 0;
    for (key, start) in read.keys.iter().zip(starts) {
        if let Some(messages) = read.read_one(&mut scratch, key, start)? {
            bytes += messages.size();
            if bytes > MAX_REPLY_BYTES {
                return Err(Error::REPLY_TOO_LARGE);
            }
            replies.extend([Reply::Bulk(key.clone()), messages]);
        }
    }
    *db = scratch;
    Ok(if replies.is_empty() { Reply::NilArray } else { Reply::MapOrPairs(replies) })
}
