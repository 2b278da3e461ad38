//! Parts of a sorted set, by rank, score or member.

use std::ops::Range;

use bytes::Bytes;

use super::members::{ScoredMember, decode, encode, read_members, reply};
use crate::commands::args::{Error, Result, integer, keyword, span};
use crate::commands::db::{Db, Kind};

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

/// Each bound comes with whether it is excluded.
enum Bounds<'a> {
    Rank(i64, i64),
    Score([(f64, bool); 2]),
    Lex([(Lex<'a>, bool); 2]),
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Lex<'a> {
    Lowest,
    Member(&'a [u8]),
    Highest,
}

impl<'a> Bounds<'a> {
    fn parse(by: By, low: &'a [u8], high: &'a [u8]) -> Result<Self> {
        let score = |text: &[u8]| {
            let number = text.strip_prefix(b"(").unwrap_or(text);
            let score = if number.is_empty() {
                Some(0.0)
            } else {
                str::from_utf8(number).ok().and_then(|it| it.parse().ok())
            };
            let score = score
                .filter(|score: &f64| !score.is_nan())
                .ok_or(Error::fixed("ERR min or max is not a float"))?;
            Ok((score, number.len() < text.len()))
        };
        let lex = |text: &'a [u8]| match text {
            b"-" => Ok((Lex::Lowest, true)),
            b"+" => Ok((Lex::Highest, true)),
            [mark @ (b'(' | b'['), member @ ..] => Ok((Lex::Member(member), *mark == b'(')),
            _ => Err(Error::fixed("ERR min or max not valid string range item")),
        };
        Ok(match by {
            By::Rank => Self::Rank(integer(low)?, integer(high)?),
            By::Score => Self::Score([score(low)?, score(high)?]),
            By::Lex => Self::Lex([lex(low)?, lex(high)?]),
        })
    }

    fn select(&self, entries: &[ScoredMember<'a>]) -> Range<usize> {
        match *self {
            Self::Rank(start, stop) => span(start, stop, entries.len()),
            Self::Score(bounds) => between(entries, bounds, |entry| entry.1),
            Self::Lex(bounds) => between(entries, bounds, |entry| Lex::Member(entry.0)),
        }
    }
}

fn between<'a, T: PartialOrd>(
    entries: &[ScoredMember<'a>],
    [low, high]: [(T, bool); 2],
    of: fn(&ScoredMember<'a>) -> T,
) -> Range<usize> {
    let start = entries.iter().take_while(|it| of(it) < low.0 || low.1 && of(it) == low.0).count();
    start
        ..start
            + entries[start..]
                .iter()
                .take_while(|it| of(it) < high.0 || !high.1 && of(it) == high.0)
                .count()
}

pub fn count(db: &mut Db, args: &[Bytes], by: By) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    read_members(db, args, |entries| bounds.select(&entries).len().into())
}

pub fn remove_range(db: &mut Db, args: &[Bytes], by: By) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    let stored = db.collection(&args[1], Kind::SortedSet)?;
    let mut entries = decode(&stored);
    let removed = entries.drain(bounds.select(&entries)).count();
    if removed > 0 {
        db.store(&args[1], Kind::SortedSet, encode(&entries))?;
    }
    Ok(removed.into())
}

struct RangeQuery<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    offset: i64,
    limit: i64,
    with_scores: bool,
}

impl<'a> RangeQuery<'a> {
    /// `args` start at the first bound. `fixed` is for the commands whose name sets the kind and
    /// direction.
    fn parse(args: &'a [Bytes], fixed: Option<(By, bool)>, allows_scores: bool) -> Result<Self> {
        let (mut by, mut reverse) = fixed.unzip();
        let mut offset = 0;
        let mut limit = -1;
        let mut with_scores = false;
        let mut rest = args[2..].iter();
        while let Some(word) = rest.next() {
            match (keyword(word).as_str(), rest.as_slice()) {
                ("withscores", _) if allows_scores => with_scores = true,
                ("limit", [first, count, ..]) => {
                    offset = integer(first)?;
                    limit = integer(count)?;
                    rest.nth(1);
                }
                ("rev", _) if reverse.is_none() => reverse = Some(true),
                ("byscore", _) if by.is_none() => by = Some(By::Score),
                ("bylex", _) if by.is_none() => by = Some(By::Lex),
                _ => return Err(Error::SYNTAX),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let reverse = reverse.unwrap_or(false);
        if by == By::Rank && limit != -1 {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Lex && with_scores {
            return Err(Error::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let swapped = usize::from(reverse && by != By::Rank);
        let bounds = Bounds::parse(by, &args[swapped], &args[1 - swapped])?;
        Ok(Self { bounds, reverse, offset, limit, with_scores })
    }

    fn run(&self, mut entries: Vec<ScoredMember<'a>>) -> Vec<ScoredMember<'a>> {
        if let Bounds::Rank(..) = self.bounds {
            if self.reverse {
                entries.reverse();
            }
            return entries[self.bounds.select(&entries)].to_vec();
        }
        let selected = self.bounds.select(&entries);
        if self.reverse {
            entries[selected.clone()].reverse();
        }
        // As unsigned numbers, a negative offset skips all and a negative limit takes all.
        entries.drain(selected).skip(self.offset as usize).take(self.limit as usize).collect()
    }
}

pub fn range(db: &mut Db, args: &[Bytes], fixed: Option<(By, bool)>) -> Result {
    let query = RangeQuery::parse(&args[2..], fixed, true)?;
    read_members(db, args, |entries| reply(&query.run(entries), query.with_scores))
}

pub fn range_into(db: &mut Db, args: &[Bytes]) -> Result {
    let query = RangeQuery::parse(&args[3..], None, false)?;
    let stored = db.collection(&args[2], Kind::SortedSet)?;
    let mut entries = query.run(decode(&stored));
    if query.reverse {
        entries.reverse();
    }
    db.store_anew(&args[1], Kind::SortedSet, encode(&entries)).map(|()| entries.len().into())
}
