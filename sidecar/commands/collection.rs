//! What the commands on lists, sets, sorted sets and hashes share.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::{PageResult, gather};
use pando::collections::entry::{ENTRY_WEIGHT, Entry, Extent};
use pando::collections::hash::Hash;
use pando::collections::list::List;
use pando::collections::map::{Map, Scanned};
use pando::collections::rope::Rope;
use pando::collections::sorted_set::SortedSet;
use pando::protocol::transaction::program::MAX_READ_BYTES;
use rand::RngExt;
use rand::seq::index;

use super::args::{Error, MAX_REPLY_BYTES, Result, ScanOptions, at_least, keyword, symmetric};
use super::db::Db;
use crate::resp::reply::Reply;

/// What a reply takes for an element beyond its bytes.
const REPLY_OVERHEAD_BYTES: usize = 16;
/// A scan's `COUNT` is cut down to about this much.
const MAX_SCAN_BYTES: usize = 2 << 20;

impl Db {
    pub fn rope(&mut self, key: &[u8]) -> Result<Rope> {
        match self.open(key, Kind::String)? {
            Collection::String(rope) => Ok(rope),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    pub fn list(&mut self, key: &[u8]) -> Result<List> {
        match self.open(key, Kind::List)? {
            Collection::List(list) => Ok(list),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    /// A set or, only to be read, a hash's fields.
    pub fn map(&mut self, key: &[u8], kind: Kind) -> Result<Map> {
        match self.open(key, kind)? {
            Collection::Set(set) => Ok(set),
            Collection::Hash(hash) => Ok(hash.live_fields()?),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    pub fn hash(&mut self, key: &[u8]) -> Result<Hash> {
        match self.open(key, Kind::Hash)? {
            Collection::Hash(hash) => Ok(hash),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    pub fn sorted_set(&mut self, key: &[u8]) -> Result<SortedSet> {
        match self.open(key, Kind::SortedSet)? {
            Collection::SortedSet(set) => Ok(set),
            _ => Err(Error::WRONG_TYPE),
        }
    }
}

pub fn total_length(strings: &[Bytes]) -> usize {
    strings.iter().map(Bytes::len).sum()
}

/// Refuses a reply of these elements before any of them is fetched.
pub fn check_reply(elements: Extent) -> Result<()> {
    let bytes =
        elements.bytes().saturating_add(REPLY_OVERHEAD_BYTES.saturating_mul(elements.entries));
    (bytes <= MAX_REPLY_BYTES).then_some(()).ok_or(Error::REPLY_TOO_LARGE)
}

/// Bounds the work of combining collections, which a command may name many times over.
pub fn check_total(sources: impl Iterator<Item = Extent>) -> Result<()> {
    let fits = sources.fold(0, |sum: usize, it| sum.saturating_add(it.weight)) <= MAX_READ_BYTES;
    fits.then_some(()).ok_or(Error::fixed("ERR a command may combine at most 128 MiB"))
}

/// About what `count` elements of a collection come to.
pub fn share_of(all: Extent, count: usize) -> Extent {
    let average = (all.weight / all.entries.max(1)).max(ENTRY_WEIGHT);
    Extent { entries: count, weight: average.saturating_mul(count) }
}

/// How an entry appears in a reply, with or without its value.
pub type EntryReply = fn(Entry, bool) -> Vec<Reply>;

/// `HSCAN` and its relatives.
pub fn scan(db: &mut Db, args: &[Bytes], kind: Kind, reply: EntryReply) -> Result {
    let cursor = ScanOptions::cursor(&args[2])?;
    let collection = db.open(&args[1], kind)?;
    let all = collection.extent();
    let options = if all.entries > 0 { &args[3..] } else { &[] };
    let options = ScanOptions::parse(options, &keyword(&args[0]))?;
    let count = options.count.min(MAX_SCAN_BYTES / share_of(all, 1).weight).max(1);
    let Scanned { mut entries, cursor } = match collection {
        Collection::Set(set) => set.scan(cursor, count)?,
        Collection::Hash(hash) => hash.scan(cursor, count)?,
        Collection::SortedSet(set) => set.scan(cursor, count)?,
        _ => return Err(Error::WRONG_TYPE),
    };
    entries.retain(|entry| options.matches(&entry.key));
    let found = entries.into_iter().flat_map(|entry| reply(entry, !options.no_values));
    Ok(Reply::Array(vec![Reply::text(cursor.to_string()), found.collect()]))
}

/// `count` different positions, or all if there are fewer.
pub fn random_positions(db: &mut Db, all: Extent, count: usize) -> Result<Vec<usize>> {
    let count = count.min(all.entries);
    check_reply(share_of(all, count))?;
    Ok(index::sample(&mut db.rng, all.entries, count).into_vec())
}

/// `HRANDFIELD` and its relatives, where `option` asks for the second half of each entry too.
pub fn random(db: &mut Db, args: &[Bytes], kind: Kind, option: &str, reply: EntryReply) -> Result {
    if kind == Kind::Set && args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let count = args.get(2).map(|count| symmetric(count)).transpose()?;
    let in_full = match args.get(3..).unwrap_or_default() {
        [] => false,
        [word] if keyword(word) == option => true,
        _ => return Err(Error::SYNTAX),
    };
    if in_full && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let collection = match kind {
        Kind::SortedSet => db.open(&args[1], kind)?,
        _ => Collection::Set(db.map(&args[1], kind)?),
    };
    let all = collection.extent();
    let positions = match count.unwrap_or(1) {
        count if count >= 0 || all.entries == 0 => {
            random_positions(db, all, count.max(0) as usize)?
        }
        count => {
            check_reply(share_of(all, -count as usize))?;
            (count..0).map(|_| db.rng.random_range(0..all.entries)).collect()
        }
    };
    let entry_at = |position| -> PageResult<Entry> {
        match &collection {
            Collection::SortedSet(set) => Ok(set.at(position)?.to_entry()),
            Collection::Set(map) => map.entry_at(position),
            _ => Ok(Entry::default()),
        }
    };
    let mut picked = gather(positions.into_iter().map(entry_at))?;
    if count.is_none() {
        return Ok(picked.pop().map(|entry| entry.key).into());
    }
    let replies = picked.into_iter().flat_map(|entry| reply(entry, in_full)).collect();
    Ok(if in_full { Reply::Pairs(replies) } else { Reply::Array(replies) })
}

/// The arguments of `LMPOP` and `ZMPOP` from the number of keys on: the keys, whether the first of
/// `ends` is meant, and the count.
pub fn parse_multi_pop<'a>(
    args: &'a [Bytes],
    ends: [&str; 2],
) -> Result<(&'a [Bytes], bool, usize)> {
    let keys = at_least(1, &args[0], Error::fixed("ERR numkeys should be greater than 0"))?;
    let Some((keys, [end, options @ ..])) = args[1..].split_at_checked(keys) else {
        return Err(Error::SYNTAX);
    };
    let end = ends.iter().position(|it| *it == keyword(end)).ok_or(Error::SYNTAX)?;
    let count = match options {
        [] => 1,
        [word, count, ..] if keyword(word) == "count" => {
            at_least(1, count, Error::fixed("ERR count should be greater than 0"))?
        }
        _ => return Err(Error::SYNTAX),
    };
    if options.len() > 2 { Err(Error::SYNTAX) } else { Ok((keys, end == 0, count)) }
}
