//! Adding, reading and deleting messages, apart from any group.

use bytes::Bytes;
use pando::collections::context::{PageResult, gather};
use pando::collections::entry::End;
use pando::collections::stream::{Stream, StreamId};

use super::common::{bound, id, id_parts, ids, messages_for_reply};
use super::trim::{Referrers, TrimOptions, references_and_ids};
use crate::commands::args::{Error, Result, integer, keyword};
use crate::commands::collection::total_length;
use crate::commands::db::Db;
use crate::commands::events::EventClasses;
use crate::resp::reply::Reply;

/// What `XDELEX` and `XACKDEL` say of each id.
pub const NOT_FOUND: Reply = Reply::Integer(-1);
pub const DELETED: Reply = Reply::Integer(1);
pub const STILL_REFERENCED: Reply = Reply::Integer(2);

#[derive(Clone, Copy, PartialEq)]
enum NewId {
    Next,
    NextWithin { milliseconds: u64 },
    Given(StreamId),
}

impl NewId {
    fn parse(text: &[u8]) -> Result<Self> {
        if text == b"*" {
            return Ok(Self::Next);
        }
        match id_parts(text)? {
            (milliseconds, Some("*")) => Ok(Self::NextWithin { milliseconds }),
            _ => id(text).map(Self::Given),
        }
    }

