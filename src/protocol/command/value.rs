//! What a key holds, and what a command can do to it.
//!
//! Invariant: a command never sees a value that has expired.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::protocol::ids::{GroupId, Key, Revision, WallTime};
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::view::PageView;
use crate::protocol::paxos::record::Header;

// The protocol's own kinds of value count down from 255, and the machine's count up from 0.
pub const INTENT_KIND: u8 = 255;
pub const SEAL_KIND: u8 = 253;
pub const CATALOG_KIND: u8 = 252;
pub(crate) const LOWEST_PROTOCOL_KIND: u8 = 250;

/// What a key holds. The protocol gives meaning only to the expiry, to intents, to seals, and
/// to the links of a paged value.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Value {
    pub kind: u8,
    pub expires_at: Option<WallTime>,
    pub data: Bytes,
}

impl Value {
    pub fn is_intent(&self) -> bool {
        self.kind == INTENT_KIND
    }

    /// The value of a version. Without the body its data is empty.
    pub(crate) fn of(header: &Header, body: Option<&Bytes>) -> Option<Self> {
        let info = header.value.as_ref()?;
        let data = body.map(|body| body.slice(..body.len().min(info.length as usize)));
        Some(Self { kind: info.kind, expires_at: info.expires_at, data: data.unwrap_or_default() })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Effect {
    Keep,
    Put(Value),
    Delete,
    /// Puts the key back as it was before an intent.
    Restore(Option<Value>, Revision),
}

/// What a command is applied to.
#[derive(Clone, Copy)]
pub struct CurrentValue<'a> {
    pub key: &'a Key,
    pub value: Option<&'a Value>,
    pub revision: Revision,
    /// False only if no command has ever written the key in this group.
    pub has_history: bool,
    pub now: WallTime,
    /// Where the key's pages are stored.
    pub group: GroupId,
    pub pages: &'a PageView,
    /// See [`crate::protocol::pages::staging`].
    pub staged: Option<PageId>,
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("steps always serialise").into()
}
