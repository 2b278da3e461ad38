//! The pages that a node has lately used, shared by its groups and its coordinator.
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
    /// Each with its place in `order`.
    pages: BTreeMap<PageId, (i64, Page)>,
    /// The next to be evicted comes first.
    order: BTreeMap<i64, PageId>,
    uses: i64,
    bytes: usize,
    max_bytes: usize,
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
    /// Moves a page to the end of the order, or with a negative `direction` to its start.
    fn reorder(&mut self, id: PageId, direction: i64) -> Option<&Page> {
        let (place, page) = self.pages.get_mut(&id)?;
        self.order.remove(place);
        self.uses += 1;
        *place = direction * self.uses;
        self.order.insert(*place, id);
        Some(page)
    }

    fn insert(&mut self, page: &Page) {
        self.pages.entry(page.id()).or_insert_with(|| {
            self.bytes += cost(page.id());
            (0, page.clone())
        });
        self.reorder(page.id(), 1);
        while self.bytes > self.max_bytes
            && let Some((_, id)) = self.order.pop_first()
        {
            self.pages.remove(&id);
            self.bytes -= cost(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
