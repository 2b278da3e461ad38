//! `OBJECT` and `MEMORY`: how a value is stored, in Redis's words.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::protocol::pages::root::plain_kind;

use super::args::{Error, MANY, Result, Subcommands, help, integer, keyword};
use super::db::Db;
use super::spec::{Spec, read};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

pub const COMMANDS: &[Spec] = &[
    read("object", -2, object).subcommands(OBJECT_SUBCOMMANDS),
    read("memory", -2, memory).subcommands(&[("usage", 1..=MANY), ("help", 0..=0)]),
];

const OBJECT_SUBCOMMANDS: &Subcommands = &[
    ("encoding", 1..=1),
    ("refcount", 1..=1),
    ("idletime", 1..=1),
    ("freq", 1..=1),
    ("help", 0..=0),
];
/// The longest string that Redis calls embedded.
const MAX_EMBEDDED_BYTES: usize = 44;

/// The value, and whether it is paged.
fn open(db: &mut Db, key: &[u8]) -> Result<Option<(Collection, bool)>> {
    let Some(info) = db.info(key)? else { return Ok(None) };
    let collection = db.open(key, Kind::of(info.stored_kind).ok_or(Error::WRONG_TYPE)?)?;
    let is_paged = plain_kind(info.stored_kind) != info.stored_kind;
    Ok(db.info(key)?.map(|_| (collection, is_paged)))
}

fn object(db: &mut Db, args: &[Bytes]) -> Result {
    let Some(key) = args.get(2) else {
        return Ok(help("OBJECT", &["ENCODING key", "REFCOUNT key"]));
    };
    let Some((collection, is_paged)) = open(db, key)? else { return Ok(Reply::Nil) };
    match keyword(&args[1]).as_str() {
        "encoding" => encoding(&collection, is_paged).map(Reply::text),
        "refcount" => Ok(1.into()),
        "freq" => Err(Error::fixed(
            "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note \
             that when switching between policies at runtime LRU and LFU data will take some time \
             to adjust.",
        )),
        _ => Err(Error::fixed("ERR Pando does not track idle times, since a read writes nothing")),
    }
}

/// A whole value gets the name of Redis's compact form, and a paged one that of its general form.
fn encoding(collection: &Collection, is_paged: bool) -> Result<&'static str> {
    Ok(match collection {
        Collection::String(string) if string.len() > MAX_EMBEDDED_BYTES => "raw",
        Collection::String(string) => {
            parse_integer(&string.read(0..string.len())?).map_or("embstr", |_| "int")
        }
        Collection::Stream(_) => "stream",
        Collection::List(_) if is_paged => "quicklist",
        Collection::SortedSet(_) if is_paged => "skiplist",
        _ if is_paged => "hashtable",
        Collection::Set(set)
            if set.entries()?.iter().all(|it| parse_integer(&it.key).is_some()) =>
        {
            "intset"
        }
        Collection::Hash(hash) if hash.has_expiries() => "listpackex",
        _ => "listpack",
    })
}

fn memory(db: &mut Db, args: &[Bytes]) -> Result {
    let Some(key) = args.get(2) else { return Ok(help("MEMORY", &["USAGE key [SAMPLES count]"])) };
    for option in args[3..].chunks(2) {
        match option {
            [word, count] if keyword(word) == "samples" && integer(count)? >= 0 => {}
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(open(db, key)?.map_or(Reply::Nil, |(value, _)| (key.len() + value.extent().weight).into()))
}
