//! Publishing and subscribing, through the sites.

use std::mem::discriminant;
use std::sync::Arc;

use bytes::Bytes;
use pando::glob;
use pando::node::front_end::queries::MessageHandler;
use pando::transport::wire::{RelayRequest, Topic};

use crate::commands::args::{Error, MANY, Result, help, subcommand};
use crate::commands::keyless::topic;
use crate::resp::reply::Reply;
use crate::server::action::{Action, TaskKind};
use crate::server::clients::Push;
use crate::server::session::Session;

/// Whether the topic can match a channel of keyspace events.
fn may_carry_events(topic: &Topic) -> bool {
    const PREFIX: &[u8] = b"__key";
    let difference = topic.name().iter().zip(PREFIX).find(|(byte, wanted)| byte != wanted);
    match (topic, difference) {
        (Topic::Pattern(_), Some((byte, _))) => b"*?[\\".contains(byte),
        (Topic::Channel(name) | Topic::Pattern(name), _) => name.starts_with(PREFIX),
        _ => false,
    }
}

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
        let client = self.client.clone();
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
            client.push(Push::Message(topic.clone(), reply));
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
        let mut counts = self.client.info().subscriptions;
        let place = match kind {
            Topic::Channel(_) => 0,
            Topic::Pattern(_) => 1,
            _ => 2,
        };
        let confirm = |name: Option<Bytes>, [channels, patterns, shard_channels]: [usize; 3]| {
            let count = if place == 2 { shard_channels } else { channels + patterns };
            Reply::Push(vec![Reply::text(command), name.into(), count.into()])
        };
        let mut replies = Vec::from_iter(topics.is_empty().then(|| confirm(None, counts)));
        for topic in &topics {
            counts[place] += usize::from(joins && self.topics.insert(topic.clone()));
            counts[place] -= usize::from(!joins && self.topics.remove(topic));
            replies.push(confirm(Some(topic.name().clone()), counts));
        }
        self.client.info().subscriptions = counts;
        if self.topics.is_empty() || joins && topics.iter().any(may_carry_events) {
            self.listen_for_expiries(joins);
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
            ("help", 0..=0),
        ];
        let name = subcommand(args, &known)?;
        if name == "help" {
            let forms = [
                "CHANNELS [pattern]",
                "NUMPAT",
                "NUMSUB [channel ...]",
                "SHARDCHANNELS [pattern]",
                "SHARDNUMSUB [channel ...]",
            ];
            return Ok(Action::Reply(help("PUBSUB", &forms)));
        }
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
