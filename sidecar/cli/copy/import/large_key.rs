//! Makes a paged value of any number of parts, in bounded memory.

use anyhow::Result;
use bytes::{Bytes, BytesMut};
use pando::collections::bulk::{BulkBuilder, unstored_context};
use pando::collections::collection::Kind;
use pando::collections::context::PageShape;
use pando::collections::entry::Entry;
use pando::collections::map::hashed;
use pando::collections::sorted_set::ScoredMember;
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, WallTime};

use super::left_out::KeyError;
use super::spill::Spill;
use crate::cli::copy::{CopiedKey, CopiedPart};
use crate::rdb::assemble::StreamAssembly;
use crate::rdb::part::Part;

/// About what one write stages.
const PART_BYTES: usize = 4 << 20;
const RUN_BYTES: usize = 16 << 20;
const SHAPE: PageShape = PageShape::DEFAULT;

pub struct LargeKey {
    kind: Kind,
    /// A string's pieces, a list's elements, a set's members, a hash's fields or a stream's
    /// messages. Those that have no key have their position as one here.
    entries: Spill,
    /// The two trees of a sorted set, or of a hash's expiries.
    by_member: Spill,
    by_score: Spill,
    groups: Spill,
    positions: u64,
    /// The end of a string, which is less than a piece.
    unfinished_piece: BytesMut,
    /// Its entries are taken out as they are made.
    stream: StreamAssembly,
}

impl LargeKey {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            entries: Spill::new(RUN_BYTES),
            by_member: Spill::new(RUN_BYTES),
            by_score: Spill::new(RUN_BYTES),
            groups: Spill::new(RUN_BYTES),
            positions: 0,
            unfinished_piece: BytesMut::new(),
            stream: StreamAssembly::new(unstored_context(SHAPE)),
        }
    }

    pub fn add(&mut self, part: Part) -> Result<(), KeyError> {
        let spilled = match part {
            Part::StringChunk(chunk) => self.add_chunk(&chunk),
            Part::ListElement(element) => self.add_next(element),
            Part::SetMember(member) => {
                self.entries.add(Entry { key: hashed(&member), value: Bytes::new() })
            }
            Part::Scored(scored) => self.add_scored(&scored),
            Part::HashField { name, value, expires_at_ms } => {
                self.add_field(name, value, expires_at_ms)
            }
            Part::Stream(part) => {
                self.stream.add(part)?;
                self.spill_stream()
            }
        };
        spilled.map_err(|error| KeyError::Fatal(error.context("cannot write a temporary file")))
    }

    fn add_next(&mut self, value: Bytes) -> Result<()> {
        self.positions += 1;
        self.entries.add(Entry { key: self.positions.to_be_bytes().to_vec().into(), value })
    }

    fn add_scored(&mut self, scored: &ScoredMember) -> Result<()> {
        self.by_member.add(scored.member_entry())?;
        self.by_score.add(scored.score_entry())
    }

    fn add_field(&mut self, name: Bytes, value: Bytes, expires_at_ms: Option<u64>) -> Result<()> {
        self.entries.add(Entry { key: hashed(&name), value })?;
        expires_at_ms.map_or(Ok(()), |time| {
            self.add_scored(&ScoredMember { member: name, score: time as f64 })
        })
    }

    fn add_chunk(&mut self, chunk: &[u8]) -> Result<()> {
        self.unfinished_piece.extend_from_slice(chunk);
        while self.unfinished_piece.len() >= SHAPE.piece_bytes {
            let piece = self.unfinished_piece.split_to(SHAPE.piece_bytes);
            self.add_next(piece.freeze())?;
        }
        Ok(())
    }

    fn spill_stream(&mut self) -> Result<()> {
        let [messages, groups] = self.stream.stream.take_entries();
        messages.into_iter().try_for_each(|entry| self.entries.add(entry))?;
        groups.into_iter().try_for_each(|entry| self.groups.add(entry))
    }

    /// Hands out its pages, and then the key.
    pub fn emit(
        mut self,
        key: &Key,
        expires_at: Option<WallTime>,
        each: &mut impl FnMut(CopiedPart) -> Result<()>,
    ) -> Result<()> {
        if !self.unfinished_piece.is_empty() {
            let piece = self.unfinished_piece.split();
            self.add_next(piece.freeze())?;
        }
        let kind = self.kind;
        let trees = match kind {
            Kind::String | Kind::List | Kind::Set => vec![self.entries],
            Kind::SortedSet => vec![self.by_member, self.by_score],
            Kind::Hash => vec![self.entries, self.by_member, self.by_score],
            Kind::Stream => vec![self.entries, self.groups],
        };
        let has_keys = !matches!(kind, Kind::String | Kind::List);
        let mut builder = BulkBuilder::new(kind, SHAPE);
        for (index, entries) in trees.into_iter().enumerate() {
            if index > 0 {
                builder.next_tree();
            }
            entries.drain(|entry| {
                builder.push(if has_keys { entry } else { Entry::unkeyed(entry.value) });
                if builder.pending_weight < PART_BYTES {
                    return Ok(());
                }
                each(CopiedPart::PagesAhead(key.clone(), builder.take_pages()))
            })?;
        }
        let (value, pages) = match kind {
            Kind::Hash => builder.finish_hash(expires_at),
            Kind::Stream => builder.finish_stream(&self.stream.stream.header),
            _ => builder.finish(),
        };
        // A hash may end sooner, with its last field.
        let value = Value { expires_at: value.expires_at.or(expires_at), ..value };
        each(CopiedPart::Keys(vec![CopiedKey::new(key, value, pages)]))
    }
}
