//! `XREAD` and `XREADGROUP` with `BLOCK`.
//!
//! Unlike a pop, such a read takes nothing from other readers and needs no putting back, so each
//! client waits by itself. It runs the command again when a site hints that a key has changed.
//!
//! Invariant: while its streams have nothing for it, a waiting client causes no write.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pando::collections::stream::StreamId;
use pando::protocol::connection::blocking::POLL_INTERVAL;
use pando::protocol::ids::Key;
use pando::protocol::transaction::job::Failed;
use pando::protocol::transaction::program::Program;
use pando::transport::wire::Topic;
use redis_protocol::resp2::decode::decode_bytes;
use redis_protocol::resp2::types::BytesFrame;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::data::distinct;
use crate::commands::args::Result;
use crate::commands::program::{ClientOptions, Invocation};
use crate::commands::spec::Spec;
use crate::commands::streams::common::id;
use crate::commands::streams::read::StreamRead;
use crate::resp::reply::Reply;
use crate::server::action::Action;
use crate::server::blocking::pop::{TOO_MANY_WAITS, is_nothing};
use crate::server::clients::{Client, Wait};
use crate::server::session::Session;
use crate::server::state::Server;

type WaitResult<T> = std::result::Result<T, Failed>;

/// It listens for hints for as long as it exists.
struct StreamWait<'a> {
    server: &'a Server,
    client: Arc<Client>,
    invocation: Invocation,
    /// As the command has them, with any repeats.
    keys: Vec<Key>,
    distinct_keys: Vec<Key>,
    group: Option<Bytes>,
    hinted: Arc<Notify>,
}

impl<'a> Session<'a> {
    pub fn wait_on_streams(
        &self,
        spec: &Spec,
        args: Vec<Bytes>,
        limit: Option<Duration>,
    ) -> Result<Action<'a>> {
        let keys = spec.keys_of(self.database, &args)?;
        let distinct_keys = distinct(keys.clone())?;
        if !self.server.node.queries.has_room_for(distinct_keys.len()) {
            return Err(TOO_MANY_WAITS);
        }
        let group = StreamRead::parse(&args)?.reader.map(|[group, _]| group.clone());
        let invocation = self.invocation(args);
        let stream_wait = StreamWait {
            server: self.server,
            client: self.client.clone(),
            invocation,
            keys,
            distinct_keys,
            group,
            hinted: Arc::default(),
        };
        Ok(self.blocking_task(move |wait| stream_wait.run(limit, wait)))
    }
}

/// `None` if the reply is an error.
fn items(reply: &Bytes) -> Option<Vec<BytesFrame>> {
    match decode_bytes(reply).ok()??.0 {
        BytesFrame::Array(items) => Some(items),
        _ => None,
    }
}

fn string_at(frame: &BytesFrame, index: usize) -> Option<&Bytes> {
    let BytesFrame::Array(items) = frame else { return None };
    let BytesFrame::BulkString(text) = items.get(index)? else { return None };
    Some(text)
}

/// From the reply to [`StreamWait::ask_newest`].
fn newest_id(reply: &Bytes) -> Option<StreamId> {
    items(reply)?.first().map_or(Some(StreamId::MIN), |message| id(string_at(message, 0)?).ok())
}

/// From the reply to `XINFO GROUPS`, in which each group has its fields' names and values in turn.
fn last_delivered_id(reply: &Bytes, name: &Bytes) -> Option<StreamId> {
    let groups = items(reply)?;
    id(string_at(groups.iter().find(|group| string_at(group, 1) == Some(name))?, 7)?).ok()
}

