//! Reads one key of a running Redis in pieces, and makes a paged value of them, in bounded memory.

use anyhow::Result;
use bytes::Bytes;
use pando::collections::bulk::BulkBuilder;
use pando::collections::collection::Kind;
use pando::collections::context::PageShape;
use pando::collections::entry::Entry;
use pando::collections::map::hashed;
use pando::collections::sorted_set::ScoredMember;
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::limits::MAX_VALUE_BYTES;
use redis::{Connection, RedisError, cmd};

use super::spill::Spill;
use super::{CopiedKey, CopiedPart};

/// About what one answer from Redis holds.
const ANSWER_BYTES: usize = 1 << 20;
const ANSWER_PIECES: usize = ANSWER_BYTES / PageShape::DEFAULT.piece_bytes;
const MAX_ITEMS_PER_ANSWER: usize = 8192;
/// About what one write stages.
const PART_BYTES: usize = 4 << 20;
const RUN_BYTES: usize = 16 << 20;
const NO_STREAMS: &str = "import leaves streams out";

pub enum LargeKeyError {
    /// Other keys can be imported all the same.
    Refused(String),
    Fatal(anyhow::Error),
}

impl From<RedisError> for LargeKeyError {
    fn from(error: RedisError) -> Self {
        if error.code().is_some() {
            Self::Refused(error.to_string())
        } else {
            Self::Fatal(error.into())
        }
    }
}

pub struct LargeKey {
    key: Key,
    kind: Kind,
    /// The entries of its tree, or for a sorted set those of the tree by member. Where a tree has
    /// no keys, each entry has its position as one here.
    entries: Spill,
    by_score: Spill,
    count: u64,
}

impl LargeKey {
    fn new(key: &Key, kind: Kind) -> Self {
        let [entries, by_score] = [RUN_BYTES; 2].map(Spill::new);
        Self { key: key.clone(), kind, entries, by_score, count: 0 }
    }

    /// From the items of a reply that holds the whole key.
    pub fn of(key: &Key, kind: Kind, items: Vec<Vec<u8>>) -> Result<Self, LargeKeyError> {
        let mut large = Self::new(key, kind);
        large.add_all(items).map(|()| large)
    }

    pub fn read(redis: &mut Connection, key: &Key, kind: Kind) -> Result<Self, LargeKeyError> {
        let mut large = Self::new(key, kind);
        let mut cursor = 0;
        let mut wanted = 1;
        loop {
            let (next, items) = large.ask(redis, cursor, wanted)?;
            let item_bytes = items.iter().map(Vec::len).sum::<usize>() / items.len().max(1);
            wanted =
                (ANSWER_BYTES / (item_bytes + 1)).clamp(1, MAX_ITEMS_PER_ANSWER.min(4 * wanted));
            large.add_all(items)?;
            if next == 0 {
                return Ok(large);
            }
            cursor = next;
        }
    }

    /// The next cursor, which is zero at the end, and about `wanted` items.
    fn ask(
        &self,
        redis: &mut Connection,
        cursor: u64,
        wanted: usize,
    ) -> Result<(u64, Vec<Vec<u8>>), RedisError> {
        let name = &self.key.name()[..];
        let mut scan =
            |command| cmd(command).arg(name).arg(cursor).arg("COUNT").arg(wanted).query(redis);
        Ok(match self.kind {
            Kind::Set => scan("SSCAN")?,
            Kind::SortedSet => scan("ZSCAN")?,
            Kind::Hash => scan("HSCAN")?,
            Kind::Stream => unreachable!("{NO_STREAMS}"),
            Kind::List => {
                let end = cursor + wanted as u64;
                let items: Vec<Vec<u8>> =
                    cmd("LRANGE").arg(name).arg(cursor).arg(end - 1).query(redis)?;
                (if items.len() < wanted { 0 } else { end }, items)
            }
            Kind::String => {
                let piece_bytes = PageShape::DEFAULT.piece_bytes;
                let end = cursor + (ANSWER_PIECES * piece_bytes) as u64;
                let bytes: Vec<u8> =
                    cmd("GETRANGE").arg(name).arg(cursor).arg(end - 1).query(redis)?;
                (if bytes.len() < ANSWER_PIECES * piece_bytes { 0 } else { end }, vec![bytes])
            }
        })
    }

    fn add_all(&mut self, items: Vec<Vec<u8>>) -> Result<(), LargeKeyError> {
        let items = Vec::from_iter(items.into_iter().map(Bytes::from));
        match self.kind {
            Kind::String => items.iter().try_for_each(|part| {
                let mut pieces = part.chunks(PageShape::DEFAULT.piece_bytes);
                pieces.try_for_each(|piece| self.add(&[part.slice_ref(piece)]))
            }),
            Kind::Stream => unreachable!("{NO_STREAMS}"),
            Kind::List | Kind::Set => items.chunks(1).try_for_each(|item| self.add(item)),
            Kind::Hash | Kind::SortedSet => {
                items.chunks_exact(2).try_for_each(|item| self.add(item))
            }
        }
    }

    fn add(&mut self, item: &[Bytes]) -> Result<(), LargeKeyError> {
        if item.iter().map(Bytes::len).sum::<usize>() > MAX_VALUE_BYTES {
            return Err(LargeKeyError::Refused(format!(
                "it has an element of more than {MAX_VALUE_BYTES} bytes"
            )));
        }
        let unspilled = |error: anyhow::Error| {
            LargeKeyError::Fatal(error.context("cannot write a temporary file"))
        };
        let entry = match self.kind {
            Kind::Stream => unreachable!("{NO_STREAMS}"),
            Kind::String | Kind::List => {
                Entry { key: self.count.to_be_bytes().to_vec().into(), value: item[0].clone() }
            }
            Kind::Set | Kind::Hash => {
                Entry { key: hashed(&item[0]), value: item.get(1).cloned().unwrap_or_default() }
            }
            Kind::SortedSet => {
                let score = str::from_utf8(&item[1]).ok().and_then(|text| text.parse().ok());
                let score = score
                    .ok_or(LargeKeyError::Refused("it has a score that is no number".into()))?;
                let scored = ScoredMember { member: item[0].clone(), score };
                self.by_score.add(scored.score_entry()).map_err(unspilled)?;
                scored.member_entry()
            }
        };
        self.count += 1;
        self.entries.add(entry).map_err(unspilled)
    }

    /// Hands out its pages and then the key, unless that has gone.
    pub fn emit(
        self,
        expires_at: Option<WallTime>,
        each: &mut impl FnMut(CopiedPart) -> Result<()>,
    ) -> Result<()> {
        let Self { key, kind, entries, by_score, count } = self;
        if count == 0 {
            return Ok(());
        }
        let mut builder = BulkBuilder::new(kind, PageShape::DEFAULT);
        let mut push = |builder: &mut BulkBuilder, entry: Entry| {
            let has_keys = !matches!(kind, Kind::String | Kind::List);
            builder.push(if has_keys { entry } else { Entry::unkeyed(entry.value) });
            if builder.pending_weight < PART_BYTES {
                return Ok(());
            }
            each(CopiedPart::PagesAhead(key.clone(), builder.take_pages()))
        };
        entries.drain(|entry| push(&mut builder, entry))?;
        if kind == Kind::SortedSet {
            builder.next_tree();
            by_score.drain(|entry| push(&mut builder, entry))?;
        }
        let (value, pages) = builder.finish();
        each(CopiedPart::Keys(vec![CopiedKey::new(&key, Value { expires_at, ..value }, pages)]))
    }
}
