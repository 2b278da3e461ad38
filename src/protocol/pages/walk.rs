//! Reads a whole tree of pages, a window at a time, while its value goes on changing.
//!
//! Invariant: a page is handed out only after all that it links to. The reader pins its version,
//! but safety does not rest on that: if a page is gone all the same, the walk fails.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Mutex;
use std::time::Duration;

use super::page::{Page, PageId, PagesById};
use super::steps::PageStep;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::{Port, step};
use crate::protocol::command::step::Step;
use crate::protocol::command::step_reply::StepReply;
use crate::protocol::ids::{GroupId, Key};

/// Where the pages of a version are to be had.
pub struct PageSource<'a, P> {
    port: &'a P,
    key: Key,
    group: GroupId,
    read_began: Duration,
    pinned_at: Mutex<Duration>,
}

impl<'a, P: Port> PageSource<'a, P> {
    /// `read_began` is when the read that found the version did.
    pub fn new(port: &'a P, key: Key, group: GroupId, read_began: Duration) -> Self {
        Self { port, key, group, read_began, pinned_at: Mutex::new(read_began) }
    }

    pub async fn fetch(&self, mut ids: &[PageId]) -> Result<Vec<Page>, Failure> {
        let mut pages = Vec::new();
        while !ids.is_empty() {
            let (window, rest) = ids.split_at(fitting(ids, self.port.tuning().page_window_bytes));
            let fetch = PageStep::Fetch { ids: window.to_vec(), pin_age_ms: self.renew_pin() };
            match step(self.port, &self.key, Step::Pages(Some(self.group), fetch)).await? {
                StepReply::Pages(more) if more.len() == window.len() => pages.extend(more),
                _ => return Err(Failure::TooSlow),
            }
            ids = rest;
        }
        Ok(pages)
    }

    fn renew_pin(&self) -> Option<u32> {
        let now = self.port.now().monotonic;
        let mut pinned_at = self.pinned_at.lock().expect("no holder panics");
        (now >= *pinned_at + self.port.tuning().pin_renewal()).then(|| {
            *pinned_at = now;
            (now - self.read_began).as_millis().try_into().unwrap_or(u32::MAX)
        })
    }
}

/// How many of the first pages fit in a window. At least one does.
fn fitting(ids: &[PageId], window_bytes: usize) -> usize {
    let mut bytes = 0;
    let fits = |id: &&PageId| {
        bytes += id.size();
        bytes <= window_bytes
    };
    ids.iter().take_while(fits).count().max(1)
}

pub struct TreeWalk<'a, P> {
    source: &'a PageSource<'a, P>,
    /// In the order in which they are to be handed out.
    pending: VecDeque<Visit>,
    skipped: BTreeSet<PageId>,
}

enum Visit {
    Unfetched(PageId),
    /// Its links are ahead of it.
    Fetched(Page),
}

impl<'a, P: Port> TreeWalk<'a, P> {
    /// It leaves out the `skipped` pages, and all below them.
    pub fn new(source: &'a PageSource<'a, P>, links: &[PageId], skipped: BTreeSet<PageId>) -> Self {
        let unskipped = links.iter().filter(|id| !skipped.contains(id));
        Self { source, pending: unskipped.map(|id| Visit::Unfetched(*id)).collect(), skipped }
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// About a window of pages, or none at the end. A page that is linked twice comes twice.
    pub async fn next(&mut self) -> Result<Vec<Page>, Failure> {
        let window_bytes = self.source.port.tuning().page_window_bytes;
        let mut pages = Vec::new();
        let mut bytes = 0;
        while bytes < window_bytes
            && let Some(visit) = self.pending.pop_front()
        {
            match visit {
                Visit::Fetched(page) => {
                    bytes += page.id().size();
                    pages.push(page);
                }
                unfetched => {
                    self.pending.push_front(unfetched);
                    self.fetch_ahead(window_bytes).await?;
                }
            }
        }
        Ok(pages)
    }

    /// Fetches all that is missing among the next window of pages, and lines up their links.
    async fn fetch_ahead(&mut self, window_bytes: usize) -> Result<(), Failure> {
        let mut ids = BTreeSet::new();
        let mut bytes = 0;
        let within = self.pending.iter().take_while(|visit| {
            let has_room = bytes < window_bytes;
            match visit {
                Visit::Unfetched(id) if has_room => {
                    ids.insert(*id);
                    bytes += id.size();
                }
                Visit::Fetched(page) => bytes += page.id().size(),
                Visit::Unfetched(_) => {}
            }
            has_room
        });
        let count = within.count();
        let fetched = self.source.fetch(&Vec::from_iter(ids)).await?;
        let fetched: PagesById = fetched.into_iter().map(|page| (page.id(), page)).collect();
        for visit in Vec::from_iter(self.pending.drain(..count)).into_iter().rev() {
            let Visit::Unfetched(id) = visit else {
                self.pending.push_front(visit);
                continue;
            };
            let page = fetched.get(&id).ok_or(Failure::TooSlow)?;
            self.pending.push_front(Visit::Fetched(page.clone()));
            for link in page.links().iter().rev().filter(|id| !self.skipped.contains(id)) {
                self.pending.push_front(Visit::Unfetched(*link));
            }
        }
        Ok(())
    }
}
