//! The one interface through which the protocol reaches what commands mean. Redis's commands
//! implement it in `sidecar/commands`, and the simulator's in `tests/simulator`.
//!
//! Invariant: running a command changes nothing by itself. Its effect counts only if the version
//! that holds it is chosen, so it may run many times, on any node.

use std::time::Duration;

use bytes::Bytes;

use super::batch::Command;
use super::reply::{Applied, CommandReply};
use super::step::Step;
use super::value::{CurrentValue, Effect, Value, encode};
use crate::protocol::transaction::program::{Program, ProgramResult, View};
use crate::protocol::transaction::steps::{Fence, KeyHistory, StepEffect};

/// Runs on whichever node builds or reads a version, and may run more than once for a command.
pub trait Machine: Send + Sync {
    /// For a command on one key.
    fn apply(&self, args: &[Bytes], found: CurrentValue) -> Applied;

    /// For a program at a coordinator, where it may touch any key.
    fn run(&self, program: &Program, view: &View) -> ProgramResult;
}

/// Whether a command got to run.
pub(crate) enum Application {
    /// With the fence that a step of a transaction leaves on the key, if any.
    Ran(Applied, Option<Fence>),
    /// A transaction's intent is on the key, so only a coordinator knows its value.
    StoppedByIntent,
}

impl Command {
    pub(crate) fn apply(
        &self,
        found: CurrentValue,
        history: KeyHistory,
        machine: &dyn Machine,
    ) -> Application {
        let applied = match self.step.as_deref() {
            _ if found.value.is_some_and(Value::is_seal) && self.group().is_none() => {
                Applied { effect: Effect::Keep, reply: CommandReply::Moved, spent: Duration::ZERO }
            }
            _ if found.value.is_some_and(Value::is_intent) && self.is_stopped_by_intents() => {
                return Application::StoppedByIntent;
            }
            Some(Step::Series(step)) => {
                let StepEffect { effect, fence, reply } = step.apply(found, history);
                return Application::Ran(Applied::answer(effect, encode(&reply)), fence);
            }
            Some(step) => step.apply(found),
            None => machine.apply(&self.args, found),
        };
        Application::Ran(applied, None)
    }
}
