//! Unions, intersections and differences of sorted sets, and of plain sets with scores of 1.

use bytes::Bytes;
use indexmap::IndexMap;
use pando::collections::collection::Kind;
use pando::collections::context::{PageResult, gather};
use pando::collections::entry::Extent;
use pando::collections::map::Map;
use pando::collections::sorted_set::{ScoredMember, SortedSet};

use super::members::{reply, store};
use crate::commands::args::{Error, Result, float, integer, keyword};
use crate::commands::collection::check_total;
use crate::commands::db::Db;
use crate::commands::sets::parse_limit;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

enum Members {
    Plain(Map),
    Scored(SortedSet),
}

struct Operand {
    members: Members,
    weight: f64,
}

impl Operand {
    fn extent(&self) -> Extent {
        match &self.members {
            Members::Plain(set) => set.extent(),
            Members::Scored(set) => set.extent(),
        }
    }

    fn weighted_score(&self, member: &[u8]) -> PageResult<Option<f64>> {
        let score = match &self.members {
            Members::Plain(set) => set.get(member)?.map(|_| 1.0),
            Members::Scored(set) => set.score(member)?,
        };
        Ok(score.map(|score| score * self.weight))
    }

    fn weighted_members(&self) -> PageResult<Vec<ScoredMember>> {
        let mut all = match &self.members {
            Members::Plain(set) => set
                .entries()?
                .into_iter()
                .map(|it| ScoredMember { member: it.key, score: 1.0 })
                .collect(),
            Members::Scored(set) => set.range(0..set.len())?,
        };
        all.iter_mut().for_each(|entry| entry.score = or_zero(entry.score * self.weight));
        Ok(all)
    }
}

fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct CombineQuery {
    operation: Operation,
    sources: Vec<Operand>,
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
            let members = match db.info(key)?.is_some_and(|info| info.is(Kind::Set)) {
                true => Members::Plain(db.map(key, Kind::Set)?),
                false => Members::Scored(db.sorted_set(key)?),
            };
            Ok(Operand { members, weight: 1.0 })
        });
        let sources = sources.collect::<Result<_>>()?;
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
                        source.weight =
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

    /// The members of the result, in order.
    fn run(&mut self) -> Result<Vec<ScoredMember>> {
        if self.operation != Operation::Difference {
            // The order of Redis, on which a sum's rounding depends.
            self.sources.sort_by_key(|source| source.extent().entries);
        }
        let mut all =
            if self.operation == Operation::Union { self.unite()? } else { self.filter()? };
        all.sort_by(ScoredMember::order);
        Ok(all)
    }

    fn unite(&self) -> Result<Vec<ScoredMember>> {
        check_total(self.sources.iter().map(Operand::extent))?;
        let mut all = IndexMap::new();
        let sources = gather(self.sources.iter().map(Operand::weighted_members))?;
        for ScoredMember { member, score } in sources.into_iter().flatten() {
            let aggregate = |known: &mut f64| *known = or_zero((self.aggregate)(*known, score));
            all.entry(member).and_modify(aggregate).or_insert(score);
        }
        Ok(all.into_iter().map(|(member, score)| ScoredMember { member, score }).collect())
    }

    /// Reads the first source whole, and only looks its members up in the others.
    fn filter(&self) -> Result<Vec<ScoredMember>> {
        check_total(self.sources.iter().map(|_| self.sources[0].extent()))?;
        let mut all = self.sources[0].weighted_members()?;
        for other in &self.sources[1..] {
            let mut found =
                gather(all.iter().map(|it| other.weighted_score(&it.member)))?.into_iter();
            all.retain_mut(|entry| match (self.operation, found.next().flatten()) {
                (Operation::Intersection, Some(score)) => {
                    entry.score = or_zero((self.aggregate)(entry.score, score));
                    true
                }
                (operation, found) => operation == Operation::Difference && found.is_none(),
            });
        }
        Ok(all)
    }
}

pub fn combine(db: &mut Db, args: &[Bytes], operation: Operation) -> Result {
    let mut query = CombineQuery::parse(db, args, 1, operation)?;
    Ok(reply(query.run()?, query.with_scores))
}

pub fn combine_into(db: &mut Db, args: &[Bytes], operation: Operation) -> Result {
    let entries = CombineQuery::parse(db, args, 2, operation)?.run()?;
    store(db, &args[1], &entries, &keyword(&args[0]))
}

pub fn count_common(db: &mut Db, args: &[Bytes]) -> Result {
    let (mut query, options) = CombineQuery::load(db, args, 1, Operation::Intersection)?;
    Ok(parse_limit(options)?.min(query.run()?.len()).into())
}
