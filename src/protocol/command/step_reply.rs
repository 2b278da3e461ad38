//! What a step answers. This shape is part of the wire format and, in a seal, of the stored format.

use serde::{Deserialize, Serialize};

use super::value::Value;
use crate::protocol::ids::Revision;
use crate::protocol::transaction::lock::LockAttempt;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StepReply {
    Holds(Option<Value>, Revision),
    LockedBy(LockAttempt),
    Changed,
    Done,
    /// Whether the attempt committed; `None` while that is open.
    Decision(Option<bool>),
}
