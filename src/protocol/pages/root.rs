//! The data of a paged value. This shape is part of the stored format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::page::PageId;
use crate::protocol::command::value::{Value, encode};

/// Added to one of the machine's kinds, which are all lower, it says that the data is a [`Root`].
pub const PAGED_KIND: u8 = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Root {
    pub links: Vec<PageId>,
    /// About the size of all the pages below.
    pub bytes: u64,
    pub payload: Bytes,
}

/// The kind as the machine knows it, whether or not the value is paged.
pub fn plain_kind(kind: u8) -> u8 {
    if kind / PAGED_KIND == 1 { kind - PAGED_KIND } else { kind }
}

impl Value {
    pub fn is_paged(&self) -> bool {
        plain_kind(self.kind) != self.kind
    }
}

impl Root {
    pub fn of(value: &Value) -> Option<Self> {
        value.is_paged().then(|| postcard::from_bytes(&value.data).ok())?
    }

    /// A value that never expires.
    pub fn to_value(&self, plain_kind: u8) -> Value {
        Value { kind: PAGED_KIND + plain_kind, expires_at: None, data: encode(self) }
    }
}
