//! How a coordinator gets the pages that its programs have lacked.

use std::collections::BTreeSet;

use futures_util::future::{join, join_all};

use super::program::PageInputs;
use crate::protocol::command::port::Port;
use crate::protocol::ids::{GroupId, Key};
use crate::protocol::pages::staging::inspect;
use crate::protocol::pages::view::PageLacks;
use crate::protocol::pages::walk::PageSource;

/// Programs are given up when they have had to be run this often for lack of pages.
pub(super) const MAX_RUNS_FOR_PAGES: usize = 256;

/// Why a run does not count.
#[derive(Default)]
pub(super) struct PageNeeds {
    pub lacks: Option<PageLacks>,
    pub inspections: BTreeSet<Key>,
}

impl PageNeeds {
    pub fn is_empty(&self) -> bool {
        self.lacks.is_none() && self.inspections.is_empty()
    }

    /// About the size of the pages that the next run will have.
    pub fn bytes(&self) -> usize {
        let Some(PageLacks { used, lacking }) = &self.lacks else { return 0 };
        used.keys().chain(lacking.values().flatten()).map(|id| id.size()).sum()
    }

    pub fn into_keys(self) -> BTreeSet<Key> {
        self.lacks.unwrap_or_default().lacking.into_keys().chain(self.inspections).collect()
    }
}

impl PageInputs {
    /// Returns the keys for which that has failed.
    pub async fn supply(
        &mut self,
        port: &impl Port,
        needs: PageNeeds,
        group_of: impl Fn(&Key) -> Option<GroupId>,
    ) -> BTreeSet<Key> {
        let PageLacks { used, lacking } = needs.lacks.unwrap_or_default();
        let fetches = lacking.iter().map(async |(key, ids)| {
            let group = self.inspections.get(key).map(|it| it.group).or_else(|| group_of(key))?;
            PageSource::new(port, key.clone(), group, port.now().monotonic).fetch(ids).await.ok()
        });
        let inspections = needs.inspections.iter().map(|key| inspect(port, key, None, false));
        let (fetched, inspected) = join(join_all(fetches), join_all(inspections)).await;

        let mut failed = BTreeSet::new();
        self.pages = used;
        for (key, pages) in lacking.into_keys().zip(fetched) {
            match pages {
                Some(pages) => self.pages.extend(pages.into_iter().map(|page| (page.id(), page))),
                None => _ = failed.insert(key),
            }
        }
        for (key, inspection) in needs.inspections.into_iter().zip(inspected) {
            match inspection {
                Ok(inspection) => _ = self.inspections.insert(key, inspection),
                Err(_) => _ = failed.insert(key),
            }
        }
        failed
    }
}
