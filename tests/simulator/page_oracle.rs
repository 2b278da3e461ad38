//! Knows from the disks which sites hold each page, and finds pages that are lost or leaked.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use pando::plan::SiteId;
use pando::protocol::ids::{Key, Peer};
use pando::protocol::pages::page::PageId;
use pando::protocol::paxos::record::Header;
use pando::protocol::site::store::StoreChange;

use crate::world::World;

/// Of one group.
#[derive(Default)]
pub struct PageHolders(BTreeMap<Key, BTreeMap<PageId, HeldPage>>);

#[derive(Default)]
struct HeldPage {
    links: Vec<PageId>,
    /// A site stays here if a fault takes the page from it.
    sites: BTreeSet<SiteId>,
}

impl PageHolders {
    /// Returns the key whose pages or versions the change may have touched.
    pub fn observe<'a>(&mut self, site: SiteId, change: &'a StoreChange) -> Option<&'a Key> {
        match change {
            StoreChange::Meta(_) => None,
            StoreChange::Record { key, pages: None, .. } => Some(key),
            StoreChange::Record { key, pages: Some(pages), .. }
            | StoreChange::AddPages(key, pages) => {
                for split in &pages.splits {
                    let held = self.0.entry(key.clone()).or_default().entry(split.id).or_default();
                    held.links = split.links.clone();
                    held.sites.insert(site);
                }
                Some(key)
            }
            StoreChange::DropPages(key, ids) => {
                let pages = self.0.get_mut(key)?;
                ids.iter().for_each(|id| _ = pages.get_mut(id).map(|it| it.sites.remove(&site)));
                Some(key)
            }
        }
    }

    fn needed_by(
        &self,
        key: &Key,
        version: Option<&Header>,
    ) -> BTreeMap<PageId, Option<&HeldPage>> {
        let mut needed = BTreeMap::new();
        let mut unvisited = Vec::from_iter(version.and_then(Header::manifest));
        while let Some(id) = unvisited.pop() {
            let held = self.0.get(key).and_then(|pages| pages.get(&id));
            if needed.insert(id, held).is_none() {
                unvisited.extend(held.iter().flat_map(|it| &it.links));
            }
        }
        needed
    }

    /// Each page of the latest version must be as durable as that version is.
    pub fn check(&self, key: &Key, latest: Option<&Header>, quorum: usize) -> Result<()> {
        for (id, held) in self.needed_by(key, latest) {
            let sites = held.map(|it| &it.sites);
            ensure!(
                sites.is_some_and(|sites| sites.len() >= quorum),
                "too few sites hold a page that is needed\n{key:?}: {id:?} at {sites:?}\n{latest:?}"
            );
        }
        Ok(())
    }
}

/// Whether each site has a sound split of just the pages that the latest versions need there, and
/// nothing is staged any more.
pub fn has_just_the_needed_pages(world: &mut World) -> bool {
    let World { nodes, groups, newest, .. } = world;
    nodes.iter_mut().flat_map(|node| node.process.replicas()).all(|site| {
        let (Peer::Site(id), group_id) = (site.env.me, site.env.group) else { unreachable!() };
        let group = &groups[&group_id];
        let mut needed = BTreeMap::new();
        for (key, chain) in
            group.chains.chosen.iter().filter(|it| newest.homes(it.0).to == group_id)
        {
            if chain.last().is_some_and(|latest| latest.staging().is_some()) {
                return false;
            }
            if let Some(index) = group.plan.layout(key.name()).split_index(id) {
                let ids = group.pages.needed_by(key, chain.last()).into_keys();
                needed.extend(ids.map(|id| ((key.clone(), id), index)));
            }
        }
        let stored = &site.store().visible.pages;
        stored.keys().eq(needed.keys())
            && stored
                .values()
                .zip(needed.values())
                .all(|((split, _), index)| split.is_intact(*index))
    })
}
