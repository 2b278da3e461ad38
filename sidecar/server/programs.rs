//! Unwraps what programs reply, and runs those that the sidecar itself issues.

use bytes::Bytes;
use pando::protocol::command::failure::Failure;
use pando::protocol::transaction::job::{Failed, ProgramReply};
use pando::protocol::transaction::program::Program;
use pando::transport::wire::RelayRequest;

use super::state::Server;
use crate::commands::program::RoundReply;
use crate::resp::reply::{Protocol, Reply};

impl Server {
    /// The bytes for the client. It also sends the messages that the program has published.
    pub fn unwrap_reply(&self, reply: ProgramReply, scripts: &[Bytes]) -> Bytes {
        let encoded = match reply {
            ProgramReply::OnKey(bytes) => return bytes,
            ProgramReply::InRound(encoded) => encoded,
        };
        let Ok(RoundReply { bytes, messages, needed_coordinator, .. }) =
            postcard::from_bytes(&encoded)
        else {
            return Reply::error(Failure::Unconfirmed).encode(Protocol::Resp2);
        };
        scripts.iter().for_each(|source| self.scripts.note_run(source, needed_coordinator));
        for (channel, message) in messages {
            drop(self.node.queries.relay(RelayRequest::Publish(channel.into(), Some(message))));
        }
        bytes
    }

    /// Runs programs of the sidecar's own in order, until all have replied or some fail. The
    /// failure is that of all the programs that have no reply.
    pub async fn run_in_order(&self, programs: &[Program]) -> (Vec<Bytes>, Option<Failed>) {
        let mut replies = Vec::new();
        while replies.len() < programs.len() {
            match self.node.run_in_order(&programs[replies.len()..]).await {
                Ok(more) => replies.extend(more.into_iter().map(|it| self.unwrap_reply(it, &[]))),
                Err(failed) => return (replies, Some(failed)),
            }
        }
        (replies, None)
    }
}
