//! The second half of a paged key's repair: follows the links from its record, and fetches each page
//! that the site lacks.
//!
//! Invariant: it reports a whole tree only if it has seen or stored every page of it. What it has
//! stored stays, so a repair that has to start again from a newer version does not fetch that again.

use std::collections::BTreeSet;
use std::time::Duration;

use super::acceptor::Acceptor;
use super::pace::Pace;
use super::page_snapshot::PageSnapshot;
use super::store::{Store, StoreResult};
use crate::plan::SiteId;
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Uid};
use crate::protocol::message::KeyMessage;
use crate::protocol::pages::fetch::{FetchedPages, PageFetch};
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::split::PageSplit;

/// What finding a page on the site's own disk counts for against the rate of repair.
const LOOKUP_COST_BYTES: usize = 256;
/// Votes wait meanwhile.
const LOOKUPS_AT_A_STRETCH: usize = 2048;

pub struct PageRepair {
    key: Key,
    pub tag: Uid,
    pub snapshot: PageSnapshot,
    unvisited: Vec<PageId>,
    fetch: Option<PageFetch>,
    pinned_at: Duration,
    /// Some page was not to be had.
    pub has_gap: bool,
}

impl PageRepair {
    pub fn new(key: Key, snapshot: PageSnapshot, env: &mut Env) -> Self {
        Self {
            key,
            tag: env.new_id(),
            unvisited: snapshot.manifests.clone(),
            pinned_at: snapshot.taken_at,
            snapshot,
            fetch: None,
            has_gap: false,
        }
    }

    pub fn is_done(&self) -> bool {
        self.unvisited.is_empty() && self.fetch.is_none()
    }

    pub fn moving_bytes(&self) -> usize {
        self.fetch.as_ref().map_or(0, PageFetch::bytes)
    }

    pub fn receive(&mut self, from: SiteId, message: KeyMessage, env: &Env) {
        self.fetch.iter_mut().for_each(|fetch| fetch.receive(from, message.clone(), env));
    }

    /// Keeps the version pinned, and stores the pages that have been fetched.
    pub fn advance<S: Store>(&mut self, acceptor: &mut Acceptor<S>, env: &mut Env) -> StoreResult {
        let now = env.now.monotonic;
        if now >= self.pinned_at + env.tuning.pin_renewal() {
            self.pinned_at = now;
            let age_ms = (now - self.snapshot.taken_at).as_millis().try_into().unwrap_or(u32::MAX);
            env.broadcast(&self.key, &KeyMessage::Pin { age_ms });
        }
        let fetched = self.fetch.as_mut().and_then(|fetch| fetch.advance(env));
        let Some(FetchedPages { pages, is_complete }) = fetched else { return Ok(()) };
        self.fetch = None;
        self.has_gap |= !is_complete;
        let index = env.layout(&self.key).split_index(acceptor.site);
        let is_erased = acceptor.record(&self.key)?.is_empty();
        let Some(index) = index.filter(|_| !is_erased) else {
            self.unvisited.clear();
            return Ok(());
        };
        let mut splits = Vec::new();
        for page in &pages {
            self.unvisited.extend(page.links());
            splits.extend(PageSplit::all_of(page, env.code(&self.key)).nth(index));
            env.count(ProtocolEvent::PageRepaired);
        }
        acceptor.durable.add_pages(&self.key, splits, env);
        Ok(())
    }

    /// Looks for pages that are missing, and starts to fetch up to a window of them.
    pub fn search<S: Store>(
        &mut self,
        acceptor: &Acceptor<S>,
        pace: &mut Pace,
        env: &Env,
    ) -> StoreResult {
        if self.fetch.is_some() {
            return Ok(());
        }
        let mut missing = BTreeSet::new();
        let mut missing_bytes = 0;
        let mut lookups = 0;
        while lookups < LOOKUPS_AT_A_STRETCH
            && missing_bytes < env.tuning.page_window_bytes
            && let Some(id) = self.unvisited.pop()
        {
            lookups += 1;
            match acceptor.durable.store.page_links(&self.key, id)? {
                Some(links) => self.unvisited.extend(links),
                None => missing_bytes += if missing.insert(id) { id.size() } else { 0 },
            }
        }
        let cost = missing_bytes + lookups * LOOKUP_COST_BYTES;
        pace.spend(cost, env.tuning.repair_bytes_per_second, env);
        self.fetch =
            (!missing.is_empty()).then(|| PageFetch::new(self.key.clone(), self.tag, missing));
        Ok(())
    }
}
