//! What a step answers. This shape is part of the wire format and, in a seal, of the stored format.

use serde::{Deserialize, Serialize};

use super::value::Value;
use crate::protocol::ids::{GroupId, Revision};
use crate::protocol::pages::page::{Page, PageId};
use crate::protocol::transaction::lock::LockAttempt;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StepReply {
    Holds(Option<Value>, Revision),
    LockedBy(LockAttempt),
    Changed,
    Done,
    /// Whether the attempt committed; `None` while that is open.
    Decision(Option<bool>),
    /// In place of `Holds`, with where the pages are. A node of wire version 2 cannot read it, and
    /// so never copies a root without its pages.
    HoldsPaged(Value, Revision, GroupId),
    /// The key was not sealed, since it has about this many bytes of pages.
    HasPages(u64),
    Inspected(Inspection),
    Pages(Vec<Page>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inspection {
    pub group: GroupId,
    pub links: Vec<PageId>,
    pub staged: Option<PageId>,
}

impl StepReply {
    pub(crate) fn holds(value: Option<Value>, revision: Revision, group: GroupId) -> Self {
        match value {
            Some(value) if value.is_paged() => Self::HoldsPaged(value, revision, group),
            value => Self::Holds(value, revision),
        }
    }
}