impl StreamWait<'_> {
    fn topics(&self) -> Vec<Topic> {
        self.distinct_keys.iter().cloned().map(Topic::Key).collect()
    }

    fn question(&self, before: &[&'static str], key: &Key, after: &[&'static str]) -> Program {
        let words =
            |words: &[&'static str]| Vec::from_iter(words.iter().map(|word| Bytes::from(*word)));
        let command = [words(before), vec![key.name().clone()], words(after)].concat();
        Invocation::single(ClientOptions::INTERNAL, key.database(), command).pack(vec![key.clone()])
    }

    fn ask_newest(&self, key: &Key) -> Program {
        self.question(&["xrevrange"], key, &["+", "-", "count", "1"])
    }

    async fn call(&self, programs: Vec<Program>) -> WaitResult<Vec<Bytes>> {
        let (replies, failed) = self.server.run_in_order(&programs).await;
        failed.map_or(Ok(replies), Err)
    }

    /// Replaces each `$` by the id that it stands for now, or else returns an error for the client.
    async fn fix_starts(&mut self) -> WaitResult<Option<Bytes>> {
        let args = &self.invocation.commands[0];
        let starts = (args.len() - self.keys.len()..).zip(&self.keys);
        let (indexes, questions): (Vec<usize>, _) = starts
            .filter(|(index, _)| args[*index] == "$")
            .map(|(index, key)| (index, self.ask_newest(key)))
            .unzip();
        for (index, reply) in indexes.into_iter().zip(self.call(questions).await?) {
            let Some(id) = newest_id(&reply) else { return Ok(Some(reply)) };
            self.invocation.commands[0][index] = id.to_string().into();
        }
        Ok(None)
    }

    /// Whether `XREADGROUP` would deliver something or fail. Finding out takes only reads.
    async fn has_news_for(&self, group: &Bytes) -> WaitResult<bool> {
        let questions = |key| [self.ask_newest(key), self.question(&["xinfo", "groups"], key, &[])];
        let replies = self.call(self.distinct_keys.iter().flat_map(questions).collect()).await?;
        Ok(replies.chunks(2).any(|pair| {
            let ids = newest_id(&pair[0]).zip(last_delivered_id(&pair[1], group));
            ids.is_none_or(|(newest, delivered)| newest > delivered)
        }))
    }

    async fn attempt(&self) -> WaitResult<Option<Bytes>> {
        let mut replies = self.call(vec![self.invocation.pack(self.distinct_keys.clone())]).await?;
        Ok(replies.pop().filter(|reply| !is_nothing(reply)))
    }

    async fn attempt_if_worthwhile(&self, stop: &CancellationToken) -> WaitResult<Option<Bytes>> {
        match &self.group {
            Some(group) if !self.has_news_for(group).await? || stop.is_cancelled() => Ok(None),
            _ => self.attempt().await,
        }
    }

    async fn run(mut self, limit: Option<Duration>, wait: Arc<Wait>) -> WaitResult<Bytes> {
        let mut time_out = std::pin::pin!(sleep(limit.unwrap_or(Duration::MAX)));
        // A hint that comes after the first read must not be missed, so listening goes first.
        let hinted = self.hinted.clone();
        let listener = move |_: &Topic, _: &Bytes, _: &Bytes| hinted.notify_one();
        drop(self.server.node.queries.listen(
            self.client.id,
            self.topics(),
            Some(Arc::new(listener)),
        ));
        if self.group.is_none()
            && let Some(error) = self.fix_starts().await?
        {
            return Ok(error);
        }
        let mut reply = self.attempt().await?;
        self.client.info().wait = reply.is_none().then(|| wait.clone());
        while reply.is_none() {
            tokio::select! {
                biased;
                () = wait.stop.cancelled() => break,
                () = self.server.stopping.cancelled() => break,
                () = &mut time_out => break,
                () = self.hinted.notified() => {}
                () = sleep(POLL_INTERVAL) => {}
            }
            reply = match self.attempt_if_worthwhile(&wait.stop).await {
                // A client that has found nothing before waits on through an outage.
                Err(failed) if !failed.failure.may_be_applied() => None,
                result => result?,
            };
        }
        Ok(reply.unwrap_or_else(|| Reply::NilArray.encode(self.invocation.client_options.protocol)))
    }
}

impl Drop for StreamWait<'_> {
    fn drop(&mut self) {
        drop(self.server.node.queries.listen(self.client.id, self.topics(), None));
    }
}
