//! Hashes.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::entry::Entry;

use super::args::{Error, Result, integer, keyword};
use super::collection::{check_reply, random, scan, total_length};
use super::db::Db;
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
    read("hmget", -3, |db, args| {
        Ok(db.map(&args[1], Kind::Hash)?.get_all(&args[2..])?.into_iter().collect())
    }),
    read("hlen", 2, |db, args| Ok(db.map(&args[1], Kind::Hash)?.len().into())),
    read("hkeys", 2, |db, args| {
        // The values are fetched too, but are no part of the reply.
        Ok(db
            .map(&args[1], Kind::Hash)?
            .entries()?
            .into_iter()
            .map(|it| Reply::Bulk(it.key))
            .collect())
    }),
    read("hvals", 2, |db, args| Ok(all(db, &args[1])?.map(|it| Reply::Bulk(it.value)).collect())),
    read("hgetall", 2, |db, args| {
        Ok(Reply::Map(
            all(db, &args[1])?.flat_map(|it| [it.key, it.value]).map(Reply::Bulk).collect(),
        ))
    }),
    write("hdel", -3, delete),
    write("hincrby", 4, |db, args| {
        let amount = integer(&args[3])?;
        let current = get(db, args)?.map_or(Some(0), |text| parse_integer(&text));
        let current = current.ok_or(Error::fixed("ERR hash value is not an integer"))?;
        let sum = current.checked_add(amount).ok_or(Error::OVERFLOW)?;
        set(db, &[&args[..3], &[sum.to_string().into()]].concat()).map(|_| Reply::Integer(sum))
    }),
    write("hincrbyfloat", 4, |db, args| {
        let amount = LongDouble::parse(&args[3]).ok_or(Error::NOT_FLOAT)?;
        if !amount.is_finite() {
            return Err(Error::fixed("ERR value is NaN or Infinity"));
        }
        let current =
            get(db, args)?.map_or(Some(LongDouble::ZERO), |text| LongDouble::parse(&text));
        let sum = current.ok_or(Error::fixed("ERR hash value is not a float"))?.plus(amount)?;
        set(db, &[&args[..3], std::slice::from_ref(&sum)].concat()).map(|_| Reply::Bulk(sum))
    }),
    read("hrandfield", -2, |db, args| random(db, args, Kind::Hash, "withvalues", entry)).random(),
    read("hscan", -3, |db, args| scan(db, args, Kind::Hash, entry)),
];

fn entry(Entry { key, value }: Entry, with_value: bool) -> Vec<Reply> {
    [key].into_iter().chain(with_value.then_some(value)).map(Reply::Bulk).collect()
}

fn all(db: &mut Db, key: &[u8]) -> Result<impl Iterator<Item = Entry> + use<>> {
    let hash = db.map(key, Kind::Hash)?;
    check_reply(hash.extent())?;
    Ok(hash.entries()?.into_iter())
}

/// The value of the field in the second argument.
fn get(db: &mut Db, args: &[Bytes]) -> Result<Option<Bytes>> {
    Ok(db.map(&args[1], Kind::Hash)?.get(&args[2])?)
}

/// Returns how many of the fields are new.
fn set(db: &mut Db, args: &[Bytes]) -> Result<usize> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::arity(&keyword(&args[0])));
    }
    let mut hash = db.map(&args[1], Kind::Hash)?;
    let pairs = &args[2..];
    db.check_written(total_length(pairs))?;
    hash.prepare(pairs.iter().step_by(2))?;
    let length = hash.len();
    for pair in pairs.chunks(2) {
        hash.insert(&pair[0], &pair[1])?;
    }
    let added = hash.len() - length;
    db.save(&args[1], Collection::Hash(hash), total_length(pairs)).map(|()| added)
}

fn delete(db: &mut Db, args: &[Bytes]) -> Result {
    let mut hash = db.map(&args[1], Kind::Hash)?;
    let removed = hash.remove_all(&args[2..])?;
    if removed > 0 {
        db.save(&args[1], Collection::Hash(hash), 0)?;
    }
    Ok(removed.into())
}
