//! What lists, sets, sorted sets and hashes share: each is stored as one sequence of strings.

use bytes::Bytes;
use pando::protocol::command::value::Value;
use rand::seq::IndexedRandom;

use super::args::{Error, Result, ScanOptions, at_least, keyword, symmetric};
use super::db::{Db, Kind};
use crate::resp::reply::Reply;

/// The first byte. Other values are left for a collection that is spread over several keys.
const WHOLE: u8 = 0;

/// A stored collection, which is empty if the key is missing.
pub struct Stored(Bytes);

impl Stored {
    pub fn exists(&self) -> bool {
        !self.0.is_empty()
    }

    /// One of the items, without a copy.
    pub fn share(&self, item: &[u8]) -> Bytes {
        self.0.slice_ref(item)
    }

    pub fn items(&self) -> Vec<&[u8]> {
        let mut items = Vec::new();
        let mut rest = self.0.get(1..).unwrap_or_default();
        while let Ok((item, after)) = postcard::take_from_bytes(rest) {
            items.push(item);
            rest = after;
        }
        items
    }
}

pub trait Items: IntoIterator<Item: AsRef<[u8]>> {}

impl<T: IntoIterator<Item: AsRef<[u8]>>> Items for T {}

fn encode(items: impl Items) -> Option<Bytes> {
    let mut data = vec![WHOLE];
    for item in items {
        // Postcard's form of a byte string, without its cost for each call.
        let mut length = item.as_ref().len();
        while length >= 0x80 {
            data.push(length as u8 | 0x80);
            length >>= 7;
        }
        data.push(length as u8);
        data.extend_from_slice(item.as_ref());
    }
    (data.len() > 1).then(|| data.into())
}

impl Db {
    pub fn collection(&mut self, key: &[u8], kind: Kind) -> Result<Stored> {
        match self.typed(key, kind)?.map(|value| value.data) {
            Some(data) if data.first() != Some(&WHOLE) => {
                Err(Error::fixed("ERR the key was written by a newer release"))
            }
            data => Ok(Stored(data.unwrap_or_default())),
        }
    }

    /// Keeps the expiry. An empty collection is no key at all.
    pub fn store(&mut self, key: &[u8], kind: Kind, items: impl Items) -> Result<()> {
        match encode(items) {
            Some(data) => self.update(key, kind, data),
            None => self.delete(key).map(drop),
        }
    }

    /// Replaces whatever the key holds, and its expiry.
    pub fn store_anew(&mut self, key: &[u8], kind: Kind, items: impl Items) -> Result<()> {
        self.store(key, kind, items)?;
        self.get(key)?.map_or(Ok(()), |value| self.put(key, Value { expires_at: None, ..value }))
    }
}

/// Bounds the work of combining collections, which a command may name many times over.
pub fn check_total<'a>(sources: impl Iterator<Item = &'a Stored>) -> Result<()> {
    let fits = sources.map(|it| it.0.len()).sum::<usize>() <= 128 << 20;
    fits.then_some(()).ok_or(Error::fixed("ERR a command may combine at most 128 MiB"))
}

/// `HSCAN` and its relatives. The whole collection has been fetched, so it comes in one page.
pub fn scan(
    db: &mut Db,
    args: &[Bytes],
    kind: Kind,
    entry: fn(&[&[u8]], bool) -> Vec<Reply>,
) -> Result {
    ScanOptions::cursor(&args[2])?;
    let stored = db.collection(&args[1], kind)?;
    let options =
        ScanOptions::parse(if stored.exists() { &args[3..] } else { &[] }, &keyword(&args[0]))?;
    let items = stored.items();
    let entries = items
        .chunks_exact(if kind == Kind::Set { 1 } else { 2 })
        .filter(|it| options.matches(it[0]));
    Ok(Reply::Array(vec![
        Reply::text("0"),
        entries.flat_map(|it| entry(it, !options.no_values)).collect(),
    ]))
}

/// `HRANDFIELD` and its relatives, where `option` asks for the second half of each entry too.
pub fn random(
    db: &mut Db,
    args: &[Bytes],
    kind: Kind,
    option: &str,
    entry: fn(&[&[u8]], bool) -> Vec<Reply>,
) -> Result {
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
    let stored = db.collection(&args[1], kind)?;
    let items = stored.items();
    let entries: Vec<&[&[u8]]> =
        items.chunks_exact(if kind == Kind::Set { 1 } else { 2 }).collect();
    let rng = &mut rand::rng();
    let picked: Vec<_> = match count {
        None => return Ok(entries.choose(rng).map_or(Reply::Nil, |it| it[0].into())),
        Some(count @ 0..) => entries.sample(rng, count as usize).collect(),
        Some(count) => {
            let longest = items.iter().map(|item| item.len() + 16).max().unwrap_or(0);
            db.check_size(longest.saturating_mul(-count as usize))?;
            (0..-count).map_while(|_| entries.choose(rng)).collect()
        }
    };
    let replies = picked.into_iter().flat_map(|it| entry(it, in_full)).collect();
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
