//! Publishing and subscribing, through the sites.

use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use pando::glob;
use pando::node::front_end::queries::MessageHandler;
use pando::transport::wire::{RelayRequest, Topic};

use crate::commands::args::{Error, MANY, Result, subcommand};
use crate::commands::keyless::topic;
use crate::resp::reply::Reply;
use crate::server::action::{Action, TaskKind};
use crate::server::session::{Session, SubscriberEvent};

impl<'a> Session<'a> {
    pub fn publish(&self, command: &str, args: &[Bytes]) -> Result<Action<'a>> {
        let request = RelayRequest::Publish(topic(command, &args[1])?, Some(args[2].clone()));
        let queries = &self.server.node.queries;
        Ok(self.task(TaskKind::Message, async move {
            Ok(Reply::Integer(
                queries.relay(request).await?.iter().map(|(_, count)| *count as i64).sum(),
            ))
        }))
    }

    fn listener(&self) -> MessageHandler {
        let subscriber_events = self.subscriber_events.clone();
        let credit = self.credit.clone();
        let has_overflowed = AtomicBool::new(false);
        Arc::new(move |topic, channel, message| {
            let heading: &[&[u8]] = match topic {
                Topic::Pattern(pattern) => &[b"pmessage", pattern],
                Topic::ShardChannel(_) => &[b"smessage"],
                _ => &[b"message"],
            };
            let parts = heading
                .iter()
                .map(Reply::text)
                .chain([channel, message].map(|it| Reply::Bulk(it.clone())));
            let reply = Reply::Push(parts.collect());
            if credit.held() < credit.share() {
                let held = credit.hold(reply.size() + size_of::<SubscriberEvent>());
                subscriber_events.send(SubscriberEvent::Message(topic.clone(), reply, held)).ok();
            } else if !has_overflowed.swap(true, Ordering::Relaxed) {
                subscriber_events.send(SubscriberEvent::Overflow).ok();
            }
        })
    }

    pub fn change_topics(&mut self, command: &'static str, names: &[Bytes]) -> Result<Action<'a>> {
        let kind = topic(command, b"")?;
        let joins = !command.ends_with("unsubscribe");
        let mut topics: Vec<Topic> =
            names.iter().map(|name| topic(command, name)).collect::<Result<_>>()?;
        if names.is_empty() {
            topics.extend(
                self.topics.iter().filter(|it| discriminant(*it) == discriminant(&kind)).cloned(),
            );
        }
        let queries = &self.server.node.queries;
        if joins && !queries.has_room_for(topics.len() + self.topics.len()) {
            return Err(Error::fixed(
                "ERR this sidecar's clients wait on too many keys and channels",
            ));
        }
        // Shard channels are counted apart from the rest.
        let is_shard = |topic: &Topic| matches!(topic, Topic::ShardChannel(_));
        let mut count = self.topics.iter().filter(|it| is_shard(it) == is_shard(&kind)).count();
        let confirm = |name: Option<Bytes>, count: usize| {
            Reply::Push(vec![Reply::text(command), name.into(), count.into()])
        };
        let mut replies = Vec::from_iter(topics.is_empty().then(|| confirm(None, count)));
        for topic in &topics {
            count += usize::from(joins && self.topics.insert(topic.clone()));
            count -= usize::from(!joins && self.topics.remove(topic));
            replies.push(confirm(Some(topic.name().clone()), count));
        }
        // Told at once, so that the sites hear of this connection's changes in their order.
        let known = queries.listen(self.id(), topics, joins.then(|| self.listener()));
        Ok(self.task(TaskKind::Subscription, async move {
            known.await;
            Ok(Reply::Several(replies))
        }))
    }

    pub fn inspect_topics(&self, args: &[Bytes]) -> Result<Action<'a>> {
        let known = [
            ("channels", 0..=1),
            ("shardchannels", 0..=1),
            ("numsub", 0..=MANY),
            ("shardnumsub", 0..=MANY),
            ("numpat", 0..=0),
        ];
        let name = subcommand(args, &known)?;
        let rest = args[2..].to_vec();
        let queries = &self.server.node.queries;
        let kind = match name.as_str() {
            "numpat" => Topic::Pattern,
            "channels" | "numsub" => Topic::Channel,
            _ => Topic::ShardChannel,
        };
        Ok(self.task(TaskKind::Message, async move {
            let topics: std::collections::BTreeMap<Bytes, u64> = queries
                .relay(RelayRequest::Topics(kind(Bytes::new())))
                .await?
                .into_iter()
                .collect();
            let count = |channel: &Bytes| {
                Reply::Integer(topics.get(channel).map_or(0, |count| *count as i64))
            };
            Ok(match name.trim_start_matches("shard") {
                "numpat" => topics.len().into(),
                "numsub" => {
                    rest.iter().flat_map(|channel| [Reply::text(channel), count(channel)]).collect()
                }
                _ => topics
                    .keys()
                    .filter(|it| rest.first().is_none_or(|pattern| glob::matches(pattern, it)))
                    .map(Reply::text)
                    .collect(),
            })
        }))
    }
}