    fn after(self, last: StreamId, now_ms: u64) -> Result<StreamId> {
        let next = last.next().ok_or(Error::fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let first_within = |milliseconds| StreamId { milliseconds, sequence: 0 }.max(next);
        let id = match self {
            Self::Next => Some(first_within(now_ms)),
            Self::NextWithin { milliseconds } => {
                Some(first_within(milliseconds)).filter(|id| id.milliseconds == milliseconds)
            }
            Self::Given(id) => Some(id).filter(|id| *id > last),
        };
        id.ok_or(Error::fixed(
            "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        ))
    }
}

pub fn add(db: &mut Db, args: &[Bytes]) -> Result {
    let mut options = TrimOptions::default();
    let mut may_create = true;
    let mut rest = &args[2..];
    loop {
        if rest.first().is_some_and(|word| keyword(word) == "nomkstream") {
            may_create = false;
            rest = &rest[1..];
        } else if !options.parse_next(&mut rest)? {
            break;
        }
    }
    let new_id = rest.split_off_first().map(|text| NewId::parse(text)).transpose()?;
    options.check(false)?;
    let fields = rest;
    let new_id = new_id
        .filter(|_| !fields.is_empty() && fields.len().is_multiple_of(2))
        .ok_or(Error::arity("xadd"))?;
    if new_id == NewId::Given(StreamId::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && db.stream(&args[1])?.is_none() {
        return Ok(Reply::Nil);
    }
    let mut stream = db.stream_or_new(&args[1])?;
    db.check_written(total_length(fields))?;
    let id = new_id.after(stream.header.last_id, db.now_ms() as u64)?;
    stream.append(id, fields)?;
    let trimmed = options.apply(&mut stream)?;
    db.save_stream(&args[1], stream, total_length(fields))?;
    db.notify(EventClasses::STREAM, "xadd", &args[1]);
    if trimmed > 0 {
        db.notify(EventClasses::STREAM, "xtrim", &args[1]);
    }
    Ok(id.into())
}

pub fn range(db: &mut Db, args: &[Bytes], from: End) -> Result {
    let (first, last) =
        if from == End::Front { (&args[2], &args[3]) } else { (&args[3], &args[2]) };
    let first = bound(first, End::Front)?;
    let last = bound(last, End::Back)?;
    let mut count = usize::MAX;
    for option in args[4..].chunks(2) {
        match option {
            [word, number] if keyword(word) == "count" => count = integer(number)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    let Some(stream) = db.stream(&args[1])? else { return Ok(Reply::Array(Vec::new())) };
    if count == 0 {
        return Ok(Reply::NilArray);
    }
    let mut messages =
        messages_for_reply(&stream, from.take(stream.positions(first, last)?, count))?;
    if from == End::Back {
        messages.reverse();
    }
    Ok(messages.into_iter().collect())
}

pub fn delete(db: &mut Db, args: &[Bytes]) -> Result {
    let Some(mut stream) = db.stream(&args[1])? else { return Ok(0.into()) };
    let found = gather(ids(&args[2..])?.into_iter().map(|id| stream.delete(id)))?;
    let deleted = found.into_iter().filter(|was_there| *was_there).count();
    if deleted > 0 {
        db.save_stream(&args[1], stream, 0)?;
        db.notify(EventClasses::STREAM, "xdel", &args[1]);
    }
    Ok(deleted.into())
}

/// For a command that may have deleted messages from a stream that had `old_length`.
pub fn save_after_deleting(
    db: &mut Db,
    key: &[u8],
    stream: Stream,
    old_length: usize,
) -> Result<()> {
    let has_shrunk = stream.len() < old_length;
    db.save_stream(key, stream, 0)?;
    if has_shrunk {
        db.notify(EventClasses::STREAM, "xdel", key);
    }
    Ok(())
}

pub fn delete_one(stream: &mut Stream, id: StreamId, referrers: &Referrers) -> PageResult<Reply> {
    Ok(match referrers.release(stream, id)? {
        true if stream.delete(id)? => DELETED,
        true => NOT_FOUND,
        false => STILL_REFERENCED,
    })
}

pub fn delete_with_options(db: &mut Db, args: &[Bytes]) -> Result {
    let stream = db.stream(&args[1])?;
    let (references, texts) = references_and_ids(&args[2..])?;
    let Some(mut stream) = stream else { return Ok(Reply::Array(vec![NOT_FOUND; texts.len()])) };
    let mut referrers = Referrers::of(&stream, references)?;
    referrers.reserve(texts.len())?;
    let length = stream.len();
    let replies =
        gather(ids(texts)?.into_iter().map(|id| delete_one(&mut stream, id, &referrers)))?;
    save_after_deleting(db, &args[1], stream, length).map(|()| Reply::Array(replies))
}

pub fn trim(db: &mut Db, args: &[Bytes]) -> Result {
    let mut options = TrimOptions::default();
    let mut rest = &args[2..];
    while options.parse_next(&mut rest)? {}
    if !rest.is_empty() {
        return Err(Error::SYNTAX);
    }
    options.check(true)?;
    let Some(mut stream) = db.stream(&args[1])? else { return Ok(0.into()) };
    let removed = options.apply(&mut stream)?;
    if removed > 0 {
        db.save_stream(&args[1], stream, 0)?;
        db.notify(EventClasses::STREAM, "xtrim", &args[1]);
    }
    Ok(removed.into())
}

pub fn set_id(db: &mut Db, args: &[Bytes]) -> Result {
    let too_small = |than: &str| {
        Err(Error::new(format!("ERR The ID specified in XSETID is smaller than {than}")))
    };
    let last_id = id(&args[2])?;
    let mut added = None;
    let mut max_deleted_id = StreamId::MIN;
    for option in args[3..].chunks(2) {
        match (keyword(&option[0]).as_str(), option.get(1)) {
            ("entriesadded", Some(count)) => {
                let count = u64::try_from(integer(count)?);
                added =
                    Some(count.map_err(|_| Error::fixed("ERR entries_added must be positive"))?);
            }
            ("maxdeletedid", Some(text)) if id(text)? > last_id => {
                return too_small("the provided max_deleted_entry_id");
            }
            ("maxdeletedid", Some(text)) => max_deleted_id = id(text)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut stream = db.stream(&args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    if last_id < stream.header.max_deleted_id {
        return too_small("current max_deleted_entry_id");
    }
    if Some(last_id) < stream.id_at(End::Back)? {
        return too_small("the target stream top item");
    }
    if added.is_some_and(|added| added < stream.len() as u64) {
        return Err(Error::fixed(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    let header = &mut stream.header;
    header.last_id = last_id;
    header.messages_added = added.unwrap_or(header.messages_added);
    if max_deleted_id != StreamId::MIN {
        header.max_deleted_id = max_deleted_id;
    }
    db.save_stream(&args[1], stream, 0)?;
    db.notify(EventClasses::STREAM, "xsetid", &args[1]);
    Ok(Reply::OK)
}
