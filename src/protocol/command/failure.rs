//! Why a command has no reply, in the words that its client gets.
//!
//! Invariant: an error that starts with `TRYAGAIN`, `OOM` or `ERR` means that the command never
//! takes effect. Only `UNKNOWN` leaves that open.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Failure {
    #[error("TRYAGAIN too few sites are reachable; the command was not applied")]
    NoQuorum,
    #[error("TRYAGAIN the deadline passed; the command was not applied")]
    TooSlow,
    #[error("UNKNOWN no quorum confirmed the command in time; it may or may not be applied")]
    Unconfirmed,
    #[error(
        "UNKNOWN the key no longer remembers the command, which may or may not be applied; \
         if this repeats, check this node's clock"
    )]
    Forgotten,
    #[error("ERR a transaction may read at most 128 MiB; it was not applied")]
    TooLarge,
    #[error("ERR a command or transaction may touch at most 10000 keys")]
    TooManyKeys,
    #[error("ERR a transaction may publish on or search at most 64 channels, patterns and cursors")]
    TooManyInquiries,
    /// An intent is on the key, or the command needs more than that key. No client sees this.
    #[error("TRYAGAIN the command needs a transaction; it was not applied")]
    NeedsCoordinator,
    /// This and the next arise only in a sidecar, and never travel.
    #[error("OOM the command is too large for sidecar.memory_bytes; it was not applied")]
    ExceedsMemory,
    #[error(
        "TRYAGAIN other commands hold all of sidecar.memory_bytes; the command was not applied"
    )]
    LacksMemory,
}

impl Failure {
    pub fn may_be_applied(self) -> bool {
        matches!(self, Self::Unconfirmed | Self::Forgotten)
    }

    /// Whether one program is at fault, and says nothing of those after it.
    pub fn is_over_a_limit(self) -> bool {
        matches!(
            self,
            Self::TooLarge | Self::TooManyKeys | Self::TooManyInquiries | Self::ExceedsMemory
        )
    }
}
