//! Parts of a sorted set, by rank, score or member.

use std::ops::Range;

use bytes::Bytes;
use pando::collections::collection::Collection;
use pando::collections::context::PageResult;
use pando::collections::sorted_set::SortedSet;

use super::members::{check_ranks, reply, store};
use crate::commands::args::{Error, Result, integer, keyword, span};
use crate::commands::db::Db;
use crate::commands::events::EventClasses;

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

#[derive(Clone, Copy)]
enum Lex<'a> {
    Lowest,
    Member(&'a [u8]),
    Highest,
}

impl<'a> Bounds<'a> {
    fn parse(by: By, low: &'a [u8], high: &'a [u8]) -> Result<Self> {
        let score = |text: &[u8]| -> Result<_> {
            let number = text.strip_prefix(b"(").unwrap_or(text);
            let score = if number.is_empty() {
                Some(0.0)
            } else {
                str::from_utf8(number.trim_ascii_start()).ok().and_then(|it| it.parse().ok())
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

    /// The ranks of the members within the bounds.
    fn select(&self, set: &SortedSet) -> PageResult<Range<usize>> {
        let rank_of_lex = |bound, or_equal| match bound {
            Lex::Lowest => Ok(0),
            Lex::Member(member) => set.rank_of_member(member, or_equal),
            Lex::Highest => Ok(set.len()),
        };
        let [start, end] = match *self {
            Self::Rank(start, stop) => return Ok(span(start, stop, set.len())),
            Self::Score([(low, is_low_out), (high, is_high_out)]) => {
                [set.rank_of_score(low, is_low_out), set.rank_of_score(high, !is_high_out)]
            }
            Self::Lex([(low, is_low_out), (high, is_high_out)]) => {
                [rank_of_lex(low, is_low_out), rank_of_lex(high, !is_high_out)]
            }
        };
        Ok(start?..end?.max(start?))
    }
}

pub fn count(db: &mut Db, args: &[Bytes], by: By) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    Ok(bounds.select(&db.sorted_set(&args[1])?)?.len().into())
}

pub fn remove_range(db: &mut Db, args: &[Bytes], by: By) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    let mut set = db.sorted_set(&args[1])?;
    let ranks = bounds.select(&set)?;
    if ranks.len() == set.len() {
        db.delete(&args[1])?;
    } else if !ranks.is_empty() {
        set.remove_range(ranks.clone())?;
        db.save(&args[1], Collection::SortedSet(set), 0)?;
    }
    if !ranks.is_empty() {
        db.notify_removal(EventClasses::SORTED_SET, &keyword(&args[0]), &args[1]);
    }
    Ok(ranks.len().into())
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

    /// The ranks of the members that it returns, in ascending order.
    fn select(&self, set: &SortedSet) -> PageResult<Range<usize>> {
        let within = self.bounds.select(set)?;
        if let Bounds::Rank(..) = self.bounds {
            return Ok(if self.reverse {
                set.len() - within.end..set.len() - within.start
            } else {
                within
            });
        }
        // As unsigned numbers, a negative offset skips all and a negative limit takes all.
        let skipped = within.len().min(self.offset as usize);
        let taken = (within.len() - skipped).min(self.limit as usize);
        let start =
            if self.reverse { within.end - skipped - taken } else { within.start + skipped };
        Ok(start..start + taken)
    }
}

pub fn range(db: &mut Db, args: &[Bytes], fixed: Option<(By, bool)>) -> Result {
    let query = RangeQuery::parse(&args[2..], fixed, true)?;
    let set = db.sorted_set(&args[1])?;
    let ranks = query.select(&set)?;
    check_ranks(&set, ranks.clone())?;
    let mut entries = set.range(ranks)?;
    if query.reverse {
        entries.reverse();
    }
    Ok(reply(entries, query.with_scores))
}

pub fn range_into(db: &mut Db, args: &[Bytes]) -> Result {
    let query = RangeQuery::parse(&args[3..], None, false)?;
    let set = db.sorted_set(&args[2])?;
    let ranks = query.select(&set)?;
    db.check_written(set.extent_of(ranks.clone())?.bytes())?;
    store(db, &args[1], &set.range(ranks)?, "zrangestore")
}
