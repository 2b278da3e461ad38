//! Hashes, whose fields keep the order in which they were added.

use bytes::Bytes;
use indexmap::IndexMap;

use super::args::{Error, Result, integer, keyword};
use super::collection::{Stored, random, scan};
use super::db::{Db, Kind};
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
        let stored = db.collection(&args[1], Kind::Hash)?;
        let hash = decode(&stored);
        Ok(args[2..].iter().map(|field| hash.get(&field[..]).map(|it| stored.share(it))).collect())
    }),
    read("hlen", 2, |db, args| Ok((db.collection(&args[1], Kind::Hash)?.items().len() / 2).into())),
    read("hkeys", 2, |db, args| look(db, args, |hash| hash.into_keys().collect())),
    read("hvals", 2, |db, args| look(db, args, |hash| hash.into_values().collect())),
    read("hgetall", 2, |db, args| {
        Ok(Reply::Map(
            db.collection(&args[1], Kind::Hash)?.items().into_iter().map(Reply::from).collect(),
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
    read("hrandfield", -2, |db, args| random(db, args, Kind::Hash, "withvalues", entry)),
    read("hscan", -3, |db, args| scan(db, args, Kind::Hash, entry)),
];

type Hash<'a> = IndexMap<&'a [u8], &'a [u8]>;

fn decode(stored: &Stored) -> Hash<'_> {
    stored.items().chunks_exact(2).map(|pair| (pair[0], pair[1])).collect()
}

fn store(db: &mut Db, key: &[u8], hash: Hash) -> Result<()> {
    db.store(key, Kind::Hash, hash.into_iter().flat_map(<[_; 2]>::from))
}

fn entry(pair: &[&[u8]], with_value: bool) -> Vec<Reply> {
    pair.iter().take(1 + usize::from(with_value)).map(Reply::text).collect()
}

fn look(db: &mut Db, args: &[Bytes], reply: impl FnOnce(Hash) -> Reply) -> Result {
    Ok(reply(decode(&db.collection(&args[1], Kind::Hash)?)))
}

/// The value of the field in the second argument.
fn get(db: &mut Db, args: &[Bytes]) -> Result<Option<Bytes>> {
    let stored = db.collection(&args[1], Kind::Hash)?;
    Ok(stored
        .items()
        .chunks_exact(2)
        .find(|pair| pair[0] == args[2])
        .map(|pair| Bytes::copy_from_slice(pair[1])))
}

/// Returns how many of the fields are new.
fn set(db: &mut Db, args: &[Bytes]) -> Result<usize> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::arity(&keyword(&args[0])));
    }
    let stored = db.collection(&args[1], Kind::Hash)?;
    let mut hash = decode(&stored);
    let added =
        args[2..].chunks(2).filter(|pair| hash.insert(&pair[0], &pair[1]).is_none()).count();
    store(db, &args[1], hash).map(|()| added)
}

fn delete(db: &mut Db, args: &[Bytes]) -> Result {
    let stored = db.collection(&args[1], Kind::Hash)?;
    let mut hash = decode(&stored);
    let doomed = args[2..].iter().map(|it| &it[..]).collect::<indexmap::IndexSet<_>>();
    let removed = hash.extract_if(.., |field, _| doomed.contains(field)).count();
    if removed > 0 {
        store(db, &args[1], hash)?;
    }
    Ok(removed.into())
}
