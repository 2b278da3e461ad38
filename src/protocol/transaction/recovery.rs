//! Finding out what became of a series, and removing its traces.
//!
//! Anyone may recover a series at any time: safety never rests on its coordinator being dead.
//!
//! Invariant: a round is counted only if all its intents are there, and an intent that is found
//! missing is fenced, so that it never arrives later.

use std::collections::BTreeSet;

use futures_util::future::{join_all, try_join_all};

use super::intent::{Decision, Intent, SeriesId, SeriesRecord};
use super::port::{CoordinatorPort, series_step};
use super::steps::{SeriesReply, SeriesStep, StoredKey};
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::decode;
use crate::protocol::command::step::Step;
use crate::protocol::command::value::Value;
use crate::protocol::front_end::client::Answered;
use crate::protocol::ids::Key;
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::paxos::read_span::ReadSpan;
use crate::protocol::sabotage::{Rule, removed};

/// A reader checks a round with more keys than this by way of a leader.
const MAX_OBSERVED_KEYS: usize = 128;
const CLEAN_UP_TRIES: usize = 3;

/// How much of a key's data a read is to bring.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Data {
    None,
    IfSmall,
    All,
}

/// Reads a key as it is stored. An intent always comes whole.
pub(super) async fn look(
    port: &impl CoordinatorPort,
    key: &Key,
    mut data: Data,
    prepares_write: bool,
) -> Result<(StoredKey, ReadSpan), Failure> {
    loop {
        let data_limit = match data {
            Data::None => 0,
            Data::IfSmall => SMALL_BODY_BYTES as u32,
            Data::All => u32::MAX,
        };
        let step = Step::Series(SeriesStep::Look { data_limit, prepares_write });
        let began = port.now().monotonic;
        let Answered { result, evidence } = port.submit(key.clone(), step.into()).await;
        let span = evidence.read_span.unwrap_or(ReadSpan::between(began, port.now().monotonic));
        let SeriesReply::Seen(stored) = decode(&result?)? else { return Err(Failure::TooSlow) };
        let is_intent = stored.state.value.as_ref().is_some_and(Value::is_intent);
        if !is_intent || stored.omitted_bytes.is_none() {
            return Ok((stored, span));
        }
        data = Data::All;
    }
}

async fn intent_on(
    port: &impl CoordinatorPort,
    key: &Key,
    prepares_write: bool,
) -> Result<Option<Intent>, Failure> {
    let (stored, _) = look(port, key, Data::None, prepares_write).await?;
    Ok(stored.state.value.as_ref().and_then(Intent::of))
}

/// A series that will commit no further round.
#[derive(Clone)]
pub(super) struct Closed {
    pub decision: Decision,
    /// False if it has no record. Then it never committed, or has been cleaned up, so any intent
    /// that is still around is rolled back; but its coordinator cannot tell which.
    pub has_record: bool,
    /// Where it may have left intents.
    pub keys: BTreeSet<Key>,
}

/// Whether the round's intent is on the key. If not, it never will be.
async fn probe(
    port: &impl CoordinatorPort,
    key: &Key,
    series: u64,
    record: &SeriesRecord,
    prepares_write: bool,
) -> Result<bool, Failure> {
    let round = record.committed + 1;
    let time = record.next_time;
    let intent = intent_on(port, key, prepares_write).await?;
    if intent.is_some_and(|intent| intent.proves(series, round)) {
        return Ok(true);
    }
    Ok(series_step(port, key, SeriesStep::Probe { series, round, time }).await?
        == SeriesReply::Done)
}

