//! Reads a stream of a running Redis in pieces: its messages, and then its groups.

use std::collections::HashMap;

use pando::clock::wall_clock;
use pando::collections::stream::{StreamId, StreamMessage};
use redis::{Connection, FromRedisValue, Value as Answer, cmd, from_redis_value_ref};

use super::left_out::KeyError;
use crate::rdb::error::RELEASED_MESSAGES;
use crate::rdb::part::{Part, StreamPart};

/// About what one answer from Redis holds.
pub const ANSWER_BYTES: usize = 1 << 20;
const MAX_ITEMS_PER_ANSWER: usize = 8192;

/// How many items to ask for, after asking for `count` has brought these.
pub fn next_count(count: usize, parts: &[Part]) -> usize {
    let item_bytes = parts.iter().map(Part::bytes).sum::<usize>() / parts.len().max(1);
    (ANSWER_BYTES / (item_bytes + 1)).clamp(1, MAX_ITEMS_PER_ANSWER.min(4 * count))
}

/// An answer of `XINFO`. Older releases lack some of its fields.
type InfoFields = HashMap<String, Answer>;

fn field<T: FromRedisValue>(info: &InfoFields, name: &str) -> Option<T> {
    from_redis_value_ref(info.get(name)?).ok()
}

fn unreadable() -> KeyError {
    KeyError::LeftOut("Redis describes the stream in a way that import cannot read".into())
}

fn parse_id(text: &str) -> Option<StreamId> {
    let (milliseconds, sequence) = text.split_once('-')?;
    Some(StreamId { milliseconds: milliseconds.parse().ok()?, sequence: sequence.parse().ok()? })
}

fn id_field(info: &InfoFields, name: &str) -> Option<StreamId> {
    parse_id(&field::<String>(info, name)?)
}

/// Redis tells only how long ago things were.
fn time_before(idle_ms: i64) -> i64 {
    ((wall_clock().0 / 1000) as i64).saturating_sub(idle_ms).max(0)
}

pub fn read_stream(
    redis: &mut Connection,
    name: &[u8],
    each: &mut dyn FnMut(Part),
) -> Result<(), KeyError> {
    let (mut start, mut count) = (Some(StreamId::MIN), 1);
    while let Some(from) = start.take() {
        let messages: Vec<(String, Vec<Vec<u8>>)> = cmd("XRANGE")
            .arg(name)
            .arg(from.to_string())
            .arg("+")
            .arg("COUNT")
            .arg(count)
            .query(redis)?;
        let mut parts = Vec::new();
        for (id, fields) in messages {
            let id = parse_id(&id).ok_or_else(unreadable)?;
            start = id.next();
            let fields = fields.into_iter().map(Into::into).collect();
            parts.push(Part::Stream(StreamPart::Message(StreamMessage { id, fields })));
        }
        // Waiting for an empty answer could take for ever while messages are being added.
        start = start.filter(|_| parts.len() == count);
        count = next_count(count, &parts);
        parts.into_iter().for_each(&mut *each);
    }

    let mut each = |part| each(Part::Stream(part));
    let info: InfoFields = cmd("XINFO").arg("STREAM").arg(name).query(redis)?;
    each(StreamPart::Counters {
        last_id: id_field(&info, "last-generated-id").ok_or_else(unreadable)?,
        max_deleted_id: id_field(&info, "max-deleted-entry-id").unwrap_or_default(),
        messages_added: field(&info, "entries-added")
            .or(field(&info, "length"))
            .ok_or_else(unreadable)?,
    });
    let groups: Vec<InfoFields> = cmd("XINFO").arg("GROUPS").arg(name).query(redis)?;
    groups.iter().try_for_each(|group| read_group(redis, name, group, &mut each))
}

/// Consumers may go on working, which `WATCH` does not notice. The group's position is read first,
/// so a message that they get meanwhile is delivered again rather than lost.
fn read_group(
    redis: &mut Connection,
    name: &[u8],
    info: &InfoFields,
    each: &mut impl FnMut(StreamPart),
) -> Result<(), KeyError> {
    let group: Vec<u8> = field(info, "name").ok_or_else(unreadable)?;
    each(StreamPart::Group {
        name: group.clone().into(),
        last_delivered_id: id_field(info, "last-delivered-id").ok_or_else(unreadable)?,
        messages_read: field(info, "entries-read"),
    });

    let mut positions = HashMap::<Vec<u8>, usize>::new();
    let consumers: Vec<InfoFields> =
        cmd("XINFO").arg("CONSUMERS").arg(name).arg(&group).query(redis)?;
    for info in consumers {
        let (name, idle_ms): (Vec<u8>, i64) =
            field(&info, "name").zip(field(&info, "idle")).ok_or_else(unreadable)?;
        let inactive_ms = Some(field(&info, "inactive").unwrap_or(idle_ms)).filter(|it| *it >= 0);
        positions.insert(name.clone(), positions.len());
        each(StreamPart::Consumer {
            name: name.into(),
            seen_ms: time_before(idle_ms),
            active_ms: inactive_ms.map(time_before),
        });
    }

    let mut start = Some(StreamId::MIN);
    while let Some(from) = start.take() {
        let range = (from.to_string(), "+", MAX_ITEMS_PER_ANSWER);
        let pending: Vec<(String, Vec<u8>, i64, u64)> =
            cmd("XPENDING").arg(name).arg(&group).arg(range).query(redis)?;
        let is_full = pending.len() == MAX_ITEMS_PER_ANSWER;
        for (id, owner, idle_ms, count) in pending {
            let id = parse_id(&id).ok_or_else(unreadable)?;
            start = id.next().filter(|_| is_full);
            if idle_ms < 0 {
                return Err(KeyError::LeftOut(RELEASED_MESSAGES.into()));
            }
            let delivered_ms = time_before(idle_ms);
            let next_position = positions.len();
            let consumer = *positions.entry(owner).or_insert_with_key(|newcomer| {
                let name = newcomer.clone().into();
                each(StreamPart::Consumer {
                    name,
                    seen_ms: delivered_ms,
                    active_ms: Some(delivered_ms),
                });
                next_position
            });
            each(StreamPart::Pending { id, consumer, delivered_ms, count });
        }
    }
    Ok(())
}
