//! Sets.

use bytes::Bytes;
use indexmap::IndexSet;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::gather;
use pando::collections::entry::Entry;
use pando::collections::map::Map;

use super::args::{Error, Result, at_least, keyword};
use super::collection::{check_reply, check_total, random, random_positions, scan, total_length};
use super::db::Db;
use super::events::EventClasses;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

pub const COMMANDS: &[Spec] = &[
    write("sadd", -3, |db, args| add(db, &args[1], &args[2..]).map(Reply::from)),
    write("srem", -3, |db, args| remove(db, &args[1], &args[2..], "srem").map(Reply::from)),
    read("scard", 2, |db, args| Ok(db.map(&args[1], Kind::Set)?.len().into())),
    read("smembers", 2, |db, args| {
        let set = db.map(&args[1], Kind::Set)?;
        check_reply(set.extent())?;
        Ok(reply(if set.keeps_order() { members(&set)? } else { ordered(members(&set)?) }))
    }),
    read("sismember", 3, |db, args| Ok(contains(db, &args[1], &args[2])?.into())),
    read("smismember", -3, |db, args| {
        Ok(db.map(&args[1], Kind::Set)?.get_all(&args[2..])?.iter().map(Option::is_some).collect())
    }),
    write("smove", 4, transfer).keys(Keys::FIRST_TWO),
    write("spop", -2, pop).random(),
    read("srandmember", -2, |db, args| random(db, args, Kind::Set, "", entry)).random(),
    read("sscan", -3, |db, args| scan(db, args, Kind::Set, entry)),
    read("sinter", -2, |db, args| combine(db, &args[1..], intersect).map(reply)).keys(Keys::ALL),
    read("sunion", -2, |db, args| combine(db, &args[1..], unite).map(reply)).keys(Keys::ALL),
    read("sdiff", -2, |db, args| combine(db, &args[1..], subtract).map(reply)).keys(Keys::ALL),
    write("sinterstore", -3, |db, args| combine_into(db, args, intersect)).keys(Keys::ALL),
    write("sunionstore", -3, |db, args| combine_into(db, args, unite)).keys(Keys::ALL),
    write("sdiffstore", -3, |db, args| combine_into(db, args, subtract)).keys(Keys::ALL),
    read("sintercard", -3, count_common).keys(Keys::counted(1)),
];

/// Redis keeps a set of up to this many integers sorted, and apps come to rely on that.
const MAX_SORTED_INTEGERS: usize = 512;

type SetOperation = fn(Vec<Map>) -> Result<Vec<Bytes>>;

fn entry(entry: Entry, _: bool) -> Vec<Reply> {
    vec![Reply::Bulk(entry.key)]
}

fn reply(members: Vec<Bytes>) -> Reply {
    Reply::Set(members.into_iter().map(Reply::Bulk).collect())
}

fn members(set: &Map) -> Result<Vec<Bytes>> {
    Ok(set.entries()?.into_iter().map(|entry| entry.key).collect())
}

fn ordered(mut members: Vec<Bytes>) -> Vec<Bytes> {
    if members.len() <= MAX_SORTED_INTEGERS && members.iter().all(|it| parse_integer(it).is_some())
    {
        members.sort_by_cached_key(|member| parse_integer(member));
    }
    members
}

fn contains(db: &mut Db, key: &[u8], member: &[u8]) -> Result<bool> {
    Ok(db.map(key, Kind::Set)?.get(member)?.is_some())
}

/// Redis keeps a small set of integers in order.
pub fn sort_if_integers(set: &mut Map) {
    if set.len() <= MAX_SORTED_INTEGERS {
        set.sort_by(parse_integer);
    }
}

fn add(db: &mut Db, key: &[u8], members: &[Bytes]) -> Result<usize> {
    let mut set = db.map(key, Kind::Set)?;
    db.check_written(total_length(members))?;
    set.prepare(members)?;
    let length = set.len();
    members.iter().try_for_each(|member| set.insert(member, &Bytes::new()))?;
    let added = set.len() - length;
    if added > 0 {
        sort_if_integers(&mut set);
        db.save(key, Collection::Set(set), total_length(members))?;
        db.notify(EventClasses::SET, "sadd", key);
    }
    Ok(added)
}

