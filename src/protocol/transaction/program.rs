//! A program, and the keys as it sees them while it runs.
//!
//! Invariant: a program reads and writes only through its view, so the round knows every key that
//! it depends on.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inquiry::{Finding, FoundKeys, Inquiry, KeySearch, MAX_INQUIRIES, PubSubChannel};
use super::intent::{Decision, KeyState};
use crate::protocol::command::batch::Command;
use crate::protocol::command::step::Step;
use crate::protocol::command::step_reply::Inspection;
use crate::protocol::command::value::Value;
use crate::protocol::ids::{GroupId, Key, Revision, Uid, WallTime};
use crate::protocol::pages::attachment::Attachment;
use crate::protocol::pages::page::PagesById;
use crate::protocol::pages::view::PageView;
use crate::protocol::paxos::read_span::ReadSpan;
use crate::protocol::sabotage::{Rule, removed};

pub const MAX_KEYS: usize = 10_000;
pub const MAX_READ_BYTES: usize = 128 << 20;

/// Something that takes effect at one instant: a command, a script or an `EXEC`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Program {
    /// Those that it is known to touch. It may name more as it runs.
    pub keys: Vec<Key>,
    pub command: Command,
}

impl Program {
    pub fn size(&self) -> usize {
        self.command.size() + self.keys.iter().map(|key| key.name().len()).sum::<usize>()
    }
}

/// One run of a program. Only its last run counts.
pub struct ProgramResult {
    /// `None` deletes the key.
    pub changes: Vec<(Key, Option<Value>)>,
    pub page_copies: Vec<PageCopy>,
    pub reply: Bytes,
    pub spent: Duration,
}

/// The new value of `to` links to pages that are stored under `from`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PageCopy {
    pub from: Key,
    pub to: Key,
}

/// What a coordinator knows of a key.
#[derive(Clone, Debug)]
pub(super) struct KeyCopy {
    pub state: KeyState,
    pub group: GroupId,
    /// The length of the data, if that was not fetched.
    pub omitted_bytes: Option<u32>,
    /// Set if the state is the outcome of an intent that may still be on the key.
    pub replaces: Option<Decision>,
    pub read_span: ReadSpan,
    pub origin: Origin,
}

/// How a coordinator came by its copy of a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Origin {
    /// The read span says when it was current.
    Read,
    /// From an intent whose outcome its record says.
    Decided,
    /// From an intent that has committed, but whose record does not say so yet. It can be read, but
    /// not replaced.
    Observed,
    /// From a round of its own.
    Written,
}

impl KeyCopy {
    pub fn bytes(&self) -> usize {
        let fetched = self.state.value.as_ref().map_or(0, |value| value.data.len());
        self.omitted_bytes.map_or(fetched, |bytes| bytes as usize)
    }
}

pub(super) type Copies = BTreeMap<Key, KeyCopy>;

#[derive(Clone, Default)]
pub(super) struct PageInputs {
    pub pages: PagesById,
    /// Of the keys that are to take over another's pages.
    pub inspections: BTreeMap<Key, Inspection>,
}

/// All that a round has to run its programs on. Clones share the copies.
#[derive(Clone, Default)]
pub(super) struct Inputs {
    /// What the series has kept from earlier rounds.
    pub kept: Arc<Copies>,
    /// What was fetched for this round. It goes before the above.
    pub fetched: Arc<Copies>,
    pub findings: BTreeMap<Inquiry, Finding>,
    pub pages: PageInputs,
}

impl Inputs {
    pub fn copy(&self, key: &Key) -> Option<&KeyCopy> {
        self.fetched.get(key).or_else(|| self.kept.get(key))
    }

    pub fn has(&self, key: &Key, needs_data: bool) -> bool {
        self.copy(key).is_some_and(|copy| !needs_data || copy.omitted_bytes.is_none())
    }
}

/// What a program asked for that was not at hand.
#[derive(Default)]
pub(super) struct Lacks {
    pub keys: BTreeSet<Key>,
    pub inquiries: BTreeSet<Inquiry>,
    /// The data of its keys, which its command said that it would not need.
    pub data: bool,
}

impl Lacks {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.inquiries.is_empty() && !self.data
    }
}

/// What the programs of a round have done so far.
#[derive(Default)]
pub(super) struct Effects {
    /// The keys that were read or changed.
    pub touched: BTreeSet<Key>,
    pub changed: BTreeMap<Key, KeyState>,
    /// For those of the changed keys that need one.
    pub attachments: BTreeMap<Key, Attachment>,
}

struct Workspace {
    inputs: Inputs,
    pages: PageView,
    effects: Effects,
    last_revision: Uid,
    now: WallTime,
    needs_data: bool,
    lacks: Lacks,
    expired: Vec<(Key, u8)>,
}

/// The keys as the programs before this one have left them. Clones are the same view.
///
/// A key that has not been fetched shows as missing, and an inquiry finds nothing. The program runs to
/// its end all the same, so that all it lacks is fetched at once, and is then run again.
#[derive(Clone)]
pub struct View(Rc<RefCell<Workspace>>);

