//! The one interface through which the protocol reaches what commands mean.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Header, Key, Uid, WallTime};

/// What a key holds. The protocol gives meaning only to the expiry.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Value {
    pub kind: u8,
    pub expires_at: Option<WallTime>,
    pub data: Bytes,
}

impl Value {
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
    pub args: Vec<Bytes>,
}

impl Command {
    pub fn size(&self) -> usize {
        self.args.iter().map(|arg| arg.len() + size_of::<Bytes>()).sum()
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

pub enum Effect {
    Keep,
    Put(Value),
    Delete,
}

pub struct Applied {
    pub effect: Effect,
    pub reply: Bytes,
}

/// Runs on whichever node builds or reads a version, and may run more than once for a command.
pub trait Machine: Send + Sync {
    fn apply(&self, key: &Key, args: &[Bytes], current: Option<&Value>, now: WallTime) -> Applied;
}
