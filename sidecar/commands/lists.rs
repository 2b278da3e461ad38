//! Lists.

use bytes::Bytes;

use super::args::{Error, Result, at_least, integer, keyword, span, symmetric, timeout};
use super::collection::parse_multi_pop;
use super::db::{Db, Kind};
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    write("lpush", -3, |db, args| push(db, &args[1], &args[2..], End::Left)),
    write("rpush", -3, |db, args| push(db, &args[1], &args[2..], End::Right)),
    write("lpushx", -3, |db, args| push_if_present(db, args, End::Left)),
    write("rpushx", -3, |db, args| push_if_present(db, args, End::Right)),
    write("lpop", -2, |db, args| pop_command(db, args, End::Left)),
    write("rpop", -2, |db, args| pop_command(db, args, End::Right)),
    read("llen", 2, |db, args| Ok(db.collection(&args[1], Kind::List)?.items().len().into())),
    read("lrange", 4, |db, args| {
        let start = integer(&args[2])?;
        let stop = integer(&args[3])?;
        let stored = db.collection(&args[1], Kind::List)?;
        let items = stored.items();
        Ok(items[span(start, stop, items.len())].iter().copied().collect())
    }),
    read("lindex", 3, |db, args| {
        let stored = db.collection(&args[1], Kind::List)?;
        let items = stored.items();
        Ok(if stored.exists() {
            index(&args[2], &items)?.map_or(Reply::Nil, |at| items[at].into())
        } else {
            Reply::Nil
        })
    }),
    write("lset", 4, |db, args| {
        let stored = Some(db.collection(&args[1], Kind::List)?)
            .filter(|it| it.exists())
            .ok_or(Error::NO_SUCH_KEY)?;
        let mut items = stored.items();
        let at = index(&args[2], &items)?.ok_or(Error::fixed("ERR index out of range"))?;
        items[at] = &args[3];
        db.store(&args[1], Kind::List, items).map(|()| Reply::OK)
    }),
    write("ltrim", 4, |db, args| {
        let start = integer(&args[2])?;
        let stop = integer(&args[3])?;
        let stored = db.collection(&args[1], Kind::List)?;
        let items = stored.items();
        db.store(&args[1], Kind::List, &items[span(start, stop, items.len())]).map(|()| Reply::OK)
    }),
    write("linsert", 5, insert),
    write("lrem", 4, remove),
    read("lpos", -3, positions),
    write("lmove", 5, |db, args| transfer(db, args, End::parse(&args[3])?, End::parse(&args[4])?))
        .keys(Keys::FIRST_TWO),
    write("rpoplpush", 3, |db, args| transfer(db, args, End::Right, End::Left))
        .keys(Keys::FIRST_TWO),
    write("lmpop", -4, |db, args| pop_from_any(db, &args[1..], None)).keys(Keys::counted(1)),
    write("blpop", -3, |db, args| pop_from_first(db, args, End::Left))
        .keys(Keys::ALL_BUT_LAST)
        .blocking(-1),
    write("brpop", -3, |db, args| pop_from_first(db, args, End::Right))
        .keys(Keys::ALL_BUT_LAST)
        .blocking(-1),
    write("blmpop", -5, |db, args| pop_from_any(db, &args[2..], Some(&args[1])))
        .keys(Keys::counted(2))
        .blocking(1),
    write("blmove", 6, |db, args| {
        let from = End::parse(&args[3])?;
        let to = End::parse(&args[4])?;
        timeout(&args[5]).and_then(|_| transfer(db, args, from, to))
    })
    .keys(Keys::FIRST_TWO)
    .blocking(-1),
    write("brpoplpush", 4, |db, args| {
        timeout(&args[3]).and_then(|_| transfer(db, args, End::Right, End::Left))
    })
    .keys(Keys::FIRST_TWO)
    .blocking(-1),
];

#[derive(Clone, Copy, PartialEq)]
enum End {
    Left,
    Right,
}

impl End {
    fn parse(word: &Bytes) -> Result<Self> {
        match keyword(word).as_str() {
            "left" => Ok(Self::Left),
            "right" => Ok(Self::Right),
            _ => Err(Error::SYNTAX),
        }
    }
}

fn index(text: &[u8], items: &[&[u8]]) -> Result<Option<usize>> {
    let index = integer(text)?;
    Ok(span(index, index, items.len()).next())
}

fn push(db: &mut Db, key: &[u8], new: &[Bytes], end: End) -> Result {
    let stored = db.collection(key, Kind::List)?;
    let old = stored.items().into_iter();
    let new = new.iter().map(|item| &item[..]);
    let length = old.len() + new.len();
    match end {
        End::Left => db.store(key, Kind::List, new.rev().chain(old)),
        End::Right => db.store(key, Kind::List, old.chain(new)),
    }?;
    Ok(length.into())
}

fn push_if_present(db: &mut Db, args: &[Bytes], end: End) -> Result {
    if db.collection(&args[1], Kind::List)?.exists() {
        push(db, &args[1], &args[2..], end)
    } else {
        Ok(0.into())
    }
}

