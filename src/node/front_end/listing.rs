//! Lists a deployment's keys page by page, in the order of their hashes.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::queries::Queries;
use crate::glob;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::value::{INTENT_KIND, SEAL_KIND};
use crate::protocol::ids::{Cursor, GroupId, Key, SiteSet};
use crate::protocol::key_count::KeyCount;
use crate::protocol::message::{Listed, Message, SiteMessage};
use crate::protocol::paxos::record::ValueInfo;
use crate::protocol::reconfig::catalog::Catalog;
use crate::protocol::transaction::inquiry::{FoundKeys, KeySearch};
use crate::transport::wire::Frame;

/// A change of plan during a listing has it start again, this often at most.
const TRIES: usize = 5;
/// A search ends once its keys take this much memory.
const MAX_FOUND_BYTES: usize = 32 << 20;

pub struct Page {
    /// In order. Every key with a value, from the page's first hash to before `end`, is among them.
    pub keys: Vec<ScannedKey>,
    /// `None` for the last page.
    pub end: Option<u64>,
}

pub struct ScannedKey {
    pub key: Key,
    /// What the newest copy holds.
    pub value: Option<ValueInfo>,
    /// That is the key's current state. If not, only a read can tell.
    pub is_certain: bool,
}

impl Queries {
    pub async fn list(&self, first_hash: u64) -> Result<Page, Failure> {
        for _ in 0..TRIES {
            let catalog = self.network.catalog();
            let mut changes = self.network.catalog_changes();
            tokio::select! {
                page = self.list_under(&catalog, first_hash) => {
                    if self.network.catalog().revision == catalog.revision {
                        return page;
                    }
                }
                _ = changes.changed() => {}
            }
        }
        Err(Failure::TooSlow)
    }

    pub(super) async fn search(&self, search: &KeySearch) -> Result<FoundKeys, Failure> {
        let mut found = FoundKeys { keys: Vec::new(), end: Some(search.first_hash) };
        let mut bytes = 0;
        for _ in 0..search.max_pages {
            let Some(first_hash) = found.end.filter(|_| bytes < MAX_FOUND_BYTES) else { break };
            let Page { keys, end } = self.list(first_hash).await?;
            found.end = end.map(|end| end.max(first_hash.saturating_add(1)));
            for ScannedKey { key, value, is_certain } in keys {
                let is_wanted = key.database() == search.database
                    && found.end.is_none_or(|end| key.hash() < end)
                    && search.pattern.as_ref().is_none_or(|it| glob::matches(it, key.name()));
                if is_wanted && (value.is_some() || !is_certain) {
                    bytes += key.name().len() + size_of::<(Key, Option<u8>)>();
                    found.keys.push((key, value.filter(|_| is_certain).map(|value| value.kind)));
                }
            }
        }
        Ok(found)
    }

    /// By database, as the nearest sites know them. `None` if some keys' sites do not answer in time.
    pub async fn count_keys(&self, patience: Duration) -> Option<BTreeMap<u16, KeyCount>> {
        let catalog = self.network.catalog();
        let layouts = catalog.serving().flat_map(|group| {
            group.layouts().map(|(index, layout)| (group.id, index, layout.sites.clone()))
        });
        let mut uncounted = Vec::from_iter(layouts);
        let mut totals = BTreeMap::<u16, KeyCount>::new();
        let mut asked = self.reaches_any_site().then(|| self.ask_all(SiteMessage::CountKeys))?;
        let gives_up_at = Instant::now() + patience;
        while !uncounted.is_empty() {
            let ((group, site), answer) = timeout_at(gives_up_at, asked.next()).await.ok()??;
            let Frame::Protocol(Message::Site(_, SiteMessage::KeyCounts(counts))) = answer else {
                continue;
            };
            for (_, index, _) in
                uncounted.extract_if(.., |it| it.0 == group && it.2.contains(&site))
            {
                for ((_, database), count) in
                    counts.iter().filter(|it| usize::from(it.0.0) == index)
                {
                    *totals.entry(*database).or_default() += *count;
                }
            }
        }
        Some(totals)
    }

    /// Hears enough sites that every key with a chosen version is in one of their pages.
    async fn list_under(&self, catalog: &Catalog, first_hash: u64) -> Result<Page, Failure> {
        let mut asked =
            self.ask_all(SiteMessage::List { within: None, from: Cursor::Hash(first_hash) });
        let mut answered = BTreeMap::<GroupId, SiteSet>::new();
        let count = |answered: &BTreeMap<GroupId, SiteSet>, group, sites: &[_]| {
            answered
                .get(&group)
                .map_or(0, |set| sites.iter().filter(|it| set.contains(**it)).count())
        };
        let (mut copies, mut end) = (BTreeMap::<Key, Vec<Listed>>::new(), None);
        while !catalog.serving().all(|group| {
            group
                .layouts()
                .all(|(_, it)| count(&answered, group.id, &it.sites) >= it.blocking_set())
        }) {
            let ((group, site), answer) = asked.next().await.ok_or(Failure::NoQuorum)?;
            if let Frame::Protocol(Message::Site(_, SiteMessage::Listing { keys, next, .. })) =
                answer
                && catalog.group(group).is_some()
            {
                answered.entry(group).or_default().insert(site);
                keys.into_iter().for_each(|it| copies.entry(it.key.clone()).or_default().push(it));
                end = end.into_iter().chain(next.as_ref().map(Cursor::hash)).min();
            }
        }
        let now = self.network.clock.now();
        let keys = copies.into_iter().filter(|(key, _)| end.is_none_or(|end| key.hash() <= end));
        let keys = keys.map(|(key, copies)| {
            let homes = catalog.homes(&key);
            let home = catalog.group(homes.from).map(|it| &it.plan.layout(key.name()).sites);
            let value = copies.iter().max_by_key(|it| it.done).and_then(|it| it.value.clone());
            // The sites' word is taken only if all of them give the same.
            let is_certain = homes.from == homes.to
                && home.is_some_and(|sites| copies.len() == count(&answered, homes.from, sites))
                && copies.iter().all(|it| !it.has_open && it.done == copies[0].done)
                && value.as_ref().is_none_or(|it| {
                    ![INTENT_KIND, SEAL_KIND].contains(&it.kind)
                        && it.expires_at.is_none_or(|time| time > now.wall && now.is_trusted())
                });
            ScannedKey { key, value, is_certain }
        });
        Ok(Page { keys: keys.collect(), end })
    }
}
