//! The pages that travel with a step which writes a paged value. This shape is part of the wire
//! format.
//!
//! Invariant: each page of the new value is attached, or is under the value that the step expects
//! to find, or under the staged page that it names. The step is refused if the last is gone.

use serde::{Deserialize, Serialize};

use super::page::{Page, PageId};
use crate::protocol::command::batch::Command;
use crate::protocol::command::step::Step;
use crate::protocol::command::value::encode;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Attachment {
    pub pages: Vec<Page>,
    /// The key's staged page, if the step relies on what is under it.
    pub staged: Option<PageId>,
}

impl Attachment {
    /// A step has no arguments of its own, so the attachment goes in their place.
    pub fn to_command(&self, step: Step) -> Command {
        let is_needed = !self.pages.is_empty() || self.staged.is_some();
        Command { args: Vec::from_iter(is_needed.then(|| encode(self))), ..step.into() }
    }

    /// `None` if it cannot be read.
    pub(crate) fn of(step: &Command) -> Option<Self> {
        step.args.first().map_or(Some(Self::default()), |bytes| postcard::from_bytes(bytes).ok())
    }
}
