//! Makes a collection, in memory, of a value's parts.

use std::collections::HashSet;

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::{PageContext, PageResult};
use pando::collections::entry::Entry;
use pando::collections::sorted_set::ScoredMember;
use pando::collections::stream::Stream;
use pando::collections::stream_groups::{Consumer, ConsumerGroup, Delivery};

use super::error::{RdbError, RdbResult, require};
use super::part::{Part, StreamPart};

/// `parts` are all those of one value.
pub fn assemble(parts: Vec<Part>, context: PageContext) -> RdbResult<Collection> {
    let kind = parts.first().ok_or(RdbError::Damaged("a collection is empty"))?.kind();
    let mut entries = Vec::new();
    let mut expiries = Vec::new();
    let mut stream = StreamAssembly::new(context.clone());
    for part in parts {
        match part {
            Part::StringChunk(value) | Part::ListElement(value) => {
                entries.push(Entry::unkeyed(value))
            }
            Part::SetMember(key) => entries.push(Entry { key, value: Bytes::new() }),
            Part::Scored(scored) => entries.push(scored.to_entry()),
            Part::HashField { name, value, expires_at_ms } => {
                expiries.extend(expires_at_ms.map(|time| (name.clone(), time as i64)));
                entries.push(Entry { key: name, value });
            }
            Part::Stream(part) => stream.add(part)?,
        }
    }
    if matches!(kind, Kind::Set | Kind::SortedSet | Kind::Hash) {
        let mut names = HashSet::with_capacity(entries.len());
        require(
            entries.iter().all(|it| names.insert(&it.key)),
            "a member or field is there twice",
        )?;
    }
    if kind == Kind::SortedSet {
        let mut members = Vec::from_iter(entries.into_iter().map(ScoredMember::of));
        members.sort_unstable_by(ScoredMember::order);
        entries = members.iter().map(ScoredMember::to_entry).collect();
    }
    let mut collection = match kind {
        Kind::Stream => Collection::Stream(stream.stream),
        _ => Collection::of(kind, entries, context),
    };
    if let Collection::Hash(hash) = &mut collection {
        expiries.iter().for_each(|(name, time)| in_memory(hash.set_expiry(name, Some(*time))));
    }
    Ok(collection)
}

pub struct StreamAssembly {
    pub stream: Stream,
    /// The one to which the next parts belong.
    group: Option<ConsumerGroup>,
    consumers: Vec<Consumer>,
}

fn in_memory<T>(result: PageResult<T>) -> T {
    result.expect("a new value has no pages to lack")
}

impl StreamAssembly {
    pub fn new(context: PageContext) -> Self {
        Self { stream: Stream::new(context), group: None, consumers: Vec::new() }
    }

    pub fn add(&mut self, part: StreamPart) -> RdbResult {
        let stream = &mut self.stream;
        match part {
            StreamPart::Message(message) => in_memory(stream.append(message.id, &message.fields)),
            StreamPart::Counters { last_id, max_deleted_id, messages_added } => {
                stream.header.last_id = last_id;
                stream.header.max_deleted_id = max_deleted_id;
                stream.header.messages_added = messages_added;
            }
            StreamPart::Group { name, last_delivered_id, messages_read } => {
                require(in_memory(stream.group(&name)).is_none(), "a group is there twice")?;
                let group = self.group.insert(stream.new_group(name));
                self.consumers.clear();
                group.last_delivered_id = last_delivered_id;
                group.messages_read = messages_read;
                in_memory(stream.save_group(group));
            }
            StreamPart::Consumer { name, seen_ms, active_ms } => {
                let group = self.group.as_ref().expect("a consumer follows its group");
                require(
                    in_memory(stream.consumer(group, &name)).is_none(),
                    "a consumer is there twice",
                )?;
                let mut consumer = in_memory(stream.see_consumer(group, &name, seen_ms));
                consumer.active_ms = active_ms;
                in_memory(stream.save_consumer(group, &consumer));
                self.consumers.push(consumer);
            }
            StreamPart::Pending { id, consumer, delivered_ms, count } => {
                let group = self.group.as_ref().expect("a pending message follows its group");
                let consumer = &self.consumers[consumer];
                in_memory(stream.deliver(group, &Delivery::to(consumer, id, delivered_ms, count)));
            }
        }
        Ok(())
    }
}
