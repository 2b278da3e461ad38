//! Gives a key the pages of a value that a program has taken from another key, as `RENAME` does.
//! Keys never share pages, since each may live on other sites.
//!
//! Up to a window of pages goes with the round. If there are more, the program does nothing and
//! says so. Its sidecar stages them, outside any round, and runs it again. Then only what has
//! changed meanwhile is left to copy.
//!
//! Invariant: each page of the key's new value is new in the round, or is under a staged page that
//! its write is conditional on.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::program::{PageCopy, PageInputs, ProgramResult};
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::Port;
use crate::protocol::ids::Key;
use crate::protocol::pages::attachment::Attachment;
use crate::protocol::pages::links::{links_of, paged_bytes};
use crate::protocol::pages::overlap::Overlap;
use crate::protocol::pages::page::{Page, PageId};
use crate::protocol::pages::staging::Stager;
use crate::protocol::pages::view::PageView;
use crate::protocol::sabotage::{Rule, removed};

/// No reply starts with this, which is no number in postcard and no type in RESP.
const STAGE_FIRST: [u8; 10] = [0xff; 10];

/// What a reply says must be staged before its program can run. `None` for a real reply.
pub(super) fn copies_to_stage(reply: &[u8]) -> Option<Vec<PageCopy>> {
    postcard::from_bytes(reply.strip_prefix(&STAGE_FIRST)?).ok()
}

pub(super) async fn stage(port: &impl Port, copy: &PageCopy) -> Result<(), Failure> {
    Stager::open(port, &copy.to, None).await?.catch_up(&copy.from, None).await
}

/// The copies of one run of a round.
pub(super) struct PageCopier<'a> {
    pages: &'a PageView,
    inputs: &'a PageInputs,
    window_bytes: usize,
    /// The staged page that each key's new value relies on.
    pub staged: BTreeMap<Key, PageId>,
    /// The keys whose staged page it needs to know.
    pub uninspected: BTreeSet<Key>,
}

/// More than a window of pages would have to go with the round.
struct TooLarge;

impl<'a> PageCopier<'a> {
    pub fn new(pages: &'a PageView, inputs: &'a PageInputs, window_bytes: usize) -> Self {
        Self { pages, inputs, window_bytes, staged: BTreeMap::new(), uninspected: BTreeSet::new() }
    }

    /// Copies what the program has asked for, or else returns its new reply: it must not take effect.
    pub fn copy_for(&mut self, ran: &ProgramResult) -> Result<(), Bytes> {
        let mut too_large = Vec::new();
        for copy in ran.page_copies.iter().filter(|_| !removed(Rule::CopyPagesToTheirNewKey)) {
            let value = ran.changes.iter().find(|(key, _)| *key == copy.to);
            let value = value.and_then(|(_, value)| value.as_ref());
            let links = links_of(value);
            // A small value spares the read that shows what is staged.
            let may_fit = paged_bytes(value).is_none_or(|bytes| bytes <= self.window_bytes as u64);
            let is_copied = may_fit && self.copy(copy, &links, &BTreeSet::new()).is_ok()
                || self.copy_unstaged(copy, &links).is_ok();
            too_large.extend((!is_copied).then_some(copy));
        }
        if too_large.is_empty() {
            return Ok(());
        }
        let reply = postcard::to_extend(&too_large, STAGE_FIRST.to_vec());
        Err(reply.expect("keys always serialise").into())
    }

    /// Makes a step's pages the round's. Returns false if the staged page that it names is gone.
    pub fn take_over(&mut self, key: &Key, attachment: Attachment) -> bool {
        attachment.pages.into_iter().for_each(|page| self.pages.add(page));
        let Some(staged) = attachment.staged else { return true };
        let is_there = self.staged_page_of(key) == Some(Some(staged));
        self.staged.extend(is_there.then(|| (key.clone(), staged)));
        is_there
    }

    /// `None` if that has yet to be read, so that this run does not count.
    fn staged_page_of(&mut self, key: &Key) -> Option<Option<PageId>> {
        let inspection = self.inputs.inspections.get(key);
        if inspection.is_none() {
            self.uninspected.insert(key.clone());
            self.pages.void_program();
        }
        inspection.map(|inspection| inspection.staged)
    }

    fn copy_unstaged(&mut self, copy: &PageCopy, links: &BTreeSet<PageId>) -> Result<(), TooLarge> {
        let Some(staged) = self.staged_page_of(&copy.to) else { return Ok(()) };
        let Some(staged) = staged else { return self.copy(copy, links, &BTreeSet::new()) };
        let mut overlap = Overlap::new(links.clone(), [staged].into(), self.window_bytes);
        while let Some(difference) = overlap.next_difference() {
            let wanted = self.find_all(&copy.from, &difference.wanted);
            let Some((wanted, staged)) = wanted.zip(self.find_all(&copy.to, &difference.staged))
            else {
                return Ok(());
            };
            overlap.open(&wanted, &staged);
        }
        self.copy(copy, links, &overlap.into_staged())?;
        self.staged.insert(copy.to.clone(), staged);
        Ok(())
    }

    /// `None` if any is lacking, so that this run does not count.
    fn find_all(&self, key: &Key, ids: &[PageId]) -> Option<Vec<Page>> {
        let find = |id: &PageId| {
            let page = self.pages.find(*id);
            if page.is_none() {
                self.pages.note_lack(key, *id);
            }
            page
        };
        Vec::from_iter(ids.iter().map(find)).into_iter().collect()
    }

    /// Makes the pages under `links` new ones, apart from those that are `staged`.
    fn copy(
        &self,
        copy: &PageCopy,
        links: &BTreeSet<PageId>,
        staged: &BTreeSet<PageId>,
    ) -> Result<(), TooLarge> {
        let mut unvisited = Vec::from_iter(links.iter().copied());
        let mut visited = BTreeSet::new();
        let mut bytes = 0;
        while let Some(id) = unvisited.pop() {
            if staged.contains(&id) || !visited.insert(id) {
                continue;
            }
            bytes += if self.pages.is_new(id) { 0 } else { id.size() };
            if bytes > self.window_bytes {
                return Err(TooLarge);
            }
            unvisited.extend(self.pages.find(id).iter().flat_map(Page::links));
        }
        let pages = self.find_all(&copy.from, &Vec::from_iter(visited));
        pages.into_iter().flatten().for_each(|page| self.pages.add(page));
        Ok(())
    }
}
