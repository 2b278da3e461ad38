//! The one interface through which the protocol reaches what commands mean.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::seal::MOVED;
use super::step::encode;
use super::transaction::program::{Program, Ran, View};
use super::transaction::steps::{Fence, History, SeriesStep, Stepped};
use super::{GroupId, Header, INTENT_KIND, Key, Revision, Step, Uid, WallTime};

/// What a key holds. The protocol gives meaning only to the expiry, to intents and to seals.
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
    pub(super) fn of(header: &Header, body: Option<&Bytes>) -> Option<Self> {
        let info = header.value.as_ref()?;
        let data = body.map(|body| body.slice(..body.len().min(info.length as usize)));
        Some(Self { kind: info.kind, expires_at: info.expires_at, data: data.unwrap_or_default() })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Command {
    /// Whether it can ever change the value.
    pub writes: bool,
    /// Whether it looks at the old value's data. If not, that data may be shown to it as empty.
    pub needs_data: bool,
    /// For the machine, unless the command is a transaction's step.
    pub args: Vec<Bytes>,
    pub step: Option<Box<Step>>,
}

impl Command {
    pub fn size(&self) -> usize {
        let args = self.args.iter().map(|arg| arg.len() + size_of::<Bytes>());
        args.chain(self.step.as_ref().map(|step| step.size())).sum()
    }

    /// The group that it must go to, if it is a step of a move. Any other follows its key.
    pub(super) fn group(&self) -> Option<GroupId> {
        match self.step.as_deref() {
            Some(Step::Move(group, _)) => Some(*group),
            _ => None,
        }
    }

    pub(super) fn series_step(&self) -> Option<&SeriesStep> {
        match self.step.as_deref() {
            Some(Step::Series(step)) => Some(step),
            _ => None,
        }
    }

    /// Whether it reads through Phase 1, whose promises then serve the write that follows.
    pub(super) fn prepares_write(&self) -> bool {
        matches!(self.series_step(), Some(SeriesStep::Look { prepares_write: true, .. }))
    }

    pub(super) fn is_stopped_by_intents(&self) -> bool {
        matches!(self.step.as_deref(), None | Some(Step::Put { .. }))
    }

    /// `None` if an intent stops the command.
    pub(super) fn apply(
        &self,
        found: Found,
        history: History,
        machine: &dyn Machine,
    ) -> Option<(Applied, Option<Fence>)> {
        let applied = match self.step.as_deref() {
            _ if found.value.is_some_and(Value::is_seal) && self.group().is_none() => {
                Applied { effect: Effect::Keep, reply: MOVED, spent: Duration::ZERO }
            }
            _ if found.value.is_some_and(Value::is_intent) && self.is_stopped_by_intents() => {
                return None;
            }
            Some(Step::Series(step)) => {
                let Stepped { effect, fence, reply } = step.apply(found, history);
                let applied = Applied { effect, reply: encode(&reply), spent: Duration::ZERO };
                return Some((applied, fence));
            }
            Some(step) => step.apply(found),
            None => machine.apply(&self.args, found),
        };
        Some((applied, None))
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
pub struct Found<'a> {
    pub key: &'a Key,
    pub value: Option<&'a Value>,
    pub revision: Revision,
    /// False only if no command has ever written the key in this group.
    pub has_history: bool,
    pub now: WallTime,
}

pub struct Applied {
    pub effect: Effect,
    pub reply: Bytes,
    /// How long it took, if that may be long.
    pub spent: Duration,
}

impl Applied {
    /// The reply of a command that has done nothing, since it needs more than its key.
    pub const NEEDS_COORDINATOR: Bytes = Bytes::new();
}

/// Runs on whichever node builds or reads a version, and may run more than once for a command.
pub trait Machine: Send + Sync {
    /// For a command on one key.
    fn apply(&self, args: &[Bytes], found: Found) -> Applied;

    /// For a program at a coordinator, where it may touch any key.
    fn run(&self, program: &Program, view: &View) -> Ran;
}
