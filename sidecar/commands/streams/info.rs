//! `XINFO`

use bytes::Bytes;
use pando::collections::entry::End;
use pando::collections::stream::Stream;
use pando::collections::stream_groups::{Consumer, ConsumerGroup, Delivery};

use super::common::{messages_for_reply, no_group, subcommand_syntax};
use super::progress::StreamProgress;
use crate::commands::args::{Error, MANY, Result, Subcommands, help, integer, keyword};
use crate::commands::collection::check_reply;
use crate::commands::db::Db;
use crate::resp::reply::Reply;

pub const SUBCOMMANDS: &Subcommands =
    &[("stream", 1..=MANY), ("groups", 1..=1), ("consumers", 2..=2), ("help", 0..=0)];
const HELP: &[&str] = &["STREAM key [FULL [COUNT count]]", "GROUPS key", "CONSUMERS key group"];
const DEFAULT_COUNT: usize = 10;

fn number_or_nil(number: Option<i64>) -> Reply {
    number.map_or(Reply::Nil, Reply::Integer)
}

fn each<T>(items: Vec<T>, describe: impl Fn(T) -> Result) -> Result {
    // All of them run first, so that the pages which they lack are fetched together.
    Vec::from_iter(items.into_iter().map(describe)).into_iter().collect()
}

fn position(group: &ConsumerGroup, progress: &StreamProgress) -> [(&'static str, Reply); 3] {
    [
        ("last-delivered-id", group.last_delivered_id.into()),
        ("entries-read", number_or_nil(group.messages_read.map(|it| it as i64))),
        ("lag", number_or_nil(progress.lag(group))),
    ]
}

fn groups(stream: &Stream) -> Result {
    let progress = StreamProgress::of(stream)?;
    each(stream.all_groups()?, |group| {
        let counts = [
            ("name", Reply::Bulk(group.name.clone())),
            ("consumers", stream.consumer_count(&group)?.into()),
            ("pending", stream.all_delivery_ranks(&group, None)?.len().into()),
        ];
        Ok(Reply::map(counts.into_iter().chain(position(&group, &progress))))
    })
}

fn consumers(stream: &Stream, group: &ConsumerGroup, now_ms: i64) -> Result {
    each(stream.consumers(group)?, |consumer| {
        Ok(Reply::map([
            ("name", Reply::Bulk(consumer.name.clone())),
            ("pending", stream.all_delivery_ranks(group, Some(&consumer))?.len().into()),
            ("idle", Reply::Integer((now_ms - consumer.seen_ms).max(0))),
            ("inactive", Reply::Integer(consumer.active_ms.map_or(-1, |at| (now_ms - at).max(0)))),
        ]))
    })
}

/// The number of a group's or a consumer's deliveries, and the first `count` of them.
fn deliveries(
    stream: &Stream,
    group: &ConsumerGroup,
    consumer: Option<&Consumer>,
    count: usize,
) -> Result<[(&'static str, Reply); 2]> {
    let all = stream.all_delivery_ranks(group, consumer)?;
    let shown = End::Front.take(all.clone(), count);
    check_reply(stream.extent_of_deliveries(shown.clone())?)?;
    let describe = |it: Delivery| {
        let recipient = consumer.is_none().then(|| stream.recipient(group, &it)).transpose()?;
        let figures = [it.delivered_ms, it.count as i64].map(Reply::Integer);
        Ok([it.id.into()].into_iter().chain(recipient.map(Reply::Bulk)).chain(figures).collect())
    };
    Ok([("pel-count", all.len().into()), ("pending", each(stream.deliveries(shown)?, describe)?)])
}

fn group_in_full(
    stream: &Stream,
    group: &ConsumerGroup,
    progress: &StreamProgress,
    count: usize,
) -> Result {
    let consumers = each(stream.consumers(group)?, |consumer| {
        let times = [
            ("name", Reply::Bulk(consumer.name.clone())),
            ("seen-time", Reply::Integer(consumer.seen_ms)),
            ("active-time", Reply::Integer(consumer.active_ms.unwrap_or(-1))),
        ];
        Ok(Reply::map(times.into_iter().chain(deliveries(stream, group, Some(&consumer), count)?)))
    })?;
    let mut fields = vec![("name", Reply::Bulk(group.name.clone()))];
    fields.extend(position(group, progress));
    fields.extend(deliveries(stream, group, None, count)?);
    fields.push(("consumers", consumers));
    Ok(Reply::map(fields))
}

fn describe(stream: &Stream, args: &[Bytes]) -> Result {
    let is = |word, expected| keyword(word) == expected;
    let full_count = match &args[3..] {
        [] => None,
        [full] if is(full, "full") => Some(DEFAULT_COUNT),
        [full, word, count] if is(full, "full") && is(word, "count") => {
            Some(match integer(count)? {
                ..0 => DEFAULT_COUNT,
                0 => usize::MAX,
                count => count as usize,
            })
        }
        _ => return Err(subcommand_syntax(args)),
    };
    let progress = StreamProgress::of(stream)?;
    let mut fields = vec![
        ("length", stream.len().into()),
        // Clients expect these, and Pando has no radix tree.
        ("radix-tree-keys", 0.into()),
        ("radix-tree-nodes", 0.into()),
        ("last-generated-id", stream.header.last_id.into()),
        ("max-deleted-entry-id", stream.header.max_deleted_id.into()),
        ("entries-added", Reply::Integer(stream.header.messages_added as i64)),
        ("recorded-first-entry-id", progress.first_id.into()),
    ];
    let messages = |count, end: End| messages_for_reply(stream, end.take(0..stream.len(), count));
    if let Some(count) = full_count {
        fields.push(("entries", messages(count, End::Front)?.into_iter().collect()));
        fields.push((
            "groups",
            each(stream.all_groups()?, |it| group_in_full(stream, &it, &progress, count))?,
        ));
    } else {
        fields.push(("groups", stream.all_groups()?.len().into()));
        for (name, end) in [("first-entry", End::Front), ("last-entry", End::Back)] {
            fields.push((name, messages(1, end)?.pop().map_or(Reply::Nil, Reply::from)));
        }
    }
    Ok(Reply::map(fields))
}

pub fn run(db: &mut Db, args: &[Bytes]) -> Result {
    let name = keyword(&args[1]);
    let Some(key) = args.get(2) else { return Ok(help("XINFO", HELP)) };
    let stream = db.stream(key)?.ok_or(Error::NO_SUCH_KEY)?;
    match name.as_str() {
        "stream" => describe(&stream, args),
        "groups" => groups(&stream),
        _ => consumers(
            &stream,
            &stream.group(&args[3])?.ok_or_else(|| no_group(key, &args[3]))?,
            db.now_ms(),
        ),
    }
}