/// Closes the record, counting the round that it lists only if every intent of that is there.
///
/// A plain read waits for a write that is under way, which is in vain if its proposer has died. So
/// a leader reads by Phase 1, except that it leaves a sidecar's intents the chance to be chosen.
pub(super) async fn recover(
    port: &impl CoordinatorPort,
    series: SeriesId,
    as_leader: bool,
) -> Result<Closed, Failure> {
    let record_key = series.record_key();
    loop {
        let (stored, _) = look(port, &record_key, Data::All, as_leader).await?;
        let record = stored.state.value.as_ref().and_then(SeriesRecord::of);
        let listed = record.iter().flat_map(|it| it.next_keys.iter().chain(&it.held_keys));
        let closed = |committed, has_record| Closed {
            decision: Decision { series: series.number, committed, is_closed: true },
            has_record,
            keys: listed.clone().cloned().collect(),
        };
        let committed = match &record {
            None => 0,
            Some(record) if record.is_closed => return Ok(closed(record.committed, true)),
            Some(record) => {
                let prepares = as_leader && series.leader.is_some();
                let probes = record
                    .next_keys
                    .iter()
                    .map(|it| probe(port, it, series.number, record, prepares));
                record.committed + u32::from(!try_join_all(probes).await?.contains(&false))
            }
        };
        let close = SeriesStep::Close { series, committed, read: Some(stored.state.revision) };
        match series_step(port, &record_key, close).await? {
            SeriesReply::Closed { committed, by_this_step: true } => {
                return Ok(closed(committed, true));
            }
            SeriesReply::Missing => return Ok(closed(0, false)),
            // Another's closing, or a later round, comes with keys that this read has not seen.
            _ => {}
        }
    }
}

/// Whether the intent's round is sure to have committed, by reads alone.
pub(super) async fn has_committed(
    port: &impl CoordinatorPort,
    intent: &Intent,
) -> Result<bool, Failure> {
    let (stored, _) = look(port, &intent.series.record_key(), Data::IfSmall, false).await?;
    let Some(record) = stored.state.value.as_ref().and_then(SeriesRecord::of) else {
        return Ok(false);
    };
    if intent.round <= record.committed {
        return Ok(true);
    }
    if record.is_closed
        || intent.round != record.committed + 1
        || record.next_keys.len() > MAX_OBSERVED_KEYS
    {
        return Ok(false);
    }
    let found =
        try_join_all(record.next_keys.iter().map(|key| intent_on(port, key, false))).await?;
    let is_there = |it: &Intent| it.proves(intent.series.number, intent.round);
    Ok(found.iter().all(|found| found.as_ref().is_some_and(is_there)))
}

/// Who cleans up after a series.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cleaner {
    /// Its coordinator, which closed it too, and so knows the intents to be there.
    Owner,
    /// Its coordinator, after another has closed it and likely taken the keys.
    Overtaken,
    /// Anyone else. The coordinator may still want to learn the outcome from the record.
    Other,
}

/// Resolves the intents, and then collects the record. What fails is left to whoever meets it.
pub(super) async fn clean_up(
    port: &impl CoordinatorPort,
    series: SeriesId,
    Closed { decision, mut keys, .. }: Closed,
    cleaner: Cleaner,
) {
    let keep_until =
        port.now().wall.plus(port.tuning().retention + port.tuning().transaction_deadline());
    let collect =
        SeriesStep::Collect { series, at: (cleaner == Cleaner::Other).then_some(keep_until) };
    if removed(Rule::CollectOnlyAfterResolving) {
        series_step(port, &series.record_key(), SeriesStep::Collect { series, at: None })
            .await
            .ok();
    }
    let resolve = async |key: &Key| {
        // A write, even one that changes nothing, would cost the key's new holder its promise.
        let is_there = cleaner == Cleaner::Owner
            || intent_on(port, key, false)
                .await?
                .is_some_and(|it| it.series.number == series.number);
        if is_there {
            series_step(port, key, SeriesStep::Resolve(decision)).await?;
        }
        Ok::<_, Failure>(())
    };
    for _ in 0..CLEAN_UP_TRIES {
        let mut results = join_all(keys.iter().map(&resolve)).await.into_iter();
        keys.retain(|_| results.next().is_some_and(|result| result.is_err()));
        if keys.is_empty() && series_step(port, &series.record_key(), collect.clone()).await.is_ok()
        {
            return;
        }
    }
}
