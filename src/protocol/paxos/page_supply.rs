//! The pages that a proposer holds for the version that it is building or writing back.
//!
//! Invariant: a write-back has all the new pages of its proposal, so that the votes for it cover
//! them as the first votes did.

use super::quorum_replies::Availability;
use super::record::Header;
use crate::plan::SiteId;
use crate::protocol::env::Env;
use crate::protocol::ids::{Key, Uid};
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::message::KeyMessage;
use crate::protocol::pages::fetch::PageFetch;
use crate::protocol::pages::page::{Page, PageId, PagesById};
use crate::protocol::sabotage::{Rule, removed};

/// What a fetch counts for on top of its pages, so that those who wait allow for its round trip.
const ROUND_TRIP_BYTES: usize = SMALL_BODY_BYTES / 2;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PageSupply {
    pub pages: PagesById,
    fetch: Option<PageFetch>,
    /// Of all fetches so far.
    pub moving_bytes: usize,
}

impl PageSupply {
    pub fn receive(&mut self, from: SiteId, message: KeyMessage, env: &Env) {
        if let Some(fetch) = &mut self.fetch {
            fetch.receive(from, message, env);
        }
    }

    pub fn start_fetch(&mut self, key: &Key, tag: Uid, ids: impl IntoIterator<Item = PageId>) {
        let fetch = self.fetch.insert(PageFetch::new(key.clone(), tag, ids));
        self.moving_bytes += ROUND_TRIP_BYTES + fetch.bytes();
    }

    /// Ready once no fetch is under way.
    pub fn advance(&mut self, env: &mut Env) -> Availability<()> {
        let Some(fetch) = &mut self.fetch else { return Availability::Ready(()) };
        let Some(fetched) = fetch.advance(env) else { return Availability::Coming };
        self.fetch = None;
        env.page_cache.keep(&fetched.pages);
        self.pages.extend(fetched.pages.into_iter().map(|page| (page.id(), page)));
        if fetched.is_complete { Availability::Ready(()) } else { Availability::Unobtainable }
    }

    /// The manifest of another's proposal, and the pages that it lists as new.
    pub fn new_pages_of(
        &mut self,
        key: &Key,
        tag: Uid,
        header: &Header,
        env: &mut Env,
    ) -> Availability<Vec<Page>> {
        let manifest = header.manifest().filter(|_| !removed(Rule::WriteBackNewPages));
        loop {
            let mut ids = Vec::from_iter(manifest);
            if let Some(page) = manifest.and_then(|id| self.pages.get(&id)) {
                ids.extend(postcard::from_bytes::<Vec<PageId>>(page.payload()).unwrap_or_default());
            }
            let pages: Option<Vec<Page>> =
                ids.iter().map(|it| self.pages.get(it).cloned()).collect();
            if let Some(pages) = pages {
                return Availability::Ready(pages);
            }
            if self.fetch.is_none() {
                ids.retain(|id| !self.pages.contains_key(id));
                self.start_fetch(key, tag, ids);
            }
            match self.advance(env) {
                Availability::Ready(()) => {}
                Availability::Coming => return Availability::Coming,
                Availability::Unobtainable => return Availability::Unobtainable,
            }
        }
    }
}
