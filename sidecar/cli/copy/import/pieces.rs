//! Reads one key of a running Redis with many short commands, so that none holds up its other clients.

use std::hash::{Hash, Hasher};

use bytes::Bytes;
use pando::collections::collection::Kind;
use pando::collections::sorted_set::ScoredMember;
use redis::{Connection, cmd};
use xxhash_rust::xxh3::Xxh3Default;

use super::left_out::KeyError;
use super::stream_pieces::{ANSWER_BYTES, next_count, read_stream};
use crate::rdb::part::{Part, StreamPart};

pub fn read_in_pieces(
    redis: &mut Connection,
    name: &[u8],
    kind: Kind,
    each: &mut dyn FnMut(Part),
) -> Result<(), KeyError> {
    let read_piece = match kind {
        Kind::String => string_piece,
        Kind::List => list_piece,
        Kind::Set => set_piece,
        Kind::SortedSet => sorted_set_piece,
        Kind::Hash => hash_piece,
        Kind::Stream => return read_stream(redis, name, each),
    };
    let (mut cursor, mut count) = (0, 1);
    loop {
        let (next, parts) = read_piece(redis, name, cursor, count)?;
        count = next_count(count, &parts);
        parts.into_iter().for_each(&mut *each);
        if next == 0 {
            return Ok(());
        }
        cursor = next;
    }
}

/// The next cursor, which is zero at the end, and about as many parts as were asked for.
type Piece<T = Part> = Result<(u64, Vec<T>), KeyError>;

fn string_piece(redis: &mut Connection, name: &[u8], start: u64, _: usize) -> Piece {
    let end = start + ANSWER_BYTES as u64;
    let chunk: Vec<u8> = cmd("GETRANGE").arg(name).arg(start).arg(end - 1).query(redis)?;
    Ok((if chunk.len() < ANSWER_BYTES { 0 } else { end }, vec![Part::StringChunk(chunk.into())]))
}

fn list_piece(redis: &mut Connection, name: &[u8], start: u64, count: usize) -> Piece {
    let end = start + count as u64;
    let elements: Vec<Vec<u8>> = cmd("LRANGE").arg(name).arg(start).arg(end - 1).query(redis)?;
    let next = if elements.len() < count { 0 } else { end };
    Ok((next, elements.into_iter().map(|it| Part::ListElement(it.into())).collect()))
}

fn scan(
    redis: &mut Connection,
    command: &str,
    name: &[u8],
    cursor: u64,
    count: usize,
) -> Piece<Bytes> {
    let (next, items): (u64, Vec<Vec<u8>>) =
        cmd(command).arg(name).arg(cursor).arg("COUNT").arg(count).query(redis)?;
    Ok((next, items.into_iter().map(Bytes::from).collect()))
}

fn set_piece(redis: &mut Connection, name: &[u8], cursor: u64, count: usize) -> Piece {
    let (next, members) = scan(redis, "SSCAN", name, cursor, count)?;
    Ok((next, members.into_iter().map(Part::SetMember).collect()))
}

fn sorted_set_piece(redis: &mut Connection, name: &[u8], cursor: u64, count: usize) -> Piece {
    let (next, items) = scan(redis, "ZSCAN", name, cursor, count)?;
    let scored = |pair: &[Bytes]| {
        let score = str::from_utf8(&pair[1]).ok()?.parse().ok().filter(|it: &f64| !it.is_nan())?;
        Some(Part::Scored(ScoredMember { member: pair[0].clone(), score }))
    };
    let parts: Option<_> = items.chunks_exact(2).map(scored).collect();
    Ok((next, parts.ok_or(KeyError::LeftOut("it has a score that is no number".into()))?))
}

fn hash_piece(redis: &mut Connection, name: &[u8], cursor: u64, count: usize) -> Piece {
    const NO_EXPIRY: i64 = -1;
    const GONE: i64 = -2;
    let (next, items) = scan(redis, "HSCAN", name, cursor, count)?;
    let names = Vec::from_iter(items.iter().step_by(2).map(|it| &it[..]));
    if names.is_empty() {
        return Ok((next, Vec::new()));
    }
    let asked =
        cmd("HPEXPIRETIME").arg(name).arg("FIELDS").arg(names.len()).arg(&names).query(redis);
    let expiries: Vec<i64> = match asked {
        // Before Redis 7.4 no field has one.
        Err(error) if error.to_string().contains("unknown command") => vec![NO_EXPIRY; names.len()],
        expiries => expiries?,
    };
    let live = items.chunks_exact(2).zip(expiries).filter(|(_, expiry_ms)| *expiry_ms != GONE);
    let fields = live.map(|(pair, expiry_ms)| Part::HashField {
        name: pair[0].clone(),
        value: pair[1].clone(),
        expires_at_ms: expiry_ms.try_into().ok(),
    });
    Ok((next, fields.collect()))
}

/// Two readings of a value that has not changed give the same sum of these, even if a scan's order
/// differs. As with `WATCH`, the work of a stream's consumers is no change.
pub fn fingerprint(part: &Part, position: u64) -> u64 {
    let mut hasher = Xxh3Default::new();
    match part {
        Part::StringChunk(data) | Part::ListElement(data) => (position, data).hash(&mut hasher),
        Part::SetMember(member) => member.hash(&mut hasher),
        Part::Scored(it) => (&it.member, it.score.to_bits()).hash(&mut hasher),
        Part::HashField { name, value, expires_at_ms } => {
            (name, value, expires_at_ms).hash(&mut hasher)
        }
        Part::Stream(StreamPart::Message(it)) => {
            (it.id.milliseconds, it.id.sequence, &it.fields).hash(&mut hasher)
        }
        Part::Stream(_) => return 0,
    }
    hasher.finish()
}
