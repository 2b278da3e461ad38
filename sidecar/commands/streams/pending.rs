//! Listing the messages that a group has not acknowledged, and giving them to another consumer.

use std::ops::Range;

use bytes::Bytes;
use pando::collections::context::{PageResult, gather};
use pando::collections::entry::End;
use pando::collections::stream::{Stream, StreamId};
use pando::collections::stream_groups::{Consumer, ConsumerGroup, Delivery};

use super::common::{bound, id};
use crate::commands::args::{Error, Result, at_least, excerpt, integer, keyword};
use crate::commands::collection::check_reply;
use crate::commands::db::Db;
use crate::resp::reply::Reply;

/// `XAUTOCLAIM` looks at this many deliveries for each that it is asked for.
const LOOKS_PER_CLAIM: usize = 10;
const MAX_CLAIM_COUNT: usize = i64::MAX as usize / 16;

fn is_idle(delivery: &Delivery, least_ms: i64, now_ms: i64) -> bool {
    least_ms <= 0 || now_ms - delivery.delivered_ms >= least_ms
}

fn summary(stream: &Stream, group: &ConsumerGroup) -> Result {
    let all = stream.all_delivery_ranks(group, None)?;
    if all.is_empty() {
        return Ok(Reply::Array(vec![0.into(), Reply::Nil, Reply::Nil, Reply::NilArray]));
    }
    let ends =
        gather([End::Front, End::Back].map(|end| stream.deliveries(end.take(all.clone(), 1))))?;
    let consumers = stream.consumers(group)?;
    let ranks = gather(consumers.iter().map(|it| stream.all_delivery_ranks(group, Some(it))))?;
    let counts = consumers.into_iter().zip(ranks).filter(|(_, ranks)| !ranks.is_empty());
    let counts = counts.map(|(it, ranks)| {
        Reply::Array(vec![Reply::Bulk(it.name), Reply::text(ranks.len().to_string())])
    });
    Ok(Reply::Array(vec![
        all.len().into(),
        ends[0][0].id.into(),
        ends[1][0].id.into(),
        counts.collect(),
    ]))
}

pub fn list(db: &mut Db, args: &[Bytes]) -> Result {
    let (least_idle_ms, rest) = match &args[3..] {
        [] => {
            return db
                .existing_stream_group(&args[1], &args[2], "")
                .and_then(|(stream, group)| summary(&stream, &group));
        }
        rest if !(3..=6).contains(&rest.len()) => return Err(Error::SYNTAX),
        [word, time, rest @ ..] if keyword(word) == "idle" => (integer(time)?, rest),
        rest => (0, rest),
    };
    let [first, last, count, consumer @ ..] = rest else { return Err(Error::SYNTAX) };
    let count = integer(count)?.max(0) as usize;
    let first = bound(first, End::Front)?;
    let last = bound(last, End::Back)?;
    let (stream, group) = db.existing_stream_group(&args[1], &args[2], "")?;
    let consumer = match consumer.first().map(|name| stream.consumer(&group, name)).transpose()? {
        Some(None) => return Ok(Reply::Array(Vec::new())),
        known => known.flatten(),
    };
    let now_ms = db.now_ms();
    let mut unseen = stream.delivery_ranks(&group, consumer.as_ref(), first, last)?;
    let mut found = Vec::new();
    let mut step = count;
    while found.len() < count && !unseen.is_empty() {
        let ranks = End::Front.take(unseen.clone(), step);
        check_reply(stream.extent_of_deliveries(ranks.clone())?)?;
        unseen.start = ranks.end;
        found.extend(
            stream.deliveries(ranks)?.into_iter().filter(|it| is_idle(it, least_idle_ms, now_ms)),
        );
        step = step.saturating_mul(4).min(count.max(100_000));
    }
    let describe = |it: Delivery| {
        let idle_ms = Reply::Integer((now_ms - it.delivered_ms).max(0));
        let recipient = Reply::Bulk(stream.recipient(&group, &it)?);
        Ok(Reply::Array(vec![it.id.into(), recipient, idle_ms, Reply::Integer(it.count as i64)]))
    };
    Ok(Reply::Array(gather(found.into_iter().take(count).map(describe))?))
}

/// One command's claims, for one consumer.
struct Claimant {
    stream: Stream,
    group: ConsumerGroup,
    consumer: Consumer,
    options: ClaimOptions,
    replies: Vec<Reply>,
}

#[derive(Default)]
struct ClaimOptions {
    least_idle_ms: i64,
    delivered_ms: Option<i64>,
    delivery_count: Option<u64>,
    /// It also claims a message that is not pending.
    is_forced: bool,
    is_just_id: bool,
}

impl Claimant {
    fn new(
        db: &Db,
        (mut stream, group): (Stream, ConsumerGroup),
        name: &Bytes,
        options: ClaimOptions,
    ) -> Result<Self> {
        let consumer = stream.see_consumer(&group, name, db.now_ms())?;
        Ok(Self { stream, group, consumer, options, replies: Vec::new() })
    }

    /// Returns those that have been deleted, and so cease to be pending.
    fn claim_all(&mut self, ids: &[StreamId]) -> PageResult<Vec<StreamId>> {
        let Self { stream, group, .. } = self;
        let look = |id: &StreamId| stream.delivery(group, *id).and(stream.positions(*id, *id));
        let mut deleted = Vec::new();
        for (id, positions) in ids.iter().zip(gather(ids.iter().map(look))?) {
            if positions.is_empty() {
                deleted.push(*id);
            } else {
                self.claim(*id, positions)?;
            }
        }
        self.stream.acknowledge(&self.group, &deleted).map(|_| deleted)
    }