/// `None` if there is no such list.
fn pop(db: &mut Db, key: &[u8], end: End, count: usize) -> Result<Option<Vec<Reply>>> {
    let stored = db.collection(key, Kind::List)?;
    let mut items = stored.items();
    let count = count.min(items.len());
    let popped = match end {
        End::Left => items.drain(..count).map(Reply::from).collect(),
        End::Right => items.drain(items.len() - count..).rev().map(Reply::from).collect(),
    };
    if count > 0 {
        db.store(key, Kind::List, items)?;
    }
    Ok(stored.exists().then_some(popped))
}

fn pop_command(db: &mut Db, args: &[Bytes], end: End) -> Result {
    Ok(match &args[2..] {
        [] => pop(db, &args[1], end, 1)?.and_then(|mut popped| popped.pop()).unwrap_or(Reply::Nil),
        [count] => pop(db, &args[1], end, at_least(0, count, Error::NOT_POSITIVE)?)?
            .map_or(Reply::NilArray, Reply::Array),
        _ => return Err(Error::arity(&keyword(&args[0]))),
    })
}

fn pop_from_first(db: &mut Db, args: &[Bytes], end: End) -> Result {
    timeout(&args[args.len() - 1])?;
    for key in &args[1..args.len() - 1] {
        if let Some(popped) = pop(db, key, end, 1)? {
            return Ok([Reply::text(key)].into_iter().chain(popped).collect());
        }
    }
    Ok(Reply::NilArray)
}

fn pop_from_any(db: &mut Db, args: &[Bytes], wait: Option<&Bytes>) -> Result {
    let (keys, is_left, count) = parse_multi_pop(args, ["left", "right"])?;
    wait.map(|wait| timeout(wait)).transpose()?;
    for key in keys {
        if let Some(popped) = pop(db, key, if is_left { End::Left } else { End::Right }, count)? {
            return Ok(Reply::Array(vec![Reply::text(key), Reply::Array(popped)]));
        }
    }
    Ok(Reply::NilArray)
}

fn transfer(db: &mut Db, args: &[Bytes], from: End, to: End) -> Result {
    let stored = db.collection(&args[1], Kind::List)?;
    let items = stored.items();
    let Some(item) = (if from == End::Left { items.first() } else { items.last() }) else {
        return Ok(Reply::Nil);
    };
    // The push comes first, since it can fail, and since it keeps a list of one item alive.
    push(db, &args[2], &[Bytes::copy_from_slice(item)], to)?;
    pop(db, &args[1], from, 1).map(|_| Reply::text(item))
}

fn insert(db: &mut Db, args: &[Bytes]) -> Result {
    let shift =
        ["before", "after"].iter().position(|it| *it == keyword(&args[2])).ok_or(Error::SYNTAX)?;
    let stored = db.collection(&args[1], Kind::List)?;
    let mut items = stored.items();
    let Some(at) = items.iter().position(|item| *item == args[3]) else {
        return Ok(Reply::Integer(-i64::from(stored.exists())));
    };
    items.insert(at + shift, &args[4]);
    db.store(&args[1], Kind::List, &items).map(|()| items.len().into())
}

/// The positions of `wanted` among the first or last `limit` items, from that end on.
fn find(items: &[&[u8]], wanted: &[u8], backwards: bool, limit: usize) -> Vec<usize> {
    let positions = (0..items.len().min(limit))
        .map(|step| if backwards { items.len() - 1 - step } else { step });
    positions.filter(|at| items[*at] == wanted).collect()
}

fn remove(db: &mut Db, args: &[Bytes]) -> Result {
    let count = symmetric(&args[2])?;
    let stored = db.collection(&args[1], Kind::List)?;
    let items = stored.items();
    let mut doomed = find(&items, &args[3], count < 0, usize::MAX);
    doomed.truncate(if count == 0 { usize::MAX } else { count.unsigned_abs() as usize });
    doomed.sort_unstable();
    if !doomed.is_empty() {
        let kept = items.iter().enumerate().filter(|(at, _)| doomed.binary_search(at).is_err());
        db.store(&args[1], Kind::List, kept.map(|(_, item)| item))?;
    }
    Ok(doomed.len().into())
}

fn positions(db: &mut Db, args: &[Bytes]) -> Result {
    let mut rank = 1;
    let mut count = None;
    let mut limit = 0;
    for option in args[3..].chunks(2) {
        match (keyword(&option[0]).as_str(), option.get(1).ok_or(Error::SYNTAX)?) {
            ("rank", text) => {
                rank = Some(symmetric(text)?).filter(|rank| *rank != 0).ok_or(Error::fixed(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second \
                     ... or use negative to start from the end of the list",
                ))?;
            }
            ("count", text) => {
                count = Some(at_least(0, text, Error::fixed("ERR COUNT can't be negative"))?)
            }
            ("maxlen", text) => {
                limit = at_least(0, text, Error::fixed("ERR MAXLEN can't be negative"))?
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let or_all = |number: usize| if number == 0 { usize::MAX } else { number };
    let found =
        find(&db.collection(&args[1], Kind::List)?.items(), &args[2], rank < 0, or_all(limit));
    let mut found = found.into_iter().skip(rank.unsigned_abs() as usize - 1);
    Ok(match count {
        None => found.next().map_or(Reply::Nil, Reply::from),
        Some(count) => found.take(or_all(count)).collect(),
    })
}
