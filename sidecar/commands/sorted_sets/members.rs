//! A sorted set's members with their scores, as a reply and as a new value.

use std::ops::Range;

use pando::collections::collection::Kind;
use pando::collections::sorted_set::{ScoredMember, SortedSet};

use crate::commands::args::Result;
use crate::commands::collection::check_reply;
use crate::commands::db::Db;
use crate::resp::reply::Reply;

pub fn scored(entries: Vec<ScoredMember>, with_scores: bool) -> Vec<Reply> {
    let replies = entries.into_iter().flat_map(|ScoredMember { member, score }| {
        [Some(Reply::Bulk(member)), with_scores.then_some(Reply::Double(score))]
    });
    replies.flatten().collect()
}

pub fn reply(entries: Vec<ScoredMember>, with_scores: bool) -> Reply {
    (if with_scores { Reply::Pairs } else { Reply::Array })(scored(entries, with_scores))
}

/// Refuses a reply of these members if it would be too large.
pub fn check_ranks(set: &SortedSet, ranks: Range<usize>) -> Result<()> {
    check_reply(set.extent()).or_else(|_| check_reply(set.extent_of(ranks)?))
}

/// Replaces whatever the key holds by members that are in order, and answers with their number.
pub fn store(db: &mut Db, key: &[u8], entries: &[ScoredMember], event: &str) -> Result {
    db.store(key, Kind::SortedSet, entries.iter().map(ScoredMember::to_entry).collect(), event)?;
    Ok(entries.len().into())
}
