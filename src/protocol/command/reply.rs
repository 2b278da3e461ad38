//! What a command answers, including the two answers that are signals to its front-end.
//!
//! Invariant: the signals' encodings are no valid answer of any machine or step, so a receipt can
//! store all three as bytes.

use std::time::Duration;

use bytes::Bytes;

use super::value::Effect;

/// No answer starts with this byte.
const MOVED: &[u8] = b"\xffmoved";

/// What came of running a command on one key.
pub struct Applied {
    pub effect: Effect,
    pub reply: CommandReply,
    /// How long it took, if that may be long.
    pub spent: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum CommandReply {
    /// For whoever sent the command. It is never empty.
    Answer(Bytes),
    /// The command did nothing, since it needs other keys or more time than one key's batch allows.
    NeedsCoordinator,
    /// The command did nothing, since the key has been sealed and now lives in another group.
    Moved,
}

impl Applied {
    /// For a command that takes no time worth counting.
    pub fn answer(effect: Effect, reply: Bytes) -> Self {
        Self { effect, reply: CommandReply::Answer(reply), spent: Duration::ZERO }
    }

    pub fn needs_coordinator(spent: Duration) -> Self {
        Self { effect: Effect::Keep, reply: CommandReply::NeedsCoordinator, spent }
    }
}

impl CommandReply {
    /// As receipts store it and messages carry it.
    pub fn encode(self) -> Bytes {
        match self {
            Self::Answer(bytes) => bytes,
            Self::NeedsCoordinator => Bytes::new(),
            Self::Moved => Bytes::from_static(MOVED),
        }
    }

    pub fn decode(bytes: Bytes) -> Self {
        match &bytes[..] {
            [] => Self::NeedsCoordinator,
            MOVED => Self::Moved,
            _ => Self::Answer(bytes),
        }
    }
}
