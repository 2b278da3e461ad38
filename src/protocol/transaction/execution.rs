//! Runs a round's programs one after another on the coordinator's copy of their keys.
//!
//! Invariant: each program sees the effects of those before it, and a forwarded job's receipt is
//! written in the same round as its effects.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::program::{Effects, Inputs, Lacks, Program, ProgramResult, View};
use super::receipts::{Lifetimes, Recalled, Receipts, Ticket};
use crate::protocol::command::machine::Machine;
use crate::protocol::command::value::{CurrentValue, Effect};
use crate::protocol::ids::{Key, Uid, WallTime};
use crate::protocol::sabotage::{Rule, removed};

/// A round starts no further program once it has reached any of these.
pub(super) const ROUND_KEYS: usize = 4096;
pub(super) const ROUND_BYTES: usize = 32 << 20;
const ROUND_REPLY_BYTES: usize = 4 << 20;
const ROUND_TIME: Duration = Duration::from_millis(250);

/// A job's part in an execution.
#[derive(Clone)]
pub(super) struct Part {
    pub programs: Arc<Vec<Program>>,
    /// How many of them have their keys at hand.
    pub runnable: usize,
    pub time: WallTime,
    pub ticket: Option<Ticket>,
}

pub(super) struct Execution {
    pub machine: Arc<dyn Machine>,
    pub inputs: Inputs,
    pub parts: Vec<Part>,
    pub last_revision: Uid,
    pub now: WallTime,
    pub lifetimes: Lifetimes,
}

pub(super) struct Executed {
    /// For the first parts. The others did not fit.
    pub results: Vec<PartResult>,
    pub effects: Effects,
    pub last_revision: Uid,
}

#[derive(Default)]
pub(super) struct PartResult {
    /// `None` if its receipt has been forgotten.
    pub replies: Option<Vec<Bytes>>,
    /// By program. With any, the whole execution stands only if those keys prove to be missing.
    pub lacks: Vec<(usize, Lacks)>,
}

#[derive(Default)]
struct RoundUsage {
    written_bytes: BTreeMap<Key, usize>,
    total_written_bytes: usize,
    reply_bytes: usize,
    spent: Duration,
}

impl RoundUsage {
    fn is_exhausted(&self, view: &View) -> bool {
        self.total_written_bytes >= ROUND_BYTES
            || self.reply_bytes >= ROUND_REPLY_BYTES
            || self.spent >= ROUND_TIME
            || view.touched_keys() >= ROUND_KEYS
    }

    fn add(&mut self, ran: &ProgramResult) {
        for (key, value) in &ran.changes {
            let bytes = value.as_ref().map_or(0, |value| value.data.len());
            self.total_written_bytes += bytes;
            self.total_written_bytes -= self.written_bytes.insert(key.clone(), bytes).unwrap_or(0);
        }
        self.reply_bytes += ran.reply.len();
        self.spent += ran.spent;
    }
}

impl Execution {
    pub fn run(self) -> Executed {
        let view = View::new(self.inputs.clone(), self.last_revision);
        let mut usage = RoundUsage::default();
        let mut results = Vec::new();
        // Each is decoded and encoded once, with whether it has changed.
        let mut receipts = BTreeMap::<&Key, (Receipts, bool)>::new();
        for part in &self.parts {
            if usage.is_exhausted(&view) {
                break;
            }
            let Some(ticket) = &part.ticket else {
                results.push(self.run_part(part, &view, &mut usage));
                continue;
            };
            let (known, has_changed) = receipts.entry(&ticket.key).or_insert_with(|| {
                view.begin_program(part.time, true);
                (Receipts::of(view.get(&ticket.key).value.as_ref()), false)
            });
            results.push(match known.recall(ticket, self.now, self.lifetimes) {
                Recalled::Applied(replies) if !removed(Rule::ReceiptsForForwardedBatches) => {
                    PartResult { replies: Some(replies), lacks: Vec::new() }
                }
                Recalled::Forgotten => PartResult::default(),
                _ => {
                    let result = self.run_part(part, &view, &mut usage);
                    known.add(ticket, result.replies.clone().unwrap_or_default());
                    *has_changed = true;
                    result
                }
            });
        }
        for (key, (known, _)) in receipts.into_iter().filter(|(_, (_, has_changed))| *has_changed) {
            view.put(key.clone(), Some(known.into_value(self.lifetimes)));
        }
        let (effects, last_revision) = view.finish();
        Executed { results, effects, last_revision }
    }

    fn run_part(&self, part: &Part, view: &View, usage: &mut RoundUsage) -> PartResult {
        let mut replies = Vec::new();
        let mut lacks = Vec::new();
        for (index, program) in part.programs[..part.runnable].iter().enumerate() {
            if index > 0 && usage.is_exhausted(view) {
                break;
            }
            view.begin_program(part.time, program.command.needs_data);
            let ran = run_program(program, view, &*self.machine);
            usage.add(&ran);
            ran.changes.into_iter().for_each(|(key, value)| view.put(key, value));
            replies.push(ran.reply);
            lacks.extend(Some((index, view.take_lacks())).filter(|(_, it)| !it.is_empty()));
        }
        PartResult { replies: Some(replies), lacks }
    }
}

fn run_program(program: &Program, view: &View, machine: &dyn Machine) -> ProgramResult {
    let (Some(step), [key]) = (&program.command.step, &program.keys[..]) else {
        return machine.run(program, view);
    };
    // `WATCH`, backups and restores read and replace whole values by steps of the protocol's own.
    let state = view.get(key);
    let value = state.value.as_ref();
    let revision = state.revision;
    let applied =
        step.apply(CurrentValue { key, value, revision, has_history: true, now: view.now() });
    let changes = match applied.effect {
        Effect::Put(value) => vec![(key.clone(), Some(value))],
        Effect::Delete => vec![(key.clone(), None)],
        Effect::Keep | Effect::Restore(..) => Vec::new(),
    };
    ProgramResult { changes, reply: applied.reply.encode(), spent: applied.spent }
}