fn remove(db: &mut Db, key: &[u8], members: &[Bytes], event: &str) -> Result<usize> {
    let mut set = db.map(key, Kind::Set)?;
    let removed = set.remove_all(members)?;
    if removed > 0 {
        db.save(key, Collection::Set(set), 0)?;
        db.notify_removal(EventClasses::SET, event, key);
    }
    Ok(removed)
}

fn transfer(db: &mut Db, args: &[Bytes]) -> Result {
    if !db.typed(&args[1], Kind::Set).map(|source| source.is_some())? {
        return Ok(false.into());
    }
    db.typed(&args[2], Kind::Set)?;
    let is_there = contains(db, &args[1], &args[3])?;
    if is_there && args[1] != args[2] {
        // The addition comes first, since it can fail. Redis reports it last.
        let before = db.events.events.len();
        add(db, &args[2], &args[3..])?;
        let additions = db.events.events.split_off(before);
        remove(db, &args[1], &args[3..], "srem")?;
        db.events.events.extend(additions);
    }
    Ok(is_there.into())
}

fn pop(db: &mut Db, args: &[Bytes]) -> Result {
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let count = args.get(2).map(|count| at_least(0, count, Error::NOT_POSITIVE)).transpose()?;
    let set = db.map(&args[1], Kind::Set)?;
    let positions = random_positions(db, set.extent(), count.unwrap_or(1))?;
    let picked = gather(positions.into_iter().map(|at| set.entry_at(at).map(|entry| entry.key)))?;
    remove(db, &args[1], &picked, "spop")?;
    Ok(if count.is_some() { reply(picked) } else { picked.into_iter().next().into() })
}

/// Reads the first set whole, and only looks its members up in the others, which may be far larger.
fn filter(sets: &[Map], keeps_common: bool) -> Result<Vec<Bytes>> {
    check_total(sets.iter().map(|_| sets[0].extent()))?;
    let mut members = members(&sets[0])?;
    for other in &sets[1..] {
        let mut found = other.get_all(&members)?.into_iter();
        members.retain(|_| found.next().flatten().is_some() == keeps_common);
    }
    Ok(members)
}

fn intersect(mut sets: Vec<Map>) -> Result<Vec<Bytes>> {
    sets.sort_by_key(Map::len);
    filter(&sets, true)
}

fn subtract(sets: Vec<Map>) -> Result<Vec<Bytes>> {
    filter(&sets, false)
}

fn unite(sets: Vec<Map>) -> Result<Vec<Bytes>> {
    check_total(sets.iter().map(Map::extent))?;
    let all = gather(sets.iter().map(Map::entries))?.into_iter().flatten();
    Ok(IndexSet::<Bytes>::from_iter(all.map(|entry| entry.key)).into_iter().collect())
}

fn combine(db: &mut Db, keys: &[Bytes], operation: SetOperation) -> Result<Vec<Bytes>> {
    let sets = keys.iter().map(|key| db.map(key, Kind::Set)).collect::<Result<_>>()?;
    operation(sets).map(ordered)
}

fn combine_into(db: &mut Db, args: &[Bytes], operation: SetOperation) -> Result {
    let members = combine(db, &args[2..], operation)?;
    let count = members.len();
    let entries = members.into_iter().map(|key| Entry { key, value: Bytes::new() });
    db.store(&args[1], Kind::Set, entries.collect(), &keyword(&args[0])).map(|()| count.into())
}

fn count_common(db: &mut Db, args: &[Bytes]) -> Result {
    let count = at_least(1, &args[1], Error::fixed("ERR numkeys should be greater than 0"))?;
    let (keys, options) = args[2..]
        .split_at_checked(count)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    let limit = parse_limit(options)?;
    Ok(combine(db, keys, intersect)?.len().min(limit).into())
}

/// The options of `SINTERCARD` and `ZINTERCARD`.
pub fn parse_limit(options: &[Bytes]) -> Result<usize> {
    options.chunks(2).try_fold(usize::MAX, |_, option| match option {
        [word, limit] if keyword(word) == "limit" => {
            at_least(0, limit, Error::fixed("ERR LIMIT can't be negative"))
                .map(|it| if it == 0 { usize::MAX } else { it })
        }
        _ => Err(Error::SYNTAX),
    })
}
