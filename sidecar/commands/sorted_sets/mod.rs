//! Sorted sets.

mod combine;
pub mod members;
mod range;

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::gather;
use pando::collections::entry::End;
use pando::collections::sorted_set::ScoredMember;

use super::args::{Error, Result, at_least, float, keyword, timeout};
use super::collection::{parse_multi_pop, random, scan};
use super::db::Db;
use super::events::EventClasses;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::{Reply, format_double};
use combine::{Operation, combine, combine_into, count_common};
use members::{check_ranks, scored};
use range::{By, count, range, range_into, remove_range};

pub const COMMANDS: &[Spec] = &[
    write("zadd", -4, |db, args| add(db, args, false)),
    write("zincrby", 4, |db, args| add(db, args, true)),
    write("zrem", -3, remove),
    read("zcard", 2, |db, args| Ok(db.sorted_set(&args[1])?.len().into())),
    read("zscore", 3, |db, args| {
        Ok(db.sorted_set(&args[1])?.score(&args[2])?.map_or(Reply::Nil, Reply::Double))
    }),
    read("zmscore", -3, |db, args| {
        let set = db.sorted_set(&args[1])?;
        let scores = gather(args[2..].iter().map(|member| set.score(member)))?;
        Ok(scores.into_iter().map(|score| score.map_or(Reply::Nil, Reply::Double)).collect())
    }),
    read("zrank", -3, |db, args| rank(db, args, false)),
    read("zrevrank", -3, |db, args| rank(db, args, true)),
    read("zcount", 4, |db, args| count(db, args, By::Score)),
    read("zlexcount", 4, |db, args| count(db, args, By::Lex)),
    read("zrange", -4, |db, args| range(db, args, None)),
    read("zrevrange", -4, |db, args| range(db, args, Some((By::Rank, true)))),
    read("zrangebyscore", -4, |db, args| range(db, args, Some((By::Score, false)))),
    read("zrevrangebyscore", -4, |db, args| range(db, args, Some((By::Score, true)))),
    read("zrangebylex", -4, |db, args| range(db, args, Some((By::Lex, false)))),
    read("zrevrangebylex", -4, |db, args| range(db, args, Some((By::Lex, true)))),
    write("zrangestore", -5, range_into).keys(Keys::FIRST_TWO),
    write("zremrangebyrank", 4, |db, args| remove_range(db, args, By::Rank)),
    write("zremrangebyscore", 4, |db, args| remove_range(db, args, By::Score)),
    write("zremrangebylex", 4, |db, args| remove_range(db, args, By::Lex)),
    write("zpopmin", -2, |db, args| pop_command(db, args, true)),
    write("zpopmax", -2, |db, args| pop_command(db, args, false)),
    write("zmpop", -4, |db, args| pop_from_any(db, &args[1..], None)).keys(Keys::counted(1)),
    write("bzpopmin", -3, |db, args| pop_from_first(db, args, true))
        .keys(Keys::ALL_BUT_LAST)
        .blocking(-1),
    write("bzpopmax", -3, |db, args| pop_from_first(db, args, false))
        .keys(Keys::ALL_BUT_LAST)
        .blocking(-1),
    write("bzmpop", -5, |db, args| pop_from_any(db, &args[2..], Some(&args[1])))
        .keys(Keys::counted(2))
        .blocking(1),
    read("zrandmember", -2, |db, args| {
        random(db, args, Kind::SortedSet, "withscores", |entry, with_score| {
            scored(vec![ScoredMember::of(entry)], with_score)
        })
    })
    .random(),
    read("zscan", -3, |db, args| {
        scan(db, args, Kind::SortedSet, |entry, _| {
            let ScoredMember { member, score } = ScoredMember::of(entry);
            vec![Reply::Bulk(member), Reply::text(format_double(score))]
        })
    }),
    read("zunion", -3, |db, args| combine(db, args, Operation::Union)).keys(Keys::counted(1)),
    read("zinter", -3, |db, args| combine(db, args, Operation::Intersection))
        .keys(Keys::counted(1)),
    read("zdiff", -3, |db, args| combine(db, args, Operation::Difference)).keys(Keys::counted(1)),
    read("zintercard", -3, count_common).keys(Keys::counted(1)),
    write("zunionstore", -4, |db, args| combine_into(db, args, Operation::Union))
        .keys(TARGET_AND_COUNTED),
    write("zinterstore", -4, |db, args| combine_into(db, args, Operation::Intersection))
        .keys(TARGET_AND_COUNTED),
    write("zdiffstore", -4, |db, args| combine_into(db, args, Operation::Difference))
        .keys(TARGET_AND_COUNTED),
];

const TARGET_AND_COUNTED: Keys = Keys::Counted { at: 2, and_first: true };

