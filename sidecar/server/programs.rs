//! Unwraps what programs reply, and runs those that the sidecar itself issues.

use bytes::Bytes;
use pando::protocol::command::failure::Failure;
use pando::protocol::transaction::job::{Failed, ProgramReply};
use pando::protocol::transaction::program::Program;
use pando::transport::wire::{RelayRequest, Topic};

use super::action::CommandSummary;
use super::state::Server;
use crate::commands::events::{EventClasses, KeyEvent};
use crate::commands::program::{RoundReply, detach_events};
use crate::resp::reply::{Protocol, Reply};

impl Server {
    /// The bytes for the client. It also publishes the program's messages and events.
    pub fn unwrap_reply(&self, reply: ProgramReply, summary: Option<&CommandSummary>) -> Bytes {
        let (bytes, events) = match reply {
            ProgramReply::OnKey(bytes) => detach_events(bytes),
            ProgramReply::InRound(encoded) => {
                let Ok(reply) = postcard::from_bytes::<RoundReply>(&encoded) else {
                    return Reply::error(Failure::Unconfirmed).encode(Protocol::Resp2);
                };
                for source in summary.iter().flat_map(|it| &it.scripts) {
                    self.scripts.note_run(source, reply.needed_coordinator);
                }
                reply
                    .messages
                    .into_iter()
                    .for_each(|(channel, it)| self.publish(channel.into(), it));
                (reply.bytes, reply.events)
            }
        };
        if let Some(lookups @ 1..) = summary.map(|it| it.lookups) {
            let misses = events.iter().filter(|it| it.class == EventClasses::MISS).count();
            let mut counters = self.stats.lock();
            counters.hits += lookups.saturating_sub(misses) as u64;
            counters.misses += misses as u64;
        }
        events.iter().for_each(|event| self.announce(event));
        bytes
    }

    fn publish(&self, topic: Topic, message: Bytes) {
        drop(self.node.queries.relay(RelayRequest::Publish(topic, Some(message))));
    }

    fn announce(&self, event: &KeyEvent) {
        // The sites' report would come only after the reply, and a client must see its own writes.
        if event.class == EventClasses::CHANGED {
            return self.tracking.invalidate(event.key.name());
        }
        if let (EventClasses::OUTDATED_AT, Ok(time_ms)) = (event.class, event.name.parse()) {
            return self.tracking.invalidate_at(event.key.name(), time_ms);
        }
        for (channel, message) in event.messages(self.settings.notified_events()) {
            self.publish(Topic::Channel(channel), message);
        }
    }

    /// Runs programs of the sidecar's own in order, until all have replied or some fail. The
    /// failure is that of all the programs that have no reply.
    pub async fn run_in_order(&self, programs: &[Program]) -> (Vec<Bytes>, Option<Failed>) {
        let mut replies = Vec::new();
        while replies.len() < programs.len() {
            match self.node.run_in_order(&programs[replies.len()..]).await {
                Ok(more) => replies.extend(more.into_iter().map(|it| self.unwrap_reply(it, None))),
                Err(failed) => return (replies, Some(failed)),
            }
        }
        (replies, None)
    }
}