impl View {
    /// New revisions follow `last_revision`.
    pub(super) fn new(inputs: Inputs, pages: PageView, last_revision: Uid) -> Self {
        Self(Rc::new(RefCell::new(Workspace {
            inputs,
            pages,
            effects: Effects::default(),
            last_revision,
            now: WallTime(0),
            needs_data: true,
            lacks: Lacks::default(),
            expired: Vec::new(),
        })))
    }

    /// The same for every run of the program.
    pub fn now(&self) -> WallTime {
        self.0.borrow().now
    }

    pub fn pages(&self) -> PageView {
        self.0.borrow().pages.clone()
    }

    /// Where the key's pages are stored.
    pub(super) fn group_of(&self, key: &Key) -> GroupId {
        self.0.borrow().inputs.copy(key).map_or(GroupId::UNKNOWN, |copy| copy.group)
    }

    pub fn get(&self, key: &Key) -> KeyState {
        let workspace = &mut *self.0.borrow_mut();
        let state = match workspace.effects.changed.get(key) {
            Some(state) => state.clone(),
            None => match workspace.inputs.copy(key) {
                Some(copy) if workspace.inputs.has(key, workspace.needs_data) => copy.state.clone(),
                _ => {
                    // One past the limit is enough to refuse the program.
                    if workspace.lacks.keys.len() <= MAX_KEYS {
                        workspace.lacks.keys.insert(key.clone());
                    }
                    return KeyState::default();
                }
            },
        };
        workspace.effects.touched.insert(key.clone());
        let expires_at = state.value.as_ref().and_then(|value| value.expires_at);
        match expires_at.is_some_and(|time| time <= workspace.now) {
            // The expiry is committed, or else a node with a slower clock could show the key again.
            true => {
                workspace.expired.extend(state.value.map(|value| (key.clone(), value.kind)));
                workspace.change(key.clone(), None, state.revision)
            }
            false => state,
        }
    }

    fn finding(&self, inquiry: Inquiry) -> Option<Finding> {
        let workspace = &mut *self.0.borrow_mut();
        let finding = workspace.inputs.findings.get(&inquiry).cloned();
        if finding.is_none() && workspace.lacks.inquiries.len() <= MAX_INQUIRIES {
            workspace.lacks.inquiries.insert(inquiry);
        }
        finding
    }

    /// How many clients would receive a message.
    pub fn receivers(&self, channel: &PubSubChannel) -> u64 {
        match self.finding(Inquiry::Receivers(channel.clone())) {
            Some(Finding::Receivers(count)) => count,
            _ => 0,
        }
    }

    /// What the sites hold, which leaves out the [`Self::changed_keys`].
    pub fn search(&self, search: KeySearch) -> Arc<FoundKeys> {
        match self.finding(Inquiry::Keys(search)) {
            Some(Finding::Keys(found)) => found,
            _ => Arc::default(),
        }
    }

    /// Those that earlier programs of the round have changed.
    pub fn changed_keys(&self) -> Vec<Key> {
        self.0.borrow().effects.changed.keys().cloned().collect()
    }

    /// The keys that [`Self::get`] has found expired since this was last called, with their kinds.
    pub fn take_expired(&self) -> Vec<(Key, u8)> {
        std::mem::take(&mut self.0.borrow_mut().expired)
    }

    /// For a program that was sent as needing no data, and turns out to. Returns whether it has
    /// been shown the data. If not, this run does not count.
    pub fn require_data(&self) -> bool {
        let workspace = &mut *self.0.borrow_mut();
        workspace.lacks.data |= !workspace.needs_data;
        workspace.needs_data
    }

    /// Whether this run will not count, so that it need not be finished.
    pub fn lacks_too_much(&self) -> bool {
        self.0.borrow().lacks.keys.len() > MAX_KEYS
    }

    /// Time never runs backwards within a round.
    pub(super) fn begin_program(&self, time: WallTime, needs_data: bool) {
        let workspace = &mut *self.0.borrow_mut();
        workspace.now = workspace.now.max(time);
        workspace.needs_data = needs_data;
        workspace.pages.begin_program(MAX_READ_BYTES);
    }

    pub(super) fn put(&self, key: Key, value: Option<Value>) {
        let before = self.get(&key).revision;
        self.0.borrow_mut().change(key, value, before);
    }

    pub(super) fn take_lacks(&self) -> Lacks {
        std::mem::take(&mut self.0.borrow_mut().lacks)
    }

    pub(super) fn touched_keys(&self) -> usize {
        self.0.borrow().effects.touched.len()
    }

    /// Also returns the last revision that was used.
    pub(super) fn finish(self) -> (Effects, Uid) {
        let workspace = &mut *self.0.borrow_mut();
        (std::mem::take(&mut workspace.effects), workspace.last_revision)
    }
}

impl Effects {
    /// The command for a step that writes the key's new state.
    pub fn command_for(&self, key: &Key, step: Step) -> Command {
        match self.attachments.get(key) {
            Some(attachment) => attachment.to_command(step),
            None => step.into(),
        }
    }
}

impl Workspace {
    fn change(&mut self, key: Key, value: Option<Value>, before: Revision) -> KeyState {
        self.last_revision.serial += 1;
        let revision = match removed(Rule::RoundsAdvanceRevisions) {
            true => before,
            false => Revision(self.last_revision),
        };
        let state = KeyState { value, revision };
        self.effects.changed.insert(key, state.clone());
        state
    }
}
