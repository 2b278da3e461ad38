//! Runs a round's programs one after another on the coordinator's copy of their keys.
//!
//! Invariant: each program sees the effects of those before it, and a forwarded job's receipt is
//! written in the same round as its effects.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::page_copies::PageCopier;
use super::page_inputs::PageNeeds;
use super::program::{Effects, Inputs, Lacks, Program, ProgramResult, View};
use super::receipts::{Lifetimes, Recalled, Receipts, Ticket};
use crate::protocol::command::machine::Machine;
use crate::protocol::command::reply::Applied;
use crate::protocol::command::step_reply::StepReply;
use crate::protocol::command::value::{CurrentValue, Effect, encode};
use crate::protocol::ids::{Key, Uid, WallTime};
use crate::protocol::pages::attachment::Attachment;
use crate::protocol::pages::cache::PageCache;
use crate::protocol::pages::links::links_of;
use crate::protocol::pages::view::PageView;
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
    /// The ordering time, which tickets are stamped with.
    pub now: WallTime,
    pub lifetimes: Lifetimes,
    pub page_cache: PageCache,
    pub page_window_bytes: usize,
}

pub(super) struct Executed {
    /// For the first parts. The others did not fit.
    pub results: Vec<PartResult>,
    pub effects: Effects,
    /// With any, the execution counts for nothing.
    pub page_needs: PageNeeds,
    /// Of the values, pages and replies that its programs have made.
    pub made_bytes: usize,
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
        let pages = view.pages();
        self.total_written_bytes + pages.made_bytes() >= ROUND_BYTES
            || pages.needed_bytes() >= ROUND_BYTES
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
    pub fn run(mut self) -> Executed {
        let pages = PageView::new(&self.page_cache, std::mem::take(&mut self.inputs.pages.pages));
        let view = View::new(self.inputs.clone(), pages.clone(), self.last_revision);
        let mut copier = PageCopier::new(&pages, &self.inputs.pages, self.page_window_bytes);
        let mut usage = RoundUsage::default();
        let mut results = Vec::new();
        // Each is decoded and encoded once, with whether it has changed.
        let mut receipts = BTreeMap::<&Key, (Receipts, bool)>::new();
        for part in &self.parts {
            if usage.is_exhausted(&view) {
                break;
            }
            let Some(ticket) = &part.ticket else {
                results.push(self.run_part(part, &view, &mut copier, &mut usage));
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
                    let result = self.run_part(part, &view, &mut copier, &mut usage);
                    known.add(ticket, result.replies.clone().unwrap_or_default());
                    *has_changed = true;
                    result
                }
            });
        }
        for (key, (known, _)) in receipts.into_iter().filter(|(_, (_, has_changed))| *has_changed) {
            view.put(key.clone(), Some(known.into_value(self.lifetimes)));
        }
        let (mut effects, last_revision) = view.finish();
        let page_needs = PageNeeds { lacks: pages.take_lacks(), inspections: copier.uninspected };
        for (key, state) in effects.changed.iter().filter(|_| page_needs.is_empty()) {
            let links = links_of(state.value.as_ref());
            if !links.is_empty() {
                let staged = copier.staged.get(key).copied();
                let attachment = Attachment { pages: pages.new_pages_under(links), staged };
                pages.update_cache(&attachment.pages);
                effects.attachments.insert(key.clone(), attachment);
            }
        }
        let made_bytes = usage.total_written_bytes + pages.made_bytes() + usage.reply_bytes;
        Executed { made_bytes, results, effects, page_needs, last_revision }
    }

    fn run_part(
        &self,
        part: &Part,
        view: &View,
        copier: &mut PageCopier,
        usage: &mut RoundUsage,
    ) -> PartResult {
        let mut replies = Vec::new();
        let mut lacks = Vec::new();
        for (index, program) in part.programs[..part.runnable].iter().enumerate() {
            if index > 0 && usage.is_exhausted(view) {
                break;
            }
            view.begin_program(part.time, program.command.needs_data);
            let mut ran = run_program(program, view, copier, &*self.machine);
            let stage_first = copier.copy_for(&ran).err();
            if stage_first.is_some() || view.pages().has_program_lacked() {
                ran.changes.clear();
            }
            usage.add(&ran);
            ran.changes.into_iter().for_each(|(key, value)| view.put(key, value));
            lacks.extend(Some((index, view.take_lacks())).filter(|(_, it)| !it.is_empty()));
            replies.push(stage_first.clone().unwrap_or(ran.reply));
            if stage_first.is_some() {
                break;
            }
        }
        PartResult { replies: Some(replies), lacks }
    }
}

fn run_program(
    program: &Program,
    view: &View,
    copier: &mut PageCopier,
    machine: &dyn Machine,
) -> ProgramResult {
    let (Some(step), [key]) = (&program.command.step, &program.keys[..]) else {
        return machine.run(program, view);
    };
    // `WATCH`, backups and restores read and replace whole values by steps of the protocol's own.
    let state = view.get(key);
    let found = CurrentValue {
        key,
        value: state.value.as_ref(),
        revision: state.revision,
        has_history: true,
        now: view.now(),
        group: view.group_of(key),
        pages: &view.pages(),
        staged: None,
    };
    let applied = match Attachment::of(&program.command).is_some_and(|it| copier.take_over(key, it))
    {
        true => step.apply(found),
        false => Applied::answer(Effect::Keep, encode(&StepReply::Changed)),
    };
    let changes = match applied.effect {
        Effect::Put(value) => vec![(key.clone(), Some(value))],
        Effect::Delete => vec![(key.clone(), None)],
        Effect::Keep | Effect::Restore(..) => Vec::new(),
    };
    let reply = applied.reply.encode();
    ProgramResult { changes, page_copies: Vec::new(), reply, spent: applied.spent }
}