    fn claim(&mut self, id: StreamId, positions: Range<usize>) -> PageResult<()> {
        let Self { stream, group, consumer, options, replies } = self;
        let now_ms = consumer.seen_ms;
        let count = match stream.delivery(group, id)? {
            Some(old) if is_idle(&old, options.least_idle_ms, now_ms) => old.count,
            None if options.is_forced => 1,
            _ => return Ok(()),
        };
        let count =
            options.delivery_count.unwrap_or(count.saturating_add((!options.is_just_id).into()));
        let delivered_ms =
            options.delivered_ms.filter(|it| (0..now_ms).contains(it)).unwrap_or(now_ms);
        consumer.active_ms = Some(now_ms);
        if options.is_just_id {
            replies.push(id.into());
        } else {
            replies.extend(stream.range(positions)?.into_iter().map(Reply::from));
        }
        stream.deliver(group, &Delivery::to(consumer, id, delivered_ms, count))
    }

    fn finish(self, db: &mut Db, key: &[u8]) -> Result {
        db.save_stream_and_consumer(key, self.stream, &self.group, &self.consumer)
            .map(|()| Reply::Array(self.replies))
    }
}

fn number_for(what: &str, command: &str, text: &[u8]) -> Result<i64> {
    integer(text).map_err(|_| Error::new(format!("ERR Invalid {what} argument for {command}")))
}

pub fn claim(db: &mut Db, args: &[Bytes]) -> Result {
    let (mut stream, mut group) = db.existing_stream_group(&args[1], &args[2], "")?;
    let least_idle_ms = number_for("min-idle-time", "XCLAIM", &args[4])?;
    let mut options = ClaimOptions { least_idle_ms, ..ClaimOptions::default() };
    let ids = Vec::from_iter(args[5..].iter().map_while(|text| id(text).ok()));
    let mut last_id = StreamId::MIN;
    let mut words = args[5 + ids.len()..].iter();
    while let Some(word) = words.next() {
        let has_value = words.len() > 0;
        let mut value = || words.next().expect("it has been counted");
        match keyword(word).as_str() {
            "force" => options.is_forced = true,
            "justid" => options.is_just_id = true,
            "idle" if has_value => {
                options.delivered_ms =
                    Some(db.now_ms().saturating_sub(number_for("IDLE option", "XCLAIM", value())?))
            }
            "time" if has_value => {
                options.delivered_ms = Some(number_for("TIME option", "XCLAIM", value())?)
            }
            "retrycount" if has_value => {
                options.delivery_count =
                    number_for("RETRYCOUNT option", "XCLAIM", value())?.try_into().ok()
            }
            "lastid" if has_value => last_id = id(value())?,
            _ => {
                return Err(Error::new(format!(
                    "ERR Unrecognized XCLAIM option '{}'",
                    excerpt(word, 128)
                )));
            }
        }
    }
    if last_id > group.last_delivered_id {
        group.last_delivered_id = last_id;
        stream.save_group(&group)?;
    }
    let mut claimant = Claimant::new(db, (stream, group), &args[3], options)?;
    claimant.claim_all(&ids)?;
    claimant.finish(db, &args[1])
}

pub fn claim_idle(db: &mut Db, args: &[Bytes]) -> Result {
    let least_idle_ms = number_for("min-idle-time", "XAUTOCLAIM", &args[4])?;
    let mut options = ClaimOptions { least_idle_ms, ..ClaimOptions::default() };
    let first = bound(&args[5], End::Front)?;
    let mut count = 100;
    let mut rest = &args[6..];
    while let Some(word) = rest.split_off_first() {
        match (keyword(word).as_str(), rest.first()) {
            ("justid", _) => options.is_just_id = true,
            ("count", Some(text)) => {
                let out_of_range = Error::fixed("ERR COUNT must be > 0");
                count = Some(at_least(1, text, out_of_range.clone())?)
                    .filter(|it| *it <= MAX_CLAIM_COUNT)
                    .ok_or(out_of_range)?;
                rest = &rest[1..];
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let (stream, group) = db.existing_stream_group(&args[1], &args[2], "")?;
    let looks = count * LOOKS_PER_CLAIM;
    let ranks = stream.delivery_ranks(&group, None, first, StreamId::MAX)?;
    let deliveries = stream.deliveries(End::Front.take(ranks, looks + 1))?;
    let mut claimant = Claimant::new(db, (stream, group), &args[3], options)?;
    let mut deleted = Vec::new();
    let mut looked = 0;
    while looked < looks.min(deliveries.len()) && claimant.replies.len() + deleted.len() < count {
        let wanted = count - claimant.replies.len() - deleted.len();
        let some = &deliveries[End::Front.take(looked..looks.min(deliveries.len()), wanted)];
        looked += some.len();
        deleted.extend(claimant.claim_all(&Vec::from_iter(some.iter().map(|it| it.id)))?);
    }
    let cursor = deliveries.get(looked).map(|next| next.id).unwrap_or_default();
    Ok(Reply::Array(vec![
        cursor.into(),
        claimant.finish(db, &args[1])?,
        deleted.into_iter().collect(),
    ]))
}
