//! Gets some of a key's pages, each from the nearest `k` sites that hold it. It needs no quorum,
//! since a page never changes.
//!
//! Invariant: it returns a page only if that matches its id.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::page::{Page, PageId};
use crate::plan::SiteId;
use crate::protocol::env::{Env, transfer_time};
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Peer, SiteSet, Uid};
use crate::protocol::limits::MAX_PAGES_PER_FETCH;
use crate::protocol::message::KeyMessage;

/// It gives up after this many time-outs with no page in between.
const MAX_TIMEOUTS: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PageFetch {
    key: Key,
    tag: Uid,
    wanted: BTreeMap<PageId, PartialPage>,
    found: Vec<Page>,
    has_given_up_on_any: bool,
    bytes: usize,
    /// When the splits that are awaited count as late, if no link is slow.
    late_at: Duration,
    late_sites: SiteSet,
    timeouts: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct PartialPage {
    splits: BTreeMap<usize, Bytes>,
    awaited: SiteSet,
    answered: SiteSet,
}

pub struct FetchedPages {
    pub pages: Vec<Page>,
    /// If not, the others are out of reach, or belong to a version that has been replaced.
    pub is_complete: bool,
}

impl PageFetch {
    /// Nothing is sent before [`Self::advance`].
    pub fn new(key: Key, tag: Uid, ids: impl IntoIterator<Item = PageId>) -> Self {
        let wanted: BTreeMap<_, _> = ids.into_iter().map(|id| (id, <_>::default())).collect();
        Self {
            key,
            tag,
            bytes: wanted.keys().map(|id| id.size()).sum(),
            wanted,
            found: Vec::new(),
            has_given_up_on_any: false,
            late_at: Duration::MAX,
            late_sites: SiteSet::default(),
            timeouts: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn receive(&mut self, from: SiteId, message: KeyMessage, env: &Env) {
        let KeyMessage::Pages { tag, splits, absent } = message else { return };
        let layout = env.layout(&self.key);
        let Some(index) = layout.split_index(from).filter(|_| tag == self.tag) else { return };
        for id in splits.iter().map(|split| split.id).chain(absent) {
            if let Some(partial) = self.wanted.get_mut(&id) {
                partial.awaited.remove(from);
                partial.answered.insert(from);
            }
        }
        for split in splits.into_iter().filter(|split| split.is_intact(index)) {
            let Some(partial) = self.wanted.get_mut(&split.id) else { continue };
            partial.splits.insert(index, split.bytes.clone());
            if let Some(page) = split.decode(&partial.splits, env.code(&self.key)) {
                self.wanted.remove(&page.id());
                self.found.push(page);
                self.timeouts = 0;
            }
        }
    }

    /// To be called after every message, change of link and tick, until it returns the pages.
    pub fn advance(&mut self, env: &mut Env) -> Option<FetchedPages> {
        if env.now.monotonic >= self.late_at.saturating_add(env.queueing_time(self.bytes)) {
            self.timeouts += 1;
            for partial in self.wanted.values_mut() {
                self.late_sites.extend(std::mem::take(&mut partial.awaited));
            }
        }
        if self.timeouts < MAX_TIMEOUTS {
            self.ask(env);
            if !self.wanted.is_empty() {
                return None;
            }
        }
        let is_complete = self.wanted.is_empty() && !self.has_given_up_on_any;
        Some(FetchedPages { pages: std::mem::take(&mut self.found), is_complete })
    }

    /// Asks for the splits that are neither here nor on their way, of a window's worth of pages.
    fn ask(&mut self, env: &mut Env) {
        let layout = env.layout(&self.key);
        let mut sites = env.nearest(&layout);
        sites.sort_by_key(|site| self.late_sites.contains(*site));
        let mut requests = BTreeMap::<SiteId, Vec<PageId>>::new();
        let mut pages = 0;
        let mut bytes = 0;
        self.wanted.retain(|id, partial| {
            if pages >= MAX_PAGES_PER_FETCH || bytes >= env.tuning.page_window_bytes {
                return true;
            }
            let missing = layout.data_splits.saturating_sub(partial.splits.len());
            let mut useful = Vec::from_iter(sites.iter().copied());
            useful.retain(|site| !partial.answered.contains(*site));
            if !(1..=useful.len()).contains(&missing) {
                self.has_given_up_on_any = true;
                return false;
            }
            useful.sort_by_key(|site| !partial.awaited.contains(*site));
            for site in useful.into_iter().take(missing) {
                if partial.awaited.insert(site) {
                    requests.entry(site).or_default().push(*id);
                }
            }
            pages += 1;
            bytes += id.size();
            true
        });
        if let Some(slowest) = requests.keys().filter_map(|site| env.round_trip(*site)).max() {
            let patience = 2 * slowest + env.tuning.slack + transfer_time(bytes);
            self.late_at = env.now.monotonic + patience;
            env.count(ProtocolEvent::PageFetch);
        }
        for (site, ids) in requests {
            env.send(Peer::Site(site), &self.key, KeyMessage::FetchPages { tag: self.tag, ids });
        }
    }
}
