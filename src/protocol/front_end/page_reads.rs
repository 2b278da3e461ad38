//! Reads that have their version, and wait for some of its pages.
//!
//! Invariant: they are answered from that version or not at all. If its pages are gone, they are
//! read again from the start, and keep in the cache what they have fetched.

use super::cache::Cache;
use super::client::Client;
use super::key_queue::{FoundVersion, KeyQueue, PageRead};
use super::request::KeyRequest;
use crate::protocol::command::failure::Failure;
use crate::protocol::env::Env;
use crate::protocol::ids::Uid;
use crate::protocol::message::KeyMessage;
use crate::protocol::pages::fetch::PageFetch;
use crate::protocol::pages::page::PagesById;
use crate::protocol::pages::steps::PageStep;
use crate::protocol::pages::view::PageLacks;
use crate::protocol::paxos::read_span::ReadSpan;

impl<C: Client> KeyQueue<C> {
    /// A step that only fetches pages needs no version, and so no quorum.
    pub(super) fn start_page_step(&mut self, request: KeyRequest<C>, env: &mut Env) {
        if let Some(&PageStep::Fetch { pin_age_ms: Some(age_ms), .. }) = request.command.page_step()
        {
            env.broadcast(&self.key, &KeyMessage::Pin { age_ms });
        }
        let span = ReadSpan::between(env.now.monotonic, env.now.monotonic);
        let found = FoundVersion { slot: None, body: None, span };
        self.answer_reads(vec![request], &found, PagesById::new(), env);
    }

    pub(super) fn await_pages(
        &mut self,
        requests: Vec<KeyRequest<C>>,
        found: FoundVersion,
        lacks: PageLacks,
        env: &mut Env,
    ) {
        let tag = env.new_id();
        let mut fetch =
            PageFetch::new(self.key.clone(), tag, lacks.lacking.into_values().flatten());
        // If it fails at once, it says so again on the next tick.
        fetch.advance(env);
        let read = PageRead { requests, found, pages: lacks.used, fetch };
        self.page_reads.insert(tag, Box::new(read));
    }

    /// Returns whether its fetch has ended.
    pub(super) fn advance_page_read(&mut self, tag: Uid, cache: &mut Cache, env: &mut Env) -> bool {
        let fetched = self.page_reads.get_mut(&tag).and_then(|read| read.fetch.advance(env));
        let Some((fetched, mut read)) =
            fetched.and_then(|it| Some((it, self.page_reads.remove(&tag)?)))
        else {
            return false;
        };
        env.page_cache.keep(&fetched.pages);
        if fetched.is_complete {
            read.pages.extend(fetched.pages.into_iter().map(|page| (page.id(), page)));
            self.answer_reads(read.requests, &read.found, read.pages, env);
        } else if read.found.slot.is_some() {
            cache.outdate(&self.key);
            self.put_back(read.requests.into_iter());
        } else {
            read.requests.into_iter().for_each(|it| it.client.finish(Err(Failure::TooSlow)));
        }
        true
    }
}
