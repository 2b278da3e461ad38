//! One collection of a key's pages: marks those that a snapshot reaches, and drops the others. It
//! reads nothing but the site's own disk, and works in small steps.
//!
//! If the marks would outgrow their memory, it covers one range of ids after another.
//!
//! Invariant: it drops nothing unless it has seen the links of every page that the snapshot reaches.

use std::collections::BTreeSet;

use super::acceptor::Acceptor;
use super::page_snapshot::PageSnapshot;
use super::store::{Store, StoreResult};
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::Key;
use crate::protocol::pages::page::{PAGE_ID_BYTES, PageId};
use crate::protocol::sabotage::{Rule, removed};

const PAGES_PER_STEP: usize = 256;
/// What dropping a page costs, and reading one, against looking at its id.
const WRITE_COST: usize = 3;
const READ_COST: usize = 4;

pub struct MarkAndSweep {
    pub key: Key,
    pub snapshot: PageSnapshot,
    /// It verifies the splits that it keeps.
    pub is_scrubbing: bool,
    /// Pages whose links have yet to be marked.
    unopened: Vec<PageId>,
    /// The live pages after `swept_through`, up to `last_in_range`.
    marks: BTreeSet<PageId>,
    max_marks: usize,
    swept_through: Option<PageId>,
    last_in_range: Option<PageId>,
    pub kept_pages: usize,
    /// The site lacks a page that the snapshot reaches.
    pub has_found_gap: bool,
    pub is_done: bool,
}

/// The work that a step has done.
#[derive(Default)]
pub struct StepCost {
    pub pages: usize,
    pub scrubbed_bytes: usize,
}

impl MarkAndSweep {
    pub fn new(key: Key, snapshot: PageSnapshot, is_scrubbing: bool, env: &Env) -> Self {
        let mut collection = Self {
            key,
            snapshot,
            is_scrubbing,
            unopened: Vec::new(),
            marks: BTreeSet::new(),
            max_marks: env.tuning.page_window_bytes.div_ceil(PAGE_ID_BYTES),
            swept_through: None,
            last_in_range: None,
            kept_pages: 0,
            has_found_gap: false,
            is_done: false,
        };
        collection.begin_range();
        collection
    }

    fn begin_range(&mut self) {
        self.last_in_range = None;
        self.snapshot.manifests.clone().into_iter().for_each(|id| self.mark(id));
    }

    fn is_past_range(&self, id: PageId) -> bool {
        self.last_in_range.is_some_and(|last| id > last)
    }

    fn mark(&mut self, id: PageId) {
        let is_in_range = Some(id) > self.swept_through && !self.is_past_range(id);
        if is_in_range && !self.marks.insert(id) {
            return;
        }
        if self.marks.len() > self.max_marks {
            self.marks.pop_last();
            self.last_in_range = self.marks.last().copied();
        }
        if id.height() > 0 {
            self.unopened.push(id);
        }
    }

    pub fn step<S: Store>(
        &mut self,
        acceptor: &mut Acceptor<S>,
        env: &mut Env,
    ) -> StoreResult<StepCost> {
        let Some(id) = self.unopened.pop() else { return self.sweep(acceptor, env) };
        let links = acceptor.durable.store.page_links(&self.key, id)?;
        if links.is_none() {
            self.has_found_gap = true;
            self.is_done = !removed(Rule::CollectOnlyWholeTrees);
        }
        let links = links.unwrap_or_default();
        links.iter().for_each(|link| self.mark(*link));
        Ok(StepCost { pages: READ_COST + links.len() / READ_COST, scrubbed_bytes: 0 })
    }

    fn sweep<S: Store>(
        &mut self,
        acceptor: &mut Acceptor<S>,
        env: &mut Env,
    ) -> StoreResult<StepCost> {
        let mut stored =
            acceptor.durable.store.pages(&self.key, self.swept_through, PAGES_PER_STEP)?;
        stored.retain(|page| !self.is_past_range(page.id));
        let mut is_range_done = stored.len() < PAGES_PER_STEP;
        let mut cost = StepCost { pages: 1, scrubbed_bytes: 0 };
        let mut garbage = Vec::new();
        for page in stored {
            if cost.scrubbed_bytes >= env.tuning.page_window_bytes {
                is_range_done = false;
                break;
            }
            cost.pages += 1;
            self.swept_through = Some(page.id);
            if self.marks.remove(&page.id) {
                self.kept_pages += 1;
                if self.is_scrubbing {
                    let split = acceptor.sound_page(&self.key, page.id, env);
                    cost.scrubbed_bytes += split.map_or(0, |split| split.size());
                }
            } else if !self.snapshot.precedes(page.stamp) {
                env.count(ProtocolEvent::PageCollected);
                garbage.push(page.id);
            }
        }
        cost.pages += WRITE_COST * garbage.len();
        acceptor.durable.drop_pages(&self.key, garbage);
        if is_range_done {
            self.has_found_gap |= !std::mem::take(&mut self.marks).is_empty();
            self.swept_through = self.last_in_range;
            match self.last_in_range {
                Some(_) => self.begin_range(),
                None => self.is_done = true,
            }
        }
        Ok(cost)
    }
}
