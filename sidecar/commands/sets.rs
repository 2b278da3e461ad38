//! Sets.

use bytes::Bytes;
use indexmap::IndexSet;
use rand::seq::SliceRandom;

use super::args::{Error, Result, at_least, keyword};
use super::collection::{Stored, check_total, random, scan};
use super::db::{Db, Kind};
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

pub const COMMANDS: &[Spec] = &[
    write("sadd", -3, |db, args| add(db, &args[1], &args[2..]).map(Reply::from)),
    write("srem", -3, |db, args| remove(db, &args[1], &args[2..]).map(Reply::from)),
    read("scard", 2, |db, args| Ok(db.collection(&args[1], Kind::Set)?.items().len().into())),
    read("smembers", 2, |db, args| Ok(reply(db.collection(&args[1], Kind::Set)?.items()))),
    read("sismember", 3, |db, args| Ok(contains(db, &args[1], &args[2])?.into())),
    read("smismember", -3, |db, args| {
        let stored = db.collection(&args[1], Kind::Set)?;
        let set = decode(&stored);
        Ok(args[2..].iter().map(|member| set.contains(&member[..])).collect())
    }),
    write("smove", 4, transfer).keys(Keys::FIRST_TWO),
    write("spop", -2, pop),
    read("srandmember", -2, |db, args| random(db, args, Kind::Set, "", entry)),
    read("sscan", -3, |db, args| scan(db, args, Kind::Set, entry)),
    read("sinter", -2, |db, args| Ok(reply(combine(&load(db, &args[1..])?, intersect))))
        .keys(Keys::ALL),
    read("sunion", -2, |db, args| Ok(reply(combine(&load(db, &args[1..])?, unite))))
        .keys(Keys::ALL),
    read("sdiff", -2, |db, args| Ok(reply(combine(&load(db, &args[1..])?, subtract))))
        .keys(Keys::ALL),
    write("sinterstore", -3, |db, args| combine_into(db, args, intersect)).keys(Keys::ALL),
    write("sunionstore", -3, |db, args| combine_into(db, args, unite)).keys(Keys::ALL),
    write("sdiffstore", -3, |db, args| combine_into(db, args, subtract)).keys(Keys::ALL),
    read("sintercard", -3, count_common).keys(Keys::counted(1)),
];

type Set<'a> = IndexSet<&'a [u8]>;
type SetOperation = for<'a> fn(&mut Set<'a>, Set<'a>);

fn decode(stored: &Stored) -> Set<'_> {
    stored.items().into_iter().collect()
}

fn entry(member: &[&[u8]], _: bool) -> Vec<Reply> {
    vec![member[0].into()]
}

fn reply<'a>(members: impl IntoIterator<Item = &'a [u8]>) -> Reply {
    Reply::Set(members.into_iter().map(Reply::from).collect())
}

/// Redis keeps a small set of integers sorted, and apps come to rely on that.
fn ordered(mut set: Set) -> Set {
    if set.len() <= 512 && set.iter().all(|member| parse_integer(member).is_some()) {
        set.sort_by_cached_key(|member| parse_integer(member));
    }
    set
}

fn contains(db: &mut Db, key: &[u8], member: &[u8]) -> Result<bool> {
    Ok(db.collection(key, Kind::Set)?.items().contains(&member))
}

fn add(db: &mut Db, key: &[u8], members: &[Bytes]) -> Result<usize> {
    let stored = db.collection(key, Kind::Set)?;
    let mut set = decode(&stored);
    let added = members.iter().filter(|member| set.insert(member)).count();
    if added > 0 {
        db.store(key, Kind::Set, ordered(set))?;
    }
    Ok(added)
}

fn remove(db: &mut Db, key: &[u8], members: &[Bytes]) -> Result<usize> {
    let stored = db.collection(key, Kind::Set)?;
    let mut kept = stored.items();
    let doomed = members.iter().map(|it| &it[..]).collect::<Set>();
    let removed = kept.extract_if(.., |member| doomed.contains(member)).count();
    if removed > 0 {
        db.store(key, Kind::Set, kept)?;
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
        add(db, &args[2], &args[3..])?;
        remove(db, &args[1], &args[3..])?;
    }
    Ok(is_there.into())
}

fn pop(db: &mut Db, args: &[Bytes]) -> Result {
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let count = args.get(2).map(|count| at_least(0, count, Error::NOT_POSITIVE)).transpose()?;
    let stored = db.collection(&args[1], Kind::Set)?;
    let mut members = stored.items();
    let (picked, _) = members.partial_shuffle(&mut rand::rng(), count.unwrap_or(1));
    let picked: Vec<Bytes> = picked.iter().map(|member| Bytes::copy_from_slice(member)).collect();
    remove(db, &args[1], &picked)?;
    Ok(if count.is_some() {
        reply(picked.iter().map(|it| &it[..]))
    } else {
        picked.into_iter().next().into()
    })
}

fn load(db: &mut Db, keys: &[Bytes]) -> Result<Vec<Stored>> {
    let sets: Vec<Stored> =
        keys.iter().map(|key| db.collection(key, Kind::Set)).collect::<Result<_>>()?;
    check_total(sets.iter()).map(|()| sets)
}

fn intersect<'a>(all: &mut Set<'a>, other: Set<'a>) {
    all.retain(|member| other.contains(member));
}

fn unite<'a>(all: &mut Set<'a>, other: Set<'a>) {
    all.extend(other);
}

fn subtract<'a>(all: &mut Set<'a>, other: Set<'a>) {
    all.retain(|member| !other.contains(member));
}

fn combine(sets: &[Stored], operation: SetOperation) -> Set<'_> {
    let mut all = decode(&sets[0]);
    sets[1..].iter().for_each(|other| operation(&mut all, decode(other)));
    ordered(all)
}

fn combine_into(db: &mut Db, args: &[Bytes], operation: SetOperation) -> Result {
    let sets = load(db, &args[2..])?;
    let all = combine(&sets, operation);
    db.store_anew(&args[1], Kind::Set, &all).map(|()| all.len().into())
}

fn count_common(db: &mut Db, args: &[Bytes]) -> Result {
    let count = at_least(1, &args[1], Error::fixed("ERR numkeys should be greater than 0"))?;
    let (keys, options) = args[2..]
        .split_at_checked(count)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    let limit = parse_limit(options)?;
    Ok(combine(&load(db, keys)?, intersect).len().min(limit).into())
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
