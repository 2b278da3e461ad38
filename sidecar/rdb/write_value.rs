//! Writes a collection in the oldest encoding that holds all of it, so that as many releases of
//! Redis as possible can read it.

use bytes::{BufMut, Bytes};
use pando::collections::collection::Collection;
use pando::collections::context::{PageResult, gather};
use pando::collections::hash::Hash;
use pando::collections::stream::{Stream, StreamHeader, StreamId, StreamMessage};
use pando::collections::stream_groups::{Consumer, ConsumerGroup, Delivery};

use super::format::{self, MESSAGE_HAS_COMMON_NAMES};
use super::output::{ListpackWriter, Output};
use super::read_stream::MessageSpan;
use crate::resp::reply::format_double;

/// Redis's default, by which it also trims with `~`.
const MESSAGES_PER_NODE: usize = 100;

/// Writes the value, and returns its type.
pub fn write_value(output: &mut Output, collection: &Collection) -> PageResult<u8> {
    Ok(match collection {
        Collection::String(string) => {
            output.string(&string.read(0..string.len())?);
            format::STRING
        }
        Collection::List(list) => {
            output.count(list.len());
            list.range(0..list.len())?.iter().for_each(|element| output.string(element));
            format::LIST
        }
        Collection::Set(set) => {
            output.count(set.len());
            set.entries()?.iter().for_each(|entry| output.string(&entry.key));
            format::SET
        }
        Collection::SortedSet(set) => {
            output.count(set.len());
            for scored in set.range(0..set.len())? {
                output.string(&scored.member);
                write_text_score(output, scored.score);
            }
            format::SORTED_SET_TEXT_SCORES
        }
        Collection::Hash(hash) => write_hash(output, hash)?,
        Collection::Stream(stream) => write_stream(output, stream)?,
    })
}

fn write_text_score(output: &mut Output, score: f64) {
    if score.is_infinite() {
        return output.bytes.put_u8(if score > 0.0 { 254 } else { 255 });
    }
    let text = format_double(score);
    output.bytes.put_u8(text.len() as u8);
    output.bytes.put_slice(text.as_bytes());
}

fn write_hash(output: &mut Output, hash: &Hash) -> PageResult<u8> {
    let entries = hash.entries()?;
    let expiries = gather(entries.iter().map(|entry| hash.expiry(&entry.key)))?;
    let earliest_ms = expiries.iter().flatten().min().copied();
    earliest_ms.into_iter().for_each(|time| output.milliseconds(time));
    output.count(entries.len());
    for (entry, expiry_ms) in entries.iter().zip(expiries) {
        if let Some(earliest_ms) = earliest_ms {
            // Zero stands for no expiry, and one for the earliest.
            output.length(expiry_ms.map_or(0, |time| (time - earliest_ms + 1) as u64));
        }
        output.string(&entry.key);
        output.string(&entry.value);
    }
    Ok(if earliest_ms.is_some() { format::EXPIRING_HASH } else { format::HASH })
}

/// A group with all that belongs to it.
struct WholeGroup {
    group: ConsumerGroup,
    consumers: Vec<(Consumer, Vec<Delivery>)>,
}

fn whole_group(stream: &Stream, group: ConsumerGroup) -> PageResult<WholeGroup> {
    let consumers = gather(stream.consumers(&group)?.into_iter().map(|consumer| {
        let deliveries = stream.deliveries(stream.all_delivery_ranks(&group, Some(&consumer))?)?;
        Ok((consumer, deliveries))
    }))?;
    Ok(WholeGroup { group, consumers })
}

/// The first whose reader assumes the right things about what it leaves out.
fn oldest_encoding(header: &StreamHeader, span: MessageSpan, groups: &[WholeGroup]) -> u8 {
    let mut consumers = groups.iter().flat_map(|it| &it.consumers);
    if consumers.any(|(it, _)| it.active_ms != Some(it.seen_ms)) {
        return format::STREAM_3;
    }
    let is_as_assumed = |WholeGroup { group, .. }: &WholeGroup| {
        group.messages_read == span.assumed_read(header.last_id, group.last_delivered_id)
    };
    let has_lost_none =
        header.messages_added == span.length && header.max_deleted_id == StreamId::MIN;
    if has_lost_none && groups.iter().all(is_as_assumed) {
        format::STREAM_1
    } else {
        format::STREAM_2
    }
}

