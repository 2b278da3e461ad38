//! How an acceptor stores, serves and drops the splits of pages.
//!
//! Invariant: a key that has pages at a site has a record there too, by which the sweep finds them.

use super::acceptor::Acceptor;
use super::store::{Store, StoreResult};
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Peer, Uid};
use crate::protocol::limits::{MAX_PAGES_PER_FETCH, MAX_VALUE_BYTES};
use crate::protocol::message::KeyMessage;
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::split::PageSplit;

impl<S: Store> Acceptor<S> {
    pub(super) fn serve_pages(
        &mut self,
        to: Peer,
        key: &Key,
        tag: Uid,
        ids: Vec<PageId>,
        env: &mut Env,
    ) {
        let mut splits = Vec::new();
        let mut absent = Vec::new();
        let mut bytes = 0;
        for id in ids.into_iter().take(MAX_PAGES_PER_FETCH) {
            match self.sound_page(key, id, env) {
                Some(split) => {
                    bytes += split.size();
                    splits.push(split);
                }
                None => absent.push(id),
            }
            // No fetch asks for more, and the reply must fit in a frame.
            if bytes > MAX_VALUE_BYTES {
                break;
            }
        }
        env.send(to, key, KeyMessage::Pages { tag, splits, absent });
    }

    pub(super) fn is_own_page_split(&self, key: &Key, split: &PageSplit, env: &Env) -> bool {
        env.layout(key).split_index(self.site).is_some_and(|index| split.is_intact(index))
    }

    /// A corrupt split is dropped, which gets it repaired.
    pub(super) fn sound_page(&mut self, key: &Key, id: PageId, env: &mut Env) -> Option<PageSplit> {
        let split = self.durable.store.page(key, id).ok()??;
        if self.is_own_page_split(key, &split, env) {
            return Some(split);
        }
        env.count(ProtocolEvent::CorruptSplit);
        self.durable.drop_corrupt_page(key, id, env);
        None
    }

    pub(super) fn has_pages(&self, key: &Key) -> StoreResult<bool> {
        Ok(!self.durable.store.pages(key, None, 1)?.is_empty())
    }
}
