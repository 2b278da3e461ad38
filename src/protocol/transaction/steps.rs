//! What a series does to one key at a time. Each step is an ordinary one-key command, so it is
//! linearizable and takes effect at most once.
//!
//! Invariant: once a step has fenced a series on a key, that key never takes a conditional intent
//! of the series, even after the fence has passed to the watermark.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::intent::{Decision, Intent, KeyState, SeriesId, SeriesRecord};
use crate::plan::Epoch;
use crate::protocol::command::value::{CurrentValue, Effect, Value};
use crate::protocol::ids::{GroupId, Incarnation, Revision, WallTime};
use crate::protocol::limits::INLINE_BODY_BYTES;
use crate::protocol::paxos::record::Receipt;
use crate::protocol::sabotage::{Rule, removed};

/// These shapes are part of the wire format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SeriesStep {
    /// Reads the key as it is stored, intent and all, but leaves out data over the limit.
    Look {
        data_limit: u32,
        prepares_write: bool,
    },
    /// Places an intent, if the key still is as it was read.
    Place {
        series: SeriesId,
        round: u32,
        read: Basis,
        new: Option<KeyState>,
    },
    /// Places an intent that changes nothing, whatever the key holds but another's intent.
    Take {
        series: SeriesId,
        round: u32,
        replaces: Option<Decision>,
    },
    /// Commits a round on one key, which needs neither intent nor record.
    Replace {
        read: Revision,
        new: KeyState,
    },
    /// Finds a round's intent, or else makes sure that it is never placed.
    Probe {
        series: u64,
        round: u32,
        time: WallTime,
    },
    Resolve(Decision),

    /// On the record: announces the next round. `epoch` is where the first round found it missing.
    Advance {
        series: SeriesId,
        epoch: Epoch,
        record: SeriesRecord,
    },
    /// On the record. With `read`, only if it has not changed since.
    Close {
        series: SeriesId,
        committed: u32,
        read: Option<Revision>,
    },
    /// On a closed record: deletes it, at once or at that time.
    Collect {
        series: SeriesId,
        at: Option<WallTime>,
    },

    /// Changes nothing, but in a new version, after which no older batch of its front-end applies.
    Settle,
}

/// What an intent is conditional on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Basis {
    pub revision: Revision,
    /// Fences stay behind when a key moves, so an intent counts only where its key was read.
    pub epoch: Epoch,
    /// A fence of this time may have left the header, or been erased with it, once the watermark
    /// has reached it.
    pub time: WallTime,
    /// The outcome of an intent that may still be on the key.
    pub replaces: Option<Decision>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SeriesReply {
    Seen(StoredKey),
    Done,
    Refused,
    /// The record is closed, by this step or an earlier one.
    Closed {
        committed: u32,
        by_this_step: bool,
    },
    /// There is no record, and now there never will be.
    Missing,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredKey {
    pub state: KeyState,
    pub group: GroupId,
    /// The length of the data, if that is left out.
    pub omitted_bytes: Option<u32>,
}

/// Refuses a series' writes to a key. It is kept among the header's receipts, so it passes to the
/// watermark when it leaves, and nodes of every release carry it from version to version.
#[derive(Clone, Copy)]
pub struct Fence {
    pub series: u64,
    pub time: WallTime,
}

/// What the steps need to know of a key besides its value.
#[derive(Clone, Copy)]
pub struct KeyHistory<'a> {
    pub epoch: Epoch,
    /// That of the value's data, even if it was not fetched.
    pub length: usize,
    pub receipts: &'a [Receipt],
    pub watermark: WallTime,
}

impl KeyHistory<'_> {
    fn has_fence(&self, series: u64) -> bool {
        self.receipts.iter().any(|receipt| receipt.batch.origin == Incarnation(series))
    }

    /// Whether a fence against a write that was based on a read in `epoch` at `time` may exist.
    fn may_have_fenced(&self, series: u64, epoch: Epoch, time: WallTime) -> bool {
        self.has_fence(series)
            || time <= self.watermark && !removed(Rule::IntentsHeedTheWatermark)
            || epoch != self.epoch && !removed(Rule::IntentsStayInTheirEpoch)
    }
}

pub struct StepEffect {
    pub effect: Effect,
    pub fence: Option<Fence>,
    pub reply: SeriesReply,
}

impl StepEffect {
    fn reply(reply: SeriesReply) -> Self {
        Self { effect: Effect::Keep, fence: None, reply }
    }

    fn done(effect: Effect) -> Self {
        Self { effect, fence: None, reply: SeriesReply::Done }
    }

    fn fenced(self, fence: Fence) -> Self {
        Self { fence: Some(fence), ..self }
    }
}

impl SeriesStep {
    pub fn writes(&self) -> bool {
        !matches!(self, Self::Look { .. })
    }