fn write_id(output: &mut Output, id: StreamId) {
    output.length(id.milliseconds);
    output.length(id.sequence);
}

fn write_stream(output: &mut Output, stream: &Stream) -> PageResult<u8> {
    // Both are asked for before either can fail, so that their pages are fetched together.
    let messages = stream.range(0..stream.len());
    let groups = gather(stream.all_groups()?.into_iter().map(|it| whole_group(stream, it)))?;
    let messages = messages?;
    let [first_id, last_id] =
        [messages.first(), messages.last()].map(|it| it.map_or(StreamId::MIN, |it| it.id));
    let span = MessageSpan { first_id, last_id, length: messages.len() as u64 };
    let encoding = oldest_encoding(&stream.header, span, &groups);

    output.count(messages.len().div_ceil(MESSAGES_PER_NODE));
    for node in messages.chunks(MESSAGES_PER_NODE) {
        output.string(&node[0].id.to_key());
        output.string(&node_listpack(node));
    }
    output.length(span.length);
    write_id(output, stream.header.last_id);
    if encoding >= format::STREAM_2 {
        write_id(output, first_id);
        write_id(output, stream.header.max_deleted_id);
        output.length(stream.header.messages_added);
    }
    output.count(groups.len());
    groups.iter().for_each(|group| write_group(output, group, encoding));
    Ok(encoding)
}

fn names(message: &StreamMessage) -> impl ExactSizeIterator<Item = &Bytes> {
    message.fields.iter().step_by(2)
}

fn node_listpack(messages: &[StreamMessage]) -> Vec<u8> {
    let first = &messages[0];
    let mut listpack = ListpackWriter::default();
    // How many messages are live and deleted, and the field names that they may share.
    listpack.integer(messages.len() as i64);
    listpack.integer(0);
    listpack.integer(names(first).len() as i64);
    names(first).for_each(|name| listpack.string(name));
    listpack.integer(0);
    for message in messages {
        let has_common_names = names(message).eq(names(first));
        let count = names(message).len() as i64;
        listpack.integer(if has_common_names { MESSAGE_HAS_COMMON_NAMES } else { 0 });
        listpack.integer(message.id.milliseconds.wrapping_sub(first.id.milliseconds) as i64);
        listpack.integer(message.id.sequence.wrapping_sub(first.id.sequence) as i64);
        // The last element of a message counts those before it.
        if has_common_names {
            message.fields.iter().skip(1).step_by(2).for_each(|value| listpack.string(value));
            listpack.integer(3 + count);
        } else {
            listpack.integer(count);
            message.fields.iter().for_each(|field| listpack.string(field));
            listpack.integer(4 + 2 * count);
        }
    }
    listpack.finish()
}

fn write_group(output: &mut Output, WholeGroup { group, consumers }: &WholeGroup, encoding: u8) {
    output.string(&group.name);
    write_id(output, group.last_delivered_id);
    if encoding >= format::STREAM_2 {
        output.length(group.messages_read.unwrap_or(u64::MAX));
    }
    let mut pending = Vec::from_iter(consumers.iter().flat_map(|(_, deliveries)| deliveries));
    pending.sort_by_key(|delivery| delivery.id);
    output.count(pending.len());
    for delivery in pending {
        output.bytes.put_slice(&delivery.id.to_key());
        output.milliseconds(delivery.delivered_ms);
        output.length(delivery.count);
    }
    output.count(consumers.len());
    for (consumer, deliveries) in consumers {
        output.string(&consumer.name);
        output.milliseconds(consumer.seen_ms);
        if encoding >= format::STREAM_3 {
            output.milliseconds(consumer.active_ms.unwrap_or(-1));
        }
        output.count(deliveries.len());
        deliveries.iter().for_each(|delivery| output.bytes.put_slice(&delivery.id.to_key()));
    }
}
