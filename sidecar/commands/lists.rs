//! Lists.

use bytes::Bytes;
use pando::collections::collection::Collection;
use pando::collections::context::gather;
use pando::collections::entry::End;
use pando::collections::list::List;

use super::args::{Error, Result, at_least, integer, keyword, span, symmetric, timeout};
use super::collection::{check_reply, parse_multi_pop, total_length};
use super::db::Db;
use super::events::EventClasses;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    write("lpush", -3, |db, args| push(db, &args[1], &args[2..], End::Front)),
    write("rpush", -3, |db, args| push(db, &args[1], &args[2..], End::Back)),
    write("lpushx", -3, |db, args| push_if_present(db, args, End::Front)),
    write("rpushx", -3, |db, args| push_if_present(db, args, End::Back)),
    write("lpop", -2, |db, args| pop_command(db, args, End::Front)),
    write("rpop", -2, |db, args| pop_command(db, args, End::Back)),
    read("llen", 2, |db, args| Ok(db.list(&args[1])?.len().into())),
    read("lrange", 4, |db, args| {
        let start = integer(&args[2])?;
        let stop = integer(&args[3])?;
        let list = db.list(&args[1])?;
        let range = span(start, stop, list.len());
        check_range(&list, range.clone())?;
        Ok(list.range(range)?.into_iter().map(Reply::Bulk).collect())
    }),
    read("lindex", 3, |db, args| {
        let list = db.list(&args[1])?;
        let position = if list.is_empty() { None } else { index(&args[2], &list)? };
        Ok(position.map(|at| list.get(at)).transpose()?.into())
    }),
    write("lset", 4, |db, args| {
        let mut list =
            Some(db.list(&args[1])?).filter(|it| !it.is_empty()).ok_or(Error::NO_SUCH_KEY)?;
        let at = index(&args[2], &list)?.ok_or(Error::fixed("ERR index out of range"))?;
        list.set(at, args[3].clone())?;
        db.save(&args[1], Collection::List(list), args[3].len())?;
        db.notify(EventClasses::LIST, "lset", &args[1]);
        Ok(Reply::OK)
    }),
    write("ltrim", 4, |db, args| {
        let start = integer(&args[2])?;
        let stop = integer(&args[3])?;
        let mut list = db.list(&args[1])?;
        if list.is_empty() {
            return Ok(Reply::OK);
        }
        let kept = span(start, stop, list.len());
        gather([kept.end..list.len(), 0..kept.start].map(|cut| list.remove(cut)))?;
        db.save(&args[1], Collection::List(list), 0)?;
        db.notify_removal(EventClasses::LIST, "ltrim", &args[1]);
        Ok(Reply::OK)
    }),
    write("linsert", 5, insert),
    write("lrem", 4, remove),
    read("lpos", -3, positions),
    write("lmove", 5, |db, args| transfer(db, args, parse_end(&args[3])?, parse_end(&args[4])?))
        .keys(Keys::FIRST_TWO),
    write("rpoplpush", 3, |db, args| transfer(db, args, End::Back, End::Front))
        .keys(Keys::FIRST_TWO),
    write("lmpop", -4, |db, args| pop_from_any(db, &args[1..], None)).keys(Keys::counted(1)),
    write("blpop", -3, |db, args| pop_from_first(db, args, End::Front))
        .keys(Keys::ALL_BUT_LAST)
        .blocking(-1),
    write("brpop", -3, |db, args| pop_from_first(db, args, End::Back))
        .keys(Keys::ALL_BUT_LAST)
        .blocking(-1),
    write("blmpop", -5, |db, args| pop_from_any(db, &args[2..], Some(&args[1])))
        .keys(Keys::counted(2))
        .blocking(1),
    write("blmove", 6, |db, args| {
        let from = parse_end(&args[3])?;
        let to = parse_end(&args[4])?;
        timeout(&args[5]).and_then(|_| transfer(db, args, from, to))
    })
    .keys(Keys::FIRST_TWO)
    .blocking(-1),
    write("brpoplpush", 4, |db, args| {
        timeout(&args[3]).and_then(|_| transfer(db, args, End::Back, End::Front))
    })
    .keys(Keys::FIRST_TWO)
    .blocking(-1),
];

