//! A command on one key, and the batch in which a front-end sends several at once.
//!
//! Invariant: a batch keeps its id and stamp through all its attempts, so that a key's receipts can
//! tell a retry from a new batch.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::step::Step;
use crate::protocol::ids::{GroupId, Uid, WallTime};
use crate::protocol::pages::steps::PageStep;
use crate::protocol::reconfig::seal::Move;
use crate::protocol::transaction::steps::SeriesStep;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Command {
    /// Whether it can ever change the value.
    pub writes: bool,
    /// Whether it looks at the old value's data. If not, that data may be shown to it as empty.
    pub needs_data: bool,
    /// For the machine. A step has none, or its [`crate::protocol::pages::attachment::Attachment`].
    pub args: Vec<Bytes>,
    pub step: Option<Box<Step>>,
}

impl Command {
    pub fn size(&self) -> usize {
        let args = self.args.iter().map(|arg| arg.len() + size_of::<Bytes>());
        args.chain(self.step.as_ref().map(|step| step.size())).sum()
    }

    /// The group that it must go to, if it is a step that names one. Any other follows its key.
    pub(crate) fn group(&self) -> Option<GroupId> {
        match self.step.as_deref() {
            Some(Step::Move(group, _)) => Some(*group),
            Some(Step::Pages(group, _)) => *group,
            _ => None,
        }
    }

    pub(crate) fn page_step(&self) -> Option<&PageStep> {
        match self.step.as_deref() {
            Some(Step::Pages(_, step)) => Some(step),
            _ => None,
        }
    }

    pub(crate) fn series_step(&self) -> Option<&SeriesStep> {
        match self.step.as_deref() {
            Some(Step::Series(step)) => Some(step),
            _ => None,
        }
    }

    /// Whether it reads through Phase 1, whose promises then serve the write that follows.
    pub(crate) fn prepares_write(&self) -> bool {
        matches!(self.series_step(), Some(SeriesStep::Look { prepares_write: true, .. }))
    }

    pub(crate) fn is_stopped_by_intents(&self) -> bool {
        matches!(self.step.as_deref(), None | Some(Step::Put { .. }))
    }
}

/// Commands for one key from one front-end, applied together and at most once.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    pub id: Uid,
    pub stamp: WallTime,
    /// Counts the front-end's tries from zero.
    pub attempt: u32,
    pub commands: Vec<Command>,
}

impl Batch {
    pub fn writes(&self) -> bool {
        self.commands.iter().any(|command| command.writes)
    }

    pub fn needs_data(&self) -> bool {
        self.commands.iter().any(|command| command.needs_data)
    }

    pub fn size(&self) -> usize {
        self.commands.iter().map(Command::size).sum()
    }
}

impl From<Step> for Command {
    fn from(step: Step) -> Self {
        let (writes, needs_data) = match &step {
            Step::Series(step) => (step.writes(), step.needs_data()),
            Step::Peek { with_data } => (false, *with_data),
            Step::Pages(_, PageStep::Inspect { with_links }) => (false, *with_links),
            Step::Move(_, Move::Probe) | Step::Pages(_, PageStep::Fetch { .. }) => (false, false),
            Step::ReadDecision | Step::Move(_, Move::Unpack) => (false, true),
            Step::Put { .. } | Step::Move(_, Move::Seed(..)) => (true, false),
            _ => (true, true),
        };
        Self { writes, needs_data, args: Vec::new(), step: Some(Box::new(step)) }
    }
}
