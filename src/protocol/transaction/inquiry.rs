//! What a program can ask of the deployment besides the values of keys.
//!
//! A finding is no part of a round's conflict checks. It was true at some time while the program's
//! job was under way, and that is all.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::protocol::ids::Key;

/// For one program.
pub const MAX_INQUIRIES: usize = 64;

/// Where a program can publish.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PubSubChannel {
    pub name: Bytes,
    pub is_sharded: bool,
}

/// Asks for the keys of a database, in the order of their hashes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeySearch {
    pub database: u16,
    pub pattern: Option<Bytes>,
    pub first_hash: u64,
    /// It ends after this many of the sites' pages, or when it has found too much for one answer.
    pub max_pages: usize,
}

#[derive(Clone, Default)]
pub struct FoundKeys {
    /// Each with its stored kind, or `None` if only a read can tell whether it exists.
    pub keys: Vec<(Key, Option<u8>)>,
    /// The search has covered the hashes below this one. `None` if it has covered all.
    pub end: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Inquiry {
    Receivers(PubSubChannel),
    Keys(KeySearch),
}

#[derive(Clone)]
pub enum Finding {
    Receivers(u64),
    Keys(Arc<FoundKeys>),
}

impl Finding {
    /// Whether it is what a program is told while the finding is not at hand.
    pub(super) fn is_nothing(&self) -> bool {
        match self {
            Self::Receivers(count) => *count == 0,
            Self::Keys(found) => found.keys.is_empty() && found.end.is_none(),
        }
    }
}
