//! Unions, intersections and differences of sorted sets, and of plain sets with scores of 1.

use bytes::Bytes;

use super::members::{ScoredMember, ScoresByMember, decode, encode, reply, sorted};
use crate::commands::args::{Error, Result, float, integer, keyword};
use crate::commands::collection::{Stored, check_total};
use crate::commands::db::{Db, Kind};
use crate::commands::sets::parse_limit;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

struct CombineQuery {
    operation: Operation,
    /// Each with whether it has scores, and its weight.
    sources: Vec<(Stored, bool, f64)>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
}

impl CombineQuery {
    /// Loads the keys that follow their count at `args[at]`, and returns the options after them.
    fn load<'a>(
        db: &mut Db,
        args: &'a [Bytes],
        at: usize,
        operation: Operation,
    ) -> Result<(Self, &'a [Bytes])> {
        let count = usize::try_from(integer(&args[at])?)
            .ok()
            .filter(|count| *count > 0)
            .ok_or_else(|| {
                Error::new(format!(
                    "ERR at least 1 input key is needed for '{}' command",
                    keyword(&args[0])
                ))
            })?;
        let (keys, options) = args[at + 1..].split_at_checked(count).ok_or(Error::SYNTAX)?;
        let sources = keys.iter().map(|key| {
            let is_plain = db.get(key)?.is_some_and(|value| value.kind == Kind::Set as u8);
            Ok((
                db.collection(key, if is_plain { Kind::Set } else { Kind::SortedSet })?,
                !is_plain,
                1.0,
            ))
        });
        let sources: Vec<(Stored, _, _)> = sources.collect::<Result<_>>()?;
        check_total(sources.iter().map(|it| &it.0))?;
        Ok((Self { operation, sources, aggregate: |a, b| a + b, with_scores: false }, options))
    }

    fn parse(db: &mut Db, args: &[Bytes], at: usize, operation: Operation) -> Result<Self> {
        let (mut query, options) = Self::load(db, args, at, operation)?;
        let mut rest = options.iter();
        let weighs = operation != Operation::Difference;
        while let Some(word) = rest.next() {
            match keyword(word).as_str() {
                "weights" if weighs && rest.len() >= query.sources.len() => {
                    for (source, weight) in query.sources.iter_mut().zip(&mut rest) {
                        source.2 =
                            float(weight).ok_or(Error::fixed("ERR weight value is not a float"))?;
                    }
                }
                "aggregate" if weighs => {
                    query.aggregate = match rest.next().map(keyword).as_deref() {
                        Some("sum") => |a, b| a + b,
                        Some("min") => |a, b| if b < a { b } else { a },
                        Some("max") => |a, b| if b > a { b } else { a },
                        _ => return Err(Error::SYNTAX),
                    };
                }
                "withscores" if at == 1 => query.with_scores = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(query)
    }

    fn run(&self) -> Vec<ScoredMember<'_>> {
        let or_zero = |score: f64| if score.is_nan() { 0.0 } else { score };
        let mut sources: Vec<_> = self.sources.iter().collect();
        if self.operation != Operation::Difference {
            // The order of Redis, on which a sum's rounding depends.
            sources.sort_by_cached_key(|(stored, has_scores, _)| {
                stored.items().len() >> u8::from(*has_scores)
            });
        }
        let sources = sources.into_iter().map(|(stored, has_scores, weight)| {
            let entries = if *has_scores {
                decode(stored)
            } else {
                stored.items().into_iter().map(|it| (it, 1.0)).collect()
            };
            entries
                .into_iter()
                .map(|(member, score)| (member, score * weight))
                .collect::<ScoresByMember>()
        });
        let mut all = ScoresByMember::new();
        for (position, source) in sources.enumerate() {
            match self.operation {
                Operation::Difference if position > 0 => {
                    all.retain(|member, _| !source.contains_key(member))
                }
                Operation::Intersection if position > 0 => all.retain(|member, score| {
                    source
                        .get(member)
                        .map(|other| *score = or_zero((self.aggregate)(*score, *other)))
                        .is_some()
                }),
                _ => {
                    for (member, other) in source {
                        let other = or_zero(other);
                        all.entry(member)
                            .and_modify(|score| *score = or_zero((self.aggregate)(*score, other)))
                            .or_insert(other);
                    }
                }
            }
        }
        sorted(all)
    }
}

pub fn combine(db: &mut Db, args: &[Bytes], operation: Operation) -> Result {
    let query = CombineQuery::parse(db, args, 1, operation)?;
    Ok(reply(&query.run(), query.with_scores))
}

pub fn combine_into(db: &mut Db, args: &[Bytes], operation: Operation) -> Result {
    let query = CombineQuery::parse(db, args, 2, operation)?;
    let entries = query.run();
    db.store_anew(&args[1], Kind::SortedSet, encode(&entries)).map(|()| entries.len().into())
}

pub fn count_common(db: &mut Db, args: &[Bytes]) -> Result {
    let (query, options) = CombineQuery::load(db, args, 1, Operation::Intersection)?;
    Ok(parse_limit(options)?.min(query.run().len()).into())
}
