//! A sorted set's members with their scores: as stored, in order, and as a reply.

use std::borrow::Cow;

use bytes::Bytes;
use indexmap::IndexMap;

use crate::commands::args::Result;
use crate::commands::collection::Stored;
use crate::commands::db::{Db, Kind};
use crate::resp::reply::Reply;

pub type ScoredMember<'a> = (&'a [u8], f64);

pub type ScoresByMember<'a> = IndexMap<&'a [u8], f64>;

pub fn entry<'a>(pair: &[&'a [u8]]) -> ScoredMember<'a> {
    (pair[0], pair[1].try_into().map_or(0.0, f64::from_le_bytes))
}

pub fn decode(stored: &Stored) -> Vec<ScoredMember<'_>> {
    stored.items().chunks_exact(2).map(entry).collect()
}

pub fn encode<'a>(entries: &[ScoredMember<'a>]) -> impl Iterator<Item = Cow<'a, [u8]>> {
    // Adding zero turns a negative zero into zero, as Redis does in a small set.
    entries
        .iter()
        .flat_map(|(member, score)| [(*member).into(), (score + 0.0).to_le_bytes().to_vec().into()])
}

pub fn sorted(scores: ScoresByMember) -> Vec<ScoredMember> {
    let mut entries: Vec<ScoredMember> = scores.into_iter().collect();
    entries.sort_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then(a.0.cmp(b.0)));
    entries
}

pub fn scored(entries: &[ScoredMember], with_scores: bool) -> Vec<Reply> {
    let replies = entries.iter().flat_map(|(member, score)| {
        [Some(Reply::text(member)), with_scores.then_some(Reply::Double(*score))]
    });
    replies.flatten().collect()
}

pub fn reply(entries: &[ScoredMember], with_scores: bool) -> Reply {
    (if with_scores { Reply::Pairs } else { Reply::Array })(scored(entries, with_scores))
}

pub fn read_members(
    db: &mut Db,
    args: &[Bytes],
    reply: impl FnOnce(Vec<ScoredMember>) -> Reply,
) -> Result {
    Ok(reply(decode(&db.collection(&args[1], Kind::SortedSet)?)))
}
