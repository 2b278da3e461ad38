//! Hashes. [`super::field_expiry`] has the commands that give their fields a time to live.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::gather;
use pando::collections::entry::Entry;

use super::args::{Error, Result, integer, keyword};
use super::collection::{check_reply, random, scan, total_length};
use super::db::Db;
use super::events::EventClasses;
use super::long_double::LongDouble;
use super::spec::{Spec, read, write};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

pub const COMMANDS: &[Spec] = &[
    write("hset", -4, |db, args| set(db, args).map(Reply::from)),
    write("hmset", -4, |db, args| set(db, args).map(|_| Reply::OK)),
    write("hsetnx", 4, |db, args| Ok((get(db, args)?.is_none() && set(db, args)? == 1).into())),
    read("hget", 3, |db, args| Ok(get(db, args)?.into())),
    read("hexists", 3, |db, args| Ok(get(db, args)?.is_some().into())),
    read("hstrlen", 3, |db, args| Ok(get(db, args)?.unwrap_or_default().len().into())),
    read("hmget", -3, |db, args| Ok(db.hash(&args[1])?.get_all(&args[2..])?.into_iter().collect())),
    read("hlen", 2, |db, args| Ok(db.hash(&args[1])?.len()?.into())),
    read("hkeys", 2, |db, args| {
        // The values are fetched too, but are no part of the reply.
        Ok(db.hash(&args[1])?.entries()?.into_iter().map(|it| Reply::Bulk(it.key)).collect())
    }),
    read("hvals", 2, |db, args| Ok(all(db, &args[1])?.map(|it| Reply::Bulk(it.value)).collect())),
    read("hgetall", 2, |db, args| {
        Ok(Reply::Map(
            all(db, &args[1])?.flat_map(|it| [it.key, it.value]).map(Reply::Bulk).collect(),
        ))
    }),
    write("hdel", -3, |db, args| {
        Ok(remove(db, &args[1], &args[2..])?.iter().flatten().count().into())
    }),
    write("hincrby", 4, |db, args| {
        let amount = integer(&args[3])?;
        let current = get(db, args)?.map_or(Some(0), |text| parse_integer(&text));
        let current = current.ok_or(Error::fixed("ERR hash value is not an integer"))?;
        let sum = current.checked_add(amount).ok_or(Error::OVERFLOW)?;
        update(db, args, &sum.to_string().into(), "hincrby").map(|()| Reply::Integer(sum))
    }),
    write("hincrbyfloat", 4, |db, args| {
        let amount = LongDouble::parse(&args[3]).ok_or(Error::NOT_FLOAT)?;
        if !amount.is_finite() {
            return Err(Error::fixed("ERR value is NaN or Infinity"));
        }
        let current =
            get(db, args)?.map_or(Some(LongDouble::ZERO), |text| LongDouble::parse(&text));
        let sum = current.ok_or(Error::fixed("ERR hash value is not a float"))?.plus(amount)?;
        update(db, args, &sum, "hincrbyfloat").map(|()| Reply::Bulk(sum))
    }),
    read("hrandfield", -2, |db, args| random(db, args, Kind::Hash, "withvalues", entry)).random(),
    read("hscan", -3, |db, args| scan(db, args, Kind::Hash, entry)),
];

fn entry(Entry { key, value }: Entry, with_value: bool) -> Vec<Reply> {
    [key].into_iter().chain(with_value.then_some(value)).map(Reply::Bulk).collect()
}

fn all(db: &mut Db, key: &[u8]) -> Result<impl Iterator<Item = Entry> + use<>> {
    let hash = db.hash(key)?;
    check_reply(hash.extent())?;
    Ok(hash.entries()?.into_iter())
}

/// The value of the field in the second argument.
fn get(db: &mut Db, args: &[Bytes]) -> Result<Option<Bytes>> {
    Ok(db.hash(&args[1])?.get(&args[2])?)
}

/// Gives the field in the second argument a value, and keeps its expiry.
fn update(db: &mut Db, args: &[Bytes], value: &Bytes, event: &str) -> Result<()> {
    let mut hash = db.hash(&args[1])?;
    hash.insert(&args[2], value)?;
    db.save(&args[1], Collection::Hash(hash), args[2].len() + value.len())?;
    db.notify(EventClasses::HASH, event, &args[1]);
    Ok(())
}

/// Returns how many of the fields are new.
fn set(db: &mut Db, args: &[Bytes]) -> Result<usize> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::arity(&keyword(&args[0])));
    }
    let mut hash = db.hash(&args[1])?;
    let pairs = &args[2..];
    db.check_written(total_length(pairs))?;
    hash.prepare(pairs.iter().step_by(2), None)?;
    let mut added = 0;
    for pair in pairs.chunks(2) {
        added += usize::from(hash.insert(&pair[0], &pair[1])?);
        hash.set_expiry(&pair[0], None)?;
    }
    db.save(&args[1], Collection::Hash(hash), total_length(pairs))?;
    db.notify(EventClasses::HASH, "hset", &args[1]);
    Ok(added)
}

/// Returns the value that each field had.
pub fn remove(db: &mut Db, key: &[u8], names: &[Bytes]) -> Result<Vec<Option<Bytes>>> {
    let mut hash = db.hash(key)?;
    hash.prepare(names.iter(), None)?;
    let values = gather(names.iter().map(|name| hash.remove(name)))?;
    if values.iter().any(Option::is_some) {
        db.save(key, Collection::Hash(hash), 0)?;
        db.notify_removal(EventClasses::HASH, "hdel", key);
    }
    Ok(values)
}