    pub fn needs_data(&self) -> bool {
        !matches!(self, Self::Look { data_limit: 0, .. } | Self::Replace { .. })
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Place { new: Some(new), .. } | Self::Replace { new, .. } => {
                new.value.as_ref().map_or(0, |value| value.data.len())
            }
            Self::Advance { record, .. } => {
                record.next_keys.iter().chain(&record.held_keys).map(|key| key.name().len()).sum()
            }
            _ => 0,
        }
    }

    pub fn apply(&self, found: CurrentValue, history: KeyHistory) -> StepEffect {
        let refused = StepEffect::reply(SeriesReply::Refused);
        match self.clone() {
            Self::Look { data_limit, .. } => look(found, history, data_limit as usize),
            Self::Place { series, round, read, new } => match state_of(found, read.replaces) {
                Some(old)
                    if old.revision == read.revision
                        && !history.may_have_fenced(series.number, read.epoch, read.time) =>
                {
                    StepEffect::done(Effect::Put(Intent { series, round, old, new }.to_value()))
                }
                _ => refused,
            },
            Self::Take { series, round, replaces } => {
                state_of(found, replaces).map_or(refused, |old| {
                    StepEffect::done(Effect::Put(
                        Intent { series, round, old, new: None }.to_value(),
                    ))
                })
            }
            Self::Replace { read, new } => match state_of(found, None) {
                Some(old) if old.revision == read => StepEffect::done(new.into()),
                _ => refused,
            },
            Self::Probe { series, round, time } => probe(found, round, Fence { series, time }),
            Self::Resolve(decision) => {
                let outcome = found.value.and_then(Intent::of).and_then(|it| it.outcome(decision));
                StepEffect::done(outcome.map_or(Effect::Keep, Effect::from))
            }
            Self::Advance { series, epoch, record } => {
                let follows = match found.value.and_then(SeriesRecord::of) {
                    Some(known) => !known.is_closed && !history.has_fence(series.number),
                    None if removed(Rule::NeverRecreateARecord) => true,
                    None => {
                        record.committed == 0
                            && !history.may_have_fenced(series.number, epoch, series.began)
                    }
                };
                if follows { StepEffect::done(Effect::Put(record.to_value())) } else { refused }
            }
            Self::Close { series, committed, read } => close(found, series, committed, read),
            Self::Collect { series, at } => {
                let effect = match (found.value, at) {
                    (None, _) => Effect::Keep,
                    (Some(_), None) => Effect::Delete,
                    (Some(record), at) => Effect::Put(Value { expires_at: at, ..record.clone() }),
                };
                StepEffect::done(effect).fenced(Fence { series: series.number, time: series.began })
            }
            Self::Settle => StepEffect::done(Effect::Restore(found.value.cloned(), found.revision)),
        }
    }
}

impl From<KeyState> for Effect {
    fn from(KeyState { value, revision }: KeyState) -> Self {
        Self::Restore(value, revision)
    }
}

/// `None` if an intent is on the key that the decision does not cover.
fn state_of(found: CurrentValue, decision: Option<Decision>) -> Option<KeyState> {
    match found.value {
        Some(value) if value.is_intent() => Intent::of(value)?.outcome(decision?),
        value => Some(KeyState { value: value.cloned(), revision: found.revision }),
    }
}

fn look(found: CurrentValue, history: KeyHistory, data_limit: usize) -> StepEffect {
    // The shortest data rides in the header, and is at hand whatever the limit.
    let is_whole = |value: &Value| value.data.len() == history.length;
    let is_omitted = found
        .value
        .is_some_and(|it| !is_whole(it) || history.length > data_limit.max(INLINE_BODY_BYTES));
    let value = found.value.map(|value| match is_omitted {
        true => Value { data: Bytes::new(), ..*value },
        false => value.clone(),
    });
    StepEffect::reply(SeriesReply::Seen(StoredKey {
        state: KeyState { value, revision: found.revision },
        group: found.group,
        omitted_bytes: is_omitted.then_some(history.length as u32),
    }))
}

impl Intent {
    /// Whether it shows that the series placed its intent of that round on the key.
    pub fn proves(&self, series: u64, round: u32) -> bool {
        // A later round is sent only once this one has committed.
        self.series.number == series
            && (self.round == round || self.round > round && !removed(Rule::LaterRoundsCount))
    }
}

fn probe(found: CurrentValue, round: u32, fence: Fence) -> StepEffect {
    let refused = StepEffect::reply(SeriesReply::Refused);
    match found.value.and_then(Intent::of) {
        Some(intent) if intent.proves(fence.series, round) => StepEffect::done(Effect::Keep),
        // The other's intent may yet be rolled back, to the revision that the late one expects.
        Some(other)
            if other.series.number != fence.series && removed(Rule::FenceUnderOtherIntents) =>
        {
            refused
        }
        _ if removed(Rule::FenceMissingIntents) => refused,
        _ => refused.fenced(fence),
    }
}

fn close(
    found: CurrentValue,
    series: SeriesId,
    committed: u32,
    read: Option<Revision>,
) -> StepEffect {
    let fence = Fence { series: series.number, time: series.began.max(found.now) };
    match found.value.and_then(SeriesRecord::of) {
        None => StepEffect::reply(SeriesReply::Missing).fenced(fence),
        Some(record) if record.is_closed && !removed(Rule::FirstClosingStands) => {
            StepEffect::reply(SeriesReply::Closed {
                committed: record.committed,
                by_this_step: false,
            })
        }
        // The fence stops a busy series, which could otherwise outrun its recovery for ever.
        Some(record) if !record.is_closed && read.is_some_and(|it| it != found.revision) => {
            StepEffect::reply(SeriesReply::Refused).fenced(fence)
        }
        Some(record) => StepEffect {
            effect: Effect::Put(SeriesRecord { committed, is_closed: true, ..record }.to_value()),
            fence: None,
            reply: SeriesReply::Closed { committed, by_this_step: true },
        },
    }
}
