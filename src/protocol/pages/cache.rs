//! The pages that a node has lately used, shared by its groups and its coordinator.
//!
//! Branches are few, and each one that is here spares a round trip for many lookups. So leaves may
//! not push them out of their three quarters of the cache.
//!
//! Invariant: it only spares a fetch. That a page is here says nothing of which sites hold it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use super::page::{Page, PageId};

const ENTRY_OVERHEAD_BYTES: usize = 256;

/// Clones are the same cache.
#[derive(Clone, Default)]
pub struct PageCache(Arc<Mutex<CachedPages>>);

#[derive(Default)]
struct CachedPages {
    /// Each with its place in its order.
    pages: BTreeMap<PageId, (i64, Page)>,
    leaves: EvictionOrder,
    branches: EvictionOrder,
    uses: i64,
    max_bytes: usize,
}

#[derive(Default)]
struct EvictionOrder {
    /// The next to be evicted comes first.
    by_place: BTreeMap<i64, PageId>,
    bytes: usize,
}

fn cost(id: PageId) -> usize {
    ENTRY_OVERHEAD_BYTES + id.size()
}

impl PageCache {
    pub fn new(max_bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(CachedPages { max_bytes, ..CachedPages::default() })))
    }

    fn lock(&self) -> MutexGuard<'_, CachedPages> {
        self.0.lock().expect("no holder panics")
    }

    pub fn get(&self, id: PageId) -> Option<Page> {
        self.lock().reorder(id, 1).cloned()
    }

    pub fn keep<'a>(&self, pages: impl IntoIterator<Item = &'a Page>) {
        let mut cached = self.lock();
        for page in pages {
            if cost(page.id()) <= cached.max_bytes / 4 {
                cached.insert(page);
            }
        }
    }

    /// Puts pages that a change has replaced first in line, or else they would crowd out live ones.
    pub fn demote(&self, ids: impl IntoIterator<Item = PageId>) {
        let mut cached = self.lock();
        ids.into_iter().for_each(|id| _ = cached.reorder(id, -1));
    }
}

impl CachedPages {
    /// Moves a page to the end of its order, or with a negative `direction` to its start.
    fn reorder(&mut self, id: PageId, direction: i64) -> Option<&Page> {
        let (place, page) = self.pages.get_mut(&id)?;
        let order = if id.height() == 0 { &mut self.leaves } else { &mut self.branches };
        if order.by_place.remove(place).is_none() {
            order.bytes += cost(id);
        }
        self.uses += 1;
        *place = direction * self.uses;
        order.by_place.insert(*place, id);
        Some(page)
    }

    fn insert(&mut self, page: &Page) {
        self.pages.entry(page.id()).or_insert_with(|| (0, page.clone()));
        self.reorder(page.id(), 1);
        while self.leaves.bytes + self.branches.bytes > self.max_bytes {
            let has_replaced_branch =
                self.branches.by_place.first_key_value().is_some_and(|it| *it.0 < 0);
            let order = match has_replaced_branch || self.branches.bytes > self.max_bytes / 4 * 3 {
                true => &mut self.branches,
                false => &mut self.leaves,
            };
            let Some((_, id)) = order.by_place.pop_first() else { return };
            order.bytes -= cost(id);
            self.pages.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_outlasts_any_number_of_leaves() {
        let leaves: Vec<Page> = (0..100).map(|it| Page::new([], vec![it].into())).collect();
        let branch = Page::new([leaves[0].id()], <_>::default());
        let cache = PageCache::new(8 * cost(branch.id()));
        cache.keep([&branch].into_iter().chain(&leaves));
        assert!(cache.get(branch.id()).is_some() && cache.get(leaves[90].id()).is_none());
    }

    #[test]
    fn a_replaced_page_goes_first_and_then_the_least_recently_used() {
        let pages: Vec<Page> = (0..6).map(|it| Page::new([], vec![it].into())).collect();
        let cache = PageCache::new(4 * cost(pages[0].id()));
        cache.keep(&pages[..4]);
        cache.get(pages[0].id());
        cache.demote([pages[3].id()]);
        cache.keep(&pages[4..]);
        let is_cached = Vec::from_iter(pages.iter().map(|it| cache.get(it.id()).is_some()));
        assert_eq!(is_cached, [true, false, true, false, true, true]);
    }
}