pub fn add(db: &mut Db, args: &[Bytes], increments: bool) -> Result {
    const OPTIONS: [&str; 6] = ["nx", "xx", "gt", "lt", "ch", "incr"];
    let options: Vec<String> =
        args[2..].iter().map(keyword).take_while(|it| OPTIONS.contains(&it.as_str())).collect();
    let [nx, xx, gt, lt, ch, incr] = OPTIONS.map(|option| options.iter().any(|it| it == option));
    let incr = incr || increments;
    let pairs = &args[2 + options.len()..];
    let conflicts = [
        (pairs.is_empty() || !pairs.len().is_multiple_of(2), "ERR syntax error"),
        (nx && xx, "ERR XX and NX options at the same time are not compatible"),
        (
            nx && (gt || lt) || gt && lt,
            "ERR GT, LT, and/or NX options at the same time are not compatible",
        ),
        (incr && pairs.len() > 2, "ERR INCR option supports a single increment-element pair"),
    ];
    if let Some((_, message)) = conflicts.iter().find(|(holds, _)| *holds) {
        return Err(Error::fixed(message));
    }
    let given: Option<Vec<(&Bytes, f64)>> =
        pairs.chunks(2).map(|pair| Some((&pair[1], float(&pair[0])?))).collect();
    let given = given.ok_or(Error::NOT_FLOAT)?;

    let mut set = db.sorted_set(&args[1])?;
    let new_bytes = given.iter().map(|(member, _)| member.len()).sum();
    db.check_written(new_bytes)?;
    set.prepare(given.iter().map(|(member, score)| (*member, (!incr).then_some(*score))))?;
    let mut added = 0;
    let mut updated = 0;
    let mut last = Reply::Nil;
    for (member, score) in given {
        let old = set.score(member)?;
        let new = old.filter(|_| incr).map_or(score, |old| old + score);
        match old {
            None if xx => continue,
            None => added += 1,
            Some(_) if nx => continue,
            Some(_) if new.is_nan() => {
                return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
            }
            Some(old) if gt && new <= old || lt && new >= old => continue,
            Some(old) => updated += usize::from(new != old),
        }
        if old != Some(new) {
            set.insert(ScoredMember { member: member.clone(), score: new })?;
        }
        last = Reply::Double(new);
    }
    if added + updated > 0 {
        db.save(&args[1], Collection::SortedSet(set), new_bytes)?;
        db.notify(EventClasses::SORTED_SET, if incr { "zincr" } else { "zadd" }, &args[1]);
    }
    Ok(if incr { last } else { (added + if ch { updated } else { 0 }).into() })
}

fn remove(db: &mut Db, args: &[Bytes]) -> Result {
    let mut set = db.sorted_set(&args[1])?;
    set.prepare(args[2..].iter().map(|member| (member, None)))?;
    let length = set.len();
    gather(args[2..].iter().map(|member| set.remove(member)))?;
    let removed = length - set.len();
    if removed > 0 {
        db.save(&args[1], Collection::SortedSet(set), 0)?;
        db.notify_removal(EventClasses::SORTED_SET, "zrem", &args[1]);
    }
    Ok(removed.into())
}

fn rank(db: &mut Db, args: &[Bytes], reverse: bool) -> Result {
    let with_score = match &args[3..] {
        [] => false,
        [word] if keyword(word) == "withscore" => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(&keyword(&args[0]))),
    };
    let set = db.sorted_set(&args[1])?;
    let Some(score) = set.score(&args[2])? else {
        return Ok(if with_score { Reply::NilArray } else { Reply::Nil });
    };
    let at = set.rank_of(&ScoredMember { member: args[2].clone(), score })?;
    let rank = Reply::from(if reverse { set.len().saturating_sub(at + 1) } else { at });
    Ok(if with_score { Reply::Array(vec![rank, Reply::Double(score)]) } else { rank })
}

/// Members and scores in turn.
fn pop(db: &mut Db, key: &[u8], lowest: bool, count: usize) -> Result<Vec<Reply>> {
    let mut set = db.sorted_set(key)?;
    let ranks = if lowest { End::Front } else { End::Back }.take(0..set.len(), count);
    check_ranks(&set, ranks.clone())?;
    let mut popped = set.remove_range(ranks)?;
    if !lowest {
        popped.reverse();
    }
    if !popped.is_empty() {
        db.save(key, Collection::SortedSet(set), 0)?;
        db.notify_removal(
            EventClasses::SORTED_SET,
            if lowest { "zpopmin" } else { "zpopmax" },
            key,
        );
    }
    Ok(scored(popped, true))
}

fn pop_command(db: &mut Db, args: &[Bytes], lowest: bool) -> Result {
    match &args[2..] {
        [] => pop(db, &args[1], lowest, 1).map(Reply::Array),
        [count] => {
            pop(db, &args[1], lowest, at_least(0, count, Error::NOT_POSITIVE)?).map(Reply::Pairs)
        }
        _ => Err(Error::SYNTAX),
    }
}

/// The first of the keys that has members, and what was popped from it.
fn pop_first(
    db: &mut Db,
    keys: &[Bytes],
    lowest: bool,
    count: usize,
) -> Result<Option<(Reply, Vec<Reply>)>> {
    for key in keys {
        let popped = pop(db, key, lowest, count)?;
        if !popped.is_empty() {
            return Ok(Some((Reply::text(key), popped)));
        }
    }
    Ok(None)
}

fn pop_from_first(db: &mut Db, args: &[Bytes], lowest: bool) -> Result {
    timeout(&args[args.len() - 1])?;
    let popped = pop_first(db, &args[1..args.len() - 1], lowest, 1)?;
    Ok(popped.map_or(Reply::NilArray, |(key, popped)| [key].into_iter().chain(popped).collect()))
}

fn pop_from_any(db: &mut Db, args: &[Bytes], wait: Option<&Bytes>) -> Result {
    let (keys, lowest, count) = parse_multi_pop(args, ["min", "max"])?;
    wait.map(|wait| timeout(wait)).transpose()?;
    Ok(pop_first(db, keys, lowest, count)?.map_or(Reply::NilArray, |(key, popped)| {
        Reply::Array(vec![key, popped.chunks(2).map(|pair| Reply::Array(pair.to_vec())).collect()])
    }))
}
