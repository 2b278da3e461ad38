//! A client's blocking command, while it waits.

use std::time::Duration;

use bytes::Bytes;
use pando::protocol::ids::Key;
use pando::protocol::transaction::job::Failed;
use pando::protocol::transaction::program::Program;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::commands::args::Error;
use crate::commands::program::{ClientOptions, Invocation};
use crate::resp::reply::Reply;

pub const TOO_MANY_WAITS: Error =
    Error::fixed("ERR this sidecar's clients wait on too many keys and channels");

/// A client's blocking command.
pub struct Pop {
    pub invocation: Invocation,
    /// The same, packed once for all its attempts.
    pub program: Program,
    /// The keys that it takes from.
    pub sources: Vec<Key>,
    pub limit: Option<Duration>,
    pub has_left: CancellationToken,
    /// It is to wait no longer. This follows from the above, or from `CLIENT UNBLOCK`.
    pub stop: CancellationToken,
    pub answer: oneshot::Sender<std::result::Result<Bytes, Failed>>,
}

impl Pop {
    pub fn nothing(&self) -> Bytes {
        Reply::NilArray.encode(self.invocation.client_options.protocol)
    }

    /// Reads how many elements the key holds, or fails as the pop would.
    pub fn length_of(&self, key: &Key) -> Program {
        let name = if self.invocation.name().starts_with("bz") { "zcard" } else { "llen" };
        Invocation::on_key(ClientOptions::INTERNAL, name, key)
    }
}

pub fn is_nothing(reply: &[u8]) -> bool {
    matches!(reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n")
}