fn parse_end(word: &Bytes) -> Result<End> {
    match keyword(word).as_str() {
        "left" => Ok(End::Front),
        "right" => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

fn index(text: &[u8], list: &List) -> Result<Option<usize>> {
    let index = integer(text)?;
    Ok(span(index, index, list.len()).next())
}

/// Refuses a reply of these elements if it would be too large.
fn check_range(list: &List, range: std::ops::Range<usize>) -> Result<()> {
    check_reply(list.extent()).or_else(|_| check_reply(list.extent_of(range)?))
}

fn push(db: &mut Db, key: &[u8], new: &[Bytes], end: End) -> Result {
    let mut list = db.list(key)?;
    db.check_written(total_length(new))?;
    new.iter().try_for_each(|element| list.push(end, element.clone()))?;
    let length = list.len();
    db.save(key, Collection::List(list), total_length(new))?;
    db.notify(EventClasses::LIST, if end == End::Front { "lpush" } else { "rpush" }, key);
    Ok(length.into())
}

fn save_popped(db: &mut Db, key: &[u8], list: List, end: End) -> Result<()> {
    db.save(key, Collection::List(list), 0)?;
    db.notify_removal(EventClasses::LIST, if end == End::Front { "lpop" } else { "rpop" }, key);
    Ok(())
}

fn push_if_present(db: &mut Db, args: &[Bytes], end: End) -> Result {
    if db.list(&args[1])?.is_empty() { Ok(0.into()) } else { push(db, &args[1], &args[2..], end) }
}

/// `None` if there is no such list.
fn pop(db: &mut Db, key: &[u8], end: End, count: usize) -> Result<Option<Vec<Reply>>> {
    let mut list = db.list(key)?;
    if list.is_empty() || count == 0 {
        return Ok((!list.is_empty()).then(Vec::new));
    }
    if count > 1 {
        check_range(&list, end.take(0..list.len(), count))?;
    }
    let popped = list.pop(end, count)?;
    save_popped(db, key, list, end)?;
    Ok(Some(popped.into_iter().map(Reply::Bulk).collect()))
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
        if let Some(popped) = pop(db, key, if is_left { End::Front } else { End::Back }, count)? {
            return Ok(Reply::Array(vec![Reply::text(key), Reply::Array(popped)]));
        }
    }
    Ok(Reply::NilArray)
}

fn transfer(db: &mut Db, args: &[Bytes], from: End, to: End) -> Result {
    let mut source = db.list(&args[1])?;
    if source.is_empty() {
        return Ok(Reply::Nil);
    }
    db.list(&args[2])?;
    let mut popped = source.pop(from, 1)?;
    // The push comes first, since it can fail, and since it keeps a list of one element alive.
    push(db, &args[2], &popped, to)?;
    if args[1] == args[2] {
        pop(db, &args[1], from, 1)?;
    } else {
        save_popped(db, &args[1], source, from)?;
    }
    Ok(popped.pop().into())
}

fn insert(db: &mut Db, args: &[Bytes]) -> Result {
    let shift =
        ["before", "after"].iter().position(|it| *it == keyword(&args[2])).ok_or(Error::SYNTAX)?;
    let mut list = db.list(&args[1])?;
    let Some(at) = list.find(&args[3], End::Front, usize::MAX, 1)?.pop() else {
        return Ok(Reply::Integer(-i64::from(!list.is_empty())));
    };
    list.insert(at + shift, args[4].clone())?;
    let length = list.len();
    db.save(&args[1], Collection::List(list), args[4].len())?;
    db.notify(EventClasses::LIST, "linsert", &args[1]);
    Ok(length.into())
}

/// The end from which a count or a rank with this sign goes.
fn starting_end(number: i64) -> End {
    if number < 0 { End::Back } else { End::Front }
}

fn or_all(number: usize) -> usize {
    if number == 0 { usize::MAX } else { number }
}

fn remove(db: &mut Db, args: &[Bytes]) -> Result {
    let count = symmetric(&args[2])?;
    let mut list = db.list(&args[1])?;
    let most = or_all(count.unsigned_abs() as usize);
    let mut doomed = list.find(&args[3], starting_end(count), usize::MAX, most)?;
    doomed.sort_unstable();
    let runs = doomed.chunk_by(|a, b| a + 1 == *b).rev();
    gather(runs.map(|run| list.remove(run[0]..run[0] + run.len())))?;
    if !doomed.is_empty() {
        db.save(&args[1], Collection::List(list), 0)?;
        db.notify_removal(EventClasses::LIST, "lrem", &args[1]);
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
    let skipped = rank.unsigned_abs() as usize - 1;
    let wanted = skipped.saturating_add(count.map_or(1, or_all));
    let found = db.list(&args[1])?.find(&args[2], starting_end(rank), or_all(limit), wanted)?;
    let mut found = found.into_iter().skip(skipped);
    Ok(if count.is_some() { found.collect() } else { found.next().map_or(Reply::Nil, Reply::from) })
}
