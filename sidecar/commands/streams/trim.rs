//! Removing messages, and what that does to the groups that still refer to them.

use bytes::Bytes;
use pando::collections::context::{PageResult, gather};
use pando::collections::stream::{Stream, StreamId};
use pando::collections::stream_groups::ConsumerGroup;

use super::common::id;
use crate::commands::args::{Error, Result, at_least, integer, keyword};

/// With `~`, messages go in multiples of this, as they do from Redis's nodes. Most writes then
/// leave the oldest pages alone.
const APPROXIMATE_STEP: usize = 100;
const DEFAULT_APPROXIMATE_LIMIT: usize = 100 * APPROXIMATE_STEP;
const MAX_LOOKUPS: usize = 500_000;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum References {
    /// The message stays pending in its groups.
    #[default]
    Keep,
    Delete,
    /// It is removed only if every group has read and acknowledged it.
    MustBeAcknowledged,
}

impl References {
    fn parse(word: &str) -> Option<Self> {
        match word {
            "keepref" => Some(Self::Keep),
            "delref" => Some(Self::Delete),
            "acked" => Some(Self::MustBeAcknowledged),
            _ => None,
        }
    }
}

/// The groups whose references one command has to heed.
pub struct Referrers {
    references: References,
    groups: Vec<ConsumerGroup>,
    lookups: usize,
}

impl Referrers {
    pub fn of(stream: &Stream, references: References) -> PageResult<Self> {
        let groups =
            if references == References::Keep { Vec::new() } else { stream.all_groups()? };
        Ok(Self { references, groups, lookups: 0 })
    }

    /// To be called before that many messages are released.
    pub fn reserve(&mut self, messages: usize) -> Result<()> {
        self.lookups += messages * self.groups.len();
        (self.lookups <= MAX_LOOKUPS).then_some(()).ok_or(Error::fixed(
            "ERR with DELREF or ACKED, messages times groups may be at most 500000; remove fewer at a time",
        ))
    }

    /// Says whether the message may be removed, and drops the references that go with it.
    pub fn release(&self, stream: &mut Stream, id: StreamId) -> PageResult<bool> {
        let holds = |group: &ConsumerGroup| match self.references {
            References::MustBeAcknowledged => {
                Ok(id > group.last_delivered_id || stream.delivery(group, id)?.is_some())
            }
            _ => stream.acknowledge(group, &[id]).map(|_| false),
        };
        Ok(!gather(self.groups.iter().map(holds))?.contains(&true))
    }

    /// No message with a higher id can be released.
    fn last_free_id(&self) -> StreamId {
        let waits =
            self.groups.iter().filter(|_| self.references == References::MustBeAcknowledged);
        waits.map(|group| group.last_delivered_id).min().unwrap_or(StreamId::MAX)
    }
}

/// `[KEEPREF | DELREF | ACKED] IDS count id...`
pub fn references_and_ids(mut args: &[Bytes]) -> Result<(References, &[Bytes])> {
    let mut references = None;
    let mut texts = None;
    while let [word, rest @ ..] = args {
        args = rest;
        match (keyword(word).as_str(), rest) {
            ("ids", [count, rest @ ..]) => {
                let count = at_least(
                    1,
                    count,
                    Error::fixed("ERR Number of IDs must be a positive integer"),
                )?;
                let mismatch =
                    Error::fixed("ERR The `numids` parameter must match the number of arguments");
                let (own, after) = rest.split_at_checked(count).ok_or(mismatch)?;
                texts = Some(own);
                args = after;
            }
            (word, _) if references.is_none() => {
                references = Some(References::parse(word).ok_or(Error::SYNTAX)?)
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let texts = texts.ok_or(Error::fixed("ERR IDS option is required"))?;
    Ok((references.unwrap_or_default(), texts))
}

#[derive(Clone, Copy)]
enum Threshold {
    MaxLength(usize),
    MinId(StreamId),
}

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes one option from the front of `args`, or returns false if there is none.
    pub fn parse_next(&mut self, args: &mut &[Bytes]) -> Result<bool> {
        let Some((word, rest)) = args.split_first() else { return Ok(false) };
        *args = match (keyword(word).as_str(), rest) {
            ("maxlen" | "minid", [_, ..]) if self.threshold.is_some() => {
                return Err(Error::fixed(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            (word @ ("maxlen" | "minid"), [first, ..]) => {
                let has_operator = rest.len() > 1 && matches!(&first[..], b"~" | b"=");
                self.is_approximate = has_operator && first == "~";
                let rest = &rest[usize::from(has_operator)..];
                self.threshold = Some(match word {
                    "maxlen" => Threshold::MaxLength(not_negative(&rest[0], "MAXLEN")?),
                    _ => Threshold::MinId(id(&rest[0])?),
                });
                &rest[1..]
            }
            ("limit", [limit, rest @ ..]) => {
                self.limit = Some(not_negative(limit, "LIMIT")?);
                rest
            }
            (word, _) if self.references.is_none() && References::parse(word).is_some() => {
                self.references = References::parse(word);
                rest
            }
            _ => return Ok(false),
        };
        Ok(true)
    }

    pub fn check(&self, needs_threshold: bool) -> Result<()> {
        let problem = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if needs_threshold => "XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_approximate => {
                "LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        };
        Err(Error::new(format!("ERR syntax error, {problem}")))
    }

    /// Returns the number of messages that it has removed.
    pub fn apply(&self, stream: &mut Stream) -> Result<usize> {
        let mut excess = match self.threshold {
            None => return Ok(0),
            Some(Threshold::MaxLength(length)) => stream.len().saturating_sub(length),
            Some(Threshold::MinId(id)) => stream.position_of(id)?,
        };
        let references = self.references.unwrap_or_default();
        if self.is_approximate {
            let limit = self.limit.unwrap_or(DEFAULT_APPROXIMATE_LIMIT);
            excess = excess.min(if limit == 0 { usize::MAX } else { limit });
            if excess < stream.len() {
                excess -= excess % APPROXIMATE_STEP;
            }
        }
        if references == References::Keep || excess == 0 {
            return Ok(stream.remove(0..excess).map(|()| excess)?);
        }
        // A message that has to stay does not count toward a maximum length.
        let candidates = match self.threshold {
            Some(Threshold::MaxLength(_)) => stream.len(),
            _ => excess,
        };
        let mut referrers = Referrers::of(stream, references)?;
        let candidates = candidates.min(stream.position_after(referrers.last_free_id())?);
        let mut kept = 0;
        let mut removed = 0;
        while removed < excess && kept + removed < candidates {
            let count = (excess - removed).max(kept).min(candidates - kept - removed);
            referrers.reserve(count)?;
            let ids = stream.ids(kept..kept + count)?;
            for is_free in gather(ids.into_iter().map(|id| referrers.release(stream, id)))? {
                if is_free && removed < excess {
                    stream.remove(kept..kept + 1)?;
                    removed += 1;
                } else {
                    kept += 1;
                }
            }
        }
        Ok(removed)
    }
}

fn not_negative(text: &[u8], option: &str) -> Result<usize> {
    usize::try_from(integer(text)?)
        .map_err(|_| Error::new(format!("ERR The {option} argument must be >= 0.")))
}
