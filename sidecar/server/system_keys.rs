//! The keys in which sidecars keep what they all share.

use bytes::Bytes;
use pando::collections::collection::Kind;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::step::Step;
use pando::protocol::command::step_reply::StepReply;
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, Revision};

use super::state::Server;
use crate::commands::args::Error;

/// Each lost race means that another sidecar has got through.
const MAX_TRIES: usize = 64;

impl Server {
    /// A missing key reads as empty.
    pub async fn read_system_key(&self, key: &Key) -> Result<(Bytes, Revision), Failure> {
        match self.node.step(key, Step::Peek { with_data: true }).await? {
            StepReply::Holds(value, revision) => {
                Ok((value.map(|value| value.data).unwrap_or_default(), revision))
            }
            _ => Err(Failure::TooSlow),
        }
    }

    /// By compare-and-set. Empty data deletes the key. Returns whether the data has changed.
    pub async fn update_system_key(
        &self,
        key: &Key,
        update: impl Fn(&Bytes) -> Result<Bytes, Error>,
    ) -> Result<Result<bool, Error>, Failure> {
        for _ in 0..MAX_TRIES {
            let (old, revision) = self.read_system_key(key).await?;
            let data = match update(&old) {
                Ok(new) if new != old => new,
                other => return Ok(other.map(|_| false)),
            };
            let value = Value { kind: Kind::String as u8, expires_at: None, data };
            let value = Some(value).filter(|value| !value.data.is_empty());
            let put = Step::Put { expected: Some(revision), value };
            if self.node.step(key, put).await? == StepReply::Done {
                return Ok(Ok(true));
            }
        }
        Err(Failure::TooSlow)
    }
}
