//! The steps by which a tree of pages is copied. These shapes are part of the wire format.
//!
//! Invariant: a step here never changes a key's value or revision, so no client can see one.

use serde::{Deserialize, Serialize};

use super::links::links_of;
use super::page::PageId;
use crate::protocol::command::step_reply::{Inspection, StepReply};
use crate::protocol::command::value::CurrentValue;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PageStep {
    /// Reads the key's staged page, and perhaps the links of its value.
    Inspect { with_links: bool },
    /// Gets pages without a read of the key. With `pin_age_ms`, it also asks the sites to keep
    /// for now the pages of any version that was current within that time.
    Fetch { ids: Vec<PageId>, pin_age_ms: Option<u32> },
    /// Makes an attached page the key's staged page, in place of the one that the attachment names.
    Stage(PageId),
}

pub(crate) fn inspect(found: CurrentValue, with_links: bool) -> StepReply {
    StepReply::Inspected(Inspection {
        group: found.group,
        links: Vec::from_iter(links_of(found.value.filter(|_| with_links))),
        staged: found.staged,
    })
}

pub(crate) fn fetch(found: CurrentValue, ids: &[PageId]) -> StepReply {
    let pages = found.pages.under(found.key);
    // If any is lacking, this run does not count.
    StepReply::Pages(ids.iter().filter_map(|id| pages.get(*id).ok()).collect())
}
