//! `XGROUP`, and acknowledging messages.

use bytes::Bytes;
use pando::collections::context::gather;
use pando::collections::entry::End;
use pando::collections::stream::{Stream, StreamId};
use pando::collections::stream_groups::ConsumerGroup;

use super::common::{bound, id, ids, no_group, subcommand_syntax};
use super::messages::{DELETED, NOT_FOUND, delete_one, save_after_deleting};
use super::trim::{Referrers, references_and_ids};
use crate::commands::args::{Error, MANY, Result, Subcommands, help, integer, keyword};
use crate::commands::collection::total_length;
use crate::commands::db::Db;
use crate::commands::events::EventClasses;
use crate::resp::reply::Reply;

pub const SUBCOMMANDS: &Subcommands = &[
    ("create", 3..=MANY),
    ("setid", 3..=MANY),
    ("destroy", 2..=2),
    ("createconsumer", 3..=3),
    ("delconsumer", 3..=3),
    ("help", 0..=0),
];
const HELP: &[&str] = &[
    "CREATE key group id|$ [MKSTREAM] [ENTRIESREAD count]",
    "SETID key group id|$ [ENTRIESREAD count]",
    "DESTROY key group",
    "CREATECONSUMER key group consumer",
    "DELCONSUMER key group consumer",
];

/// Those of `CREATE` and `SETID`.
#[derive(Default)]
struct GroupOptions {
    may_create_stream: bool,
    messages_read: Option<u64>,
}

impl GroupOptions {
    fn parse(args: &[Bytes], is_create: bool) -> Result<Self> {
        let mut options = Self::default();
        let mut rest = args.get(5..).unwrap_or_default();
        while let Some(word) = rest.split_off_first() {
            match (keyword(word).as_str(), rest.first()) {
                ("mkstream", _) if is_create => options.may_create_stream = true,
                ("entriesread", Some(count)) if integer(count)? < -1 => {
                    return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1"));
                }
                ("entriesread", Some(count)) => {
                    options.messages_read = integer(count)?.try_into().ok();
                    rest = &rest[1..];
                }
                _ => return Err(subcommand_syntax(args)),
            }
        }
        Ok(options)
    }

    fn place(&self, stream: &mut Stream, mut group: ConsumerGroup, last: StreamId) -> Result {
        group.last_delivered_id = last;
        group.messages_read = self.messages_read.map(|it| it.min(stream.header.messages_added));
        Ok(stream.save_group(&group).map(|()| Reply::OK)?)
    }
}

pub fn manage(db: &mut Db, args: &[Bytes]) -> Result {
    let name = keyword(&args[1]);
    let [_, _, key, group_name, rest @ ..] = args else { return Ok(help("XGROUP", HELP)) };
    let options = GroupOptions::parse(args, name == "create")?;
    if db.stream(key)?.is_none() && !options.may_create_stream {
        return Err(Error::fixed(
            "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want \
             to use the MKSTREAM option to create an empty stream automatically.",
        ));
    }
    let mut stream = db.stream_or_new(key)?;
    let newest = stream.header.last_id;
    let reply = match (name.as_str(), stream.group(group_name)?) {
        ("create", existing) => {
            let last = if rest[0] == "$" { newest } else { id(&rest[0])? };
            if existing.is_some() {
                return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
            }
            let group = stream.new_group(group_name.clone());
            options.place(&mut stream, group, last)?
        }
        ("destroy", None) => return Ok(0.into()),
        ("destroy", Some(group)) => stream.remove_group(&group).map(|()| 1.into())?,
        (_, None) => return Err(no_group(key, group_name)),
        ("setid", Some(group)) => {
            let last = match &rest[0][..] {
                b"$" => newest,
                edge @ (b"-" | b"+") => bound(edge, End::Front)?,
                text => id(text)?,
            };
            options.place(&mut stream, group, last)?
        }
        (name, Some(group)) => match (name, stream.consumer(&group, &rest[0])?) {
            ("createconsumer", None) => {
                let consumer = stream.see_consumer(&group, &rest[0], db.now_ms())?;
                stream.save_consumer(&group, &consumer).map(|()| 1.into())?
            }
            ("delconsumer", Some(consumer)) => stream.remove_consumer(&group, &consumer)?.into(),
            _ => return Ok(0.into()),
        },
    };
    db.save_stream(key, stream, total_length(&args[3..]))?;
    db.notify(EventClasses::STREAM, &format!("xgroup-{name}"), key);
    Ok(reply)
}

pub fn acknowledge(db: &mut Db, args: &[Bytes]) -> Result {
    let Some((mut stream, group)) = db.stream_group(&args[1], &args[2])? else {
        return Ok(0.into());
    };
    let found = stream.acknowledge(&group, &ids(&args[3..])?)?;
    let acknowledged = found.into_iter().filter(|was_pending| *was_pending).count();
    if acknowledged > 0 {
        db.save_stream(&args[1], stream, 0)?;
    }
    Ok(acknowledged.into())
}

pub fn acknowledge_and_delete(db: &mut Db, args: &[Bytes]) -> Result {
    let found = db.stream_group(&args[1], &args[2])?;
    let (references, texts) = references_and_ids(&args[3..])?;
    let Some((mut stream, group)) = found else {
        return Ok(Reply::Array(vec![NOT_FOUND; texts.len()]));
    };
    let mut referrers = Referrers::of(&stream, references)?;
    referrers.reserve(texts.len())?;
    let length = stream.len();
    let finish = |id| {
        if !stream.acknowledge(&group, &[id])?[0] {
            return Ok(NOT_FOUND);
        }
        let outcome = delete_one(&mut stream, id, &referrers)?;
        Ok(if outcome == NOT_FOUND { DELETED } else { outcome })
    };
    let replies = gather(ids(texts)?.into_iter().map(finish))?;
    save_after_deleting(db, &args[1], stream, length).map(|()| Reply::Array(replies))
}
