//! What a site tells those who listen for changes to keys.

use serde::{Deserialize, Serialize};

use crate::protocol::clock_check::Now;
use crate::protocol::command::value::INTENT_KIND;
use crate::protocol::paxos::ballot::{ValueId, Version};
use crate::protocol::paxos::record::{Header, Record};

/// The site has learnt that a later version of a key is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Change {
    /// Every site reports the same change under the same id.
    pub id: ValueId,
    pub has_value: bool,
    /// False if the version is sure to have left the value as it was.
    pub may_differ: bool,
    /// The kind of the value whose expiry this version has committed.
    pub expired_kind: Option<u8>,
}

impl Change {
    pub(super) fn between(old: &Record, new: &Record, now: Now) -> Option<Self> {
        let old = old.done.as_ref().map(|done| &done.header);
        let new = &new.done.as_ref()?.header;
        if old.is_some_and(|old| old.id == new.id) {
            return None;
        }
        let kind = |header: &Header| header.value.as_ref().map(|value| value.kind);
        // Across a gap there is no telling whether the expiry still stood.
        let follows = |old: Version| Version { number: old.number + 1, ..old } == new.version;
        let written_at = new.written_at.minus(now.lead);
        let expired = old.filter(|old| follows(old.version) && old.has_expired(written_at));
        Some(Self {
            id: new.id,
            has_value: new.value.is_some(),
            may_differ: old.is_none_or(|old| {
                old.revision != new.revision || [kind(old), kind(new)].contains(&Some(INTENT_KIND))
            }),
            expired_kind: expired.and_then(kind),
        })
    }
}
