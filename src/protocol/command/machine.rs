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
use super::step_reply::StepReply;
use super::value::{CurrentValue, Effect, Value, encode};
use crate::protocol::pages::attachment::Attachment;
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::steps::PageStep;
use crate::protocol::transaction::program::{Program, ProgramResult, View};
use crate::protocol::transaction::steps::{Fence, KeyHistory, SeriesReply, StepEffect};

/// Runs on whichever node builds or reads a version, and may run more than once for a command.
pub trait Machine: Send + Sync {
    /// For a command on one key.
    fn apply(&self, args: &[Bytes], found: CurrentValue) -> Applied;

    /// For a program at a coordinator, where it may touch any key.
    fn run(&self, program: &Program, view: &View) -> ProgramResult;
}

/// Whether a command got to run.
pub(crate) enum Application {
    /// With what it does to the key's header, if anything.
    Ran(Applied, Option<HeaderChange>),
    /// Only a coordinator can run it: an intent is on the key, or it needs too many pages.
    Stopped,
    LacksPages,
}

pub(crate) enum HeaderChange {
    Fence(Fence),
    Stage(PageId),
    /// The new value links to pages that were staged.
    UseStaged,
}

impl Command {
    /// It may use `page_allowance` bytes of pages that earlier commands have not.
    pub(crate) fn apply(
        &self,
        found: CurrentValue,
        history: KeyHistory,
        machine: &dyn Machine,
        page_allowance: usize,
    ) -> Application {
        found.pages.begin_program(if self.step.is_some() { usize::MAX } else { page_allowance });
        let (applied, change) = match self.step.as_deref() {
            _ if found.value.is_some_and(Value::is_seal) && self.group().is_none() => {
                let reply = CommandReply::Moved;
                (Applied { effect: Effect::Keep, reply, spent: Duration::ZERO }, None)
            }
            _ if found.value.is_some_and(Value::is_intent) && self.is_stopped_by_intents() => {
                return Application::Stopped;
            }
            Some(step) => self.apply_step(step, found, history),
            None => (machine.apply(&self.args, found), None),
        };
        if found.pages.is_over_allowance() {
            Application::Stopped
        } else if found.pages.has_program_lacked() {
            Application::LacksPages
        } else {
            Application::Ran(applied, change)
        }
    }

    fn apply_step(
        &self,
        step: &Step,
        found: CurrentValue,
        history: KeyHistory,
    ) -> (Applied, Option<HeaderChange>) {
        let reply = |reply: StepReply| Applied::answer(Effect::Keep, encode(&reply));
        let refused = || match step {
            Step::Series(_) => (Applied::answer(Effect::Keep, encode(&SeriesReply::Refused)), None),
            _ => (reply(StepReply::Changed), None),
        };
        let Some(Attachment { pages, staged }) = Attachment::of(self) else { return refused() };
        let finds_staged = staged == found.staged;
        let (applied, change) = match step {
            Step::Pages(_, PageStep::Stage(page))
                if found.staged == Some(*page) || finds_staged =>
            {
                if found.value.is_some_and(Value::is_seal) {
                    return refused();
                }
                (reply(StepReply::Done), Some(HeaderChange::Stage(*page)))
            }
            Step::Series(step) => {
                let StepEffect { effect, fence, reply } = step.apply(found, history);
                (Applied::answer(effect, encode(&reply)), fence.map(HeaderChange::Fence))
            }
            step => (step.apply(found), None),
        };
        let uses_staged = staged.is_some() && applied.effect != Effect::Keep;
        if uses_staged && !finds_staged {
            return refused();
        }
        pages.into_iter().for_each(|page| found.pages.add(page));
        (applied, change.or(uses_staged.then_some(HeaderChange::UseStaged)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Epoch;
    use crate::protocol::ids::{GroupId, Key, WallTime};
    use crate::protocol::pages::page::Page;

    /// Whether the step takes effect if it relies on one staged page and finds another.
    fn takes_effect(step: Step, relied_on: Option<PageId>, staged: Option<PageId>) -> bool {
        let found = CurrentValue {
            key: &Key::new(0, "k".into()),
            value: None,
            revision: <_>::default(),
            has_history: true,
            now: WallTime(0),
            group: GroupId::UNKNOWN,
            pages: &<_>::default(),
            staged,
        };
        let history =
            KeyHistory { epoch: Epoch::FIRST, length: 0, receipts: &[], watermark: WallTime(0) };
        let command = Attachment { pages: Vec::new(), staged: relied_on }.to_command(step.clone());
        let (applied, change) = command.apply_step(&step, found, history);
        applied.effect != Effect::Keep || change.is_some()
    }

    #[test]
    fn a_write_is_refused_once_its_staged_pages_have_expired_or_been_replaced() {
        let [own, other, next] = ["a", "b", "c"].map(|it| Page::new([], it.into()).id());
        let value = Some(Value { kind: 0, expires_at: None, data: Bytes::new() });
        for step in [Step::Put { expected: None, value }, Step::Pages(None, PageStep::Stage(next))]
        {
            let outcomes =
                [Some(own), Some(other), None].map(|it| takes_effect(step.clone(), Some(own), it));
            assert_eq!(outcomes, [true, false, false]);
        }
    }
}
