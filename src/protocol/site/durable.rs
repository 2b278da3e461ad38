//! A site's store, with what is not yet durable and the replies that wait for it. This is where a
//! vote is made durable: [`DurableState::send_when_durable`] holds it until the node reports that
//! the store has synced.
//!
//! Invariant: no vote leaves before all that was written ahead of it is on disk. The paper assumes
//! as much in its proof (appendix A.1).

use std::collections::VecDeque;
use std::time::Duration;

use super::changes::Change;
use super::digests::bucket_of;
use super::inventory::Inventory;
use super::progress::Progress;
use super::standing::Standing;
use super::store::{Meta, NewPages, Store, StoreChange};
use crate::plan::SiteId;
use crate::protocol::env::{Env, Output};
use crate::protocol::fast_map::FastMap;
use crate::protocol::ids::{Key, Peer, WallTime};
use crate::protocol::message::Message;
use crate::protocol::pages::page::PageId;
use crate::protocol::pages::split::PageSplit;
use crate::protocol::paxos::ballot::ValueId;
use crate::protocol::paxos::read_span::Unchanged;
use crate::protocol::paxos::record::{Record, Split};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DurableState<S> {
    pub store: S,
    pub inventory: Inventory,
    meta: Meta,
    written: u64,
    synced: u64,
    /// The number of the latest change to `meta`.
    meta_written: u64,
    durable: Progress,
    /// What `durable` becomes once the change of each number is.
    unsynced_progress: VecDeque<(u64, Progress)>,
    site: SiteId,
    unsynced_keys: FastMap<Key, u64>,
    /// The number of the latest change to any key in each bucket of hashes.
    changed_at: FastMap<u16, u64>,
    held: VecDeque<(u64, Peer, Message)>,
    /// The collector takes them on every tick.
    page_notices: Vec<PageNotice>,
    /// `None` while nobody takes them.
    pub changes: Option<Vec<(Key, Change)>>,
}

/// News of a change to a key that has or had pages.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PageNotice {
    pub key: Key,
    pub at: Duration,
    pub added_pages: usize,
    /// It has learnt of a version that it did not vote for, or has lost a page.
    pub may_lack_pages: bool,
    pub needs_no_pages: bool,
}

impl PageNotice {
    fn new(key: &Key, env: &Env) -> Self {
        Self {
            key: key.clone(),
            at: env.now.monotonic,
            added_pages: 0,
            may_lack_pages: false,
            needs_no_pages: false,
        }
    }
}

impl<S: Store> DurableState<S> {
    const MAX_HELD: usize = 1 << 17;

    pub fn new(site: SiteId, store: S, inventory: Inventory) -> Self {
        let meta = store.meta();
        Self {
            store,
            inventory,
            durable: Self::progress_in(&meta, site),
            unsynced_progress: VecDeque::new(),
            site,
            meta,
            written: 0,
            synced: 0,
            meta_written: 0,
            unsynced_keys: FastMap::default(),
            changed_at: FastMap::default(),
            held: VecDeque::new(),
            page_notices: Vec::new(),
            changes: None,
        }
    }

    pub fn meta(&self) -> &Meta {
        &self.meta
    }

    pub fn durable_ceiling(&self) -> WallTime {
        self.durable.ceiling
    }

    fn progress_in(meta: &Meta, site: SiteId) -> Progress {
        let rebuilt_at = meta.rebuild_fences.get(&site).copied().unwrap_or_default();
        Progress { rebuilt_at, ceiling: meta.ceiling }
    }

    pub fn progress(&self) -> Progress {
        self.durable
    }

    /// Makes the progress show the changes so far, by the least step of the ceiling.
    pub fn mark_progress(&mut self) {
        if self.written > self.meta_written {
            self.update_meta(|meta| meta.ceiling = meta.ceiling.plus(Duration::from_micros(1)));
        }
    }

    pub fn is_synced(&self, key: &Key) -> bool {
        !self.unsynced_keys.contains_key(key)
    }

    /// A span of changes, up to the latest, none of which touched the key's record.
    pub fn unchanged(&self, key: &Key, env: &Env) -> Unchanged {
        let since = self.changed_at.get(&bucket_of(key.hash())).copied().unwrap_or(0);
        Unchanged { site: env.incarnation(), since, until: self.written }
    }

    pub fn update_meta(&mut self, update: impl FnOnce(&mut Meta)) {
        let before = self.meta.clone();
        update(&mut self.meta);
        assert!(
            self.meta.ceiling >= before.ceiling,
            "a restart would forget promises above a lowered ceiling"
        );
        assert!(
            self.meta.erased_through >= before.erased_through,
            "a retry must never take an erased receipt for none"
        );
        assert!(
            before.standing != Standing::Voting || self.meta.standing == Standing::Voting,
            "a site stops voting only by losing its disk"
        );
        if self.meta != before {
            self.store.write(StoreChange::Meta(self.meta.clone()));
            self.written += 1;
            self.meta_written = self.written;
            let progress = Self::progress_in(&self.meta, self.site);
            self.unsynced_progress.push_back((self.written, progress));
        }
    }

    pub fn replace(
        &mut self,
        key: &Key,
        (old, new): (Record, Record),
        split: Option<(ValueId, Split)>,
        env: &Env,
    ) {
        self.replace_with_pages(key, (old, new), split, None, env);
    }

    /// One change, so that no crash leaves a proposal without its pages.
    pub fn replace_with_pages(
        &mut self,
        key: &Key,
        (old, new): (Record, Record),
        split: Option<(ValueId, Split)>,
        pages: Option<NewPages>,
        env: &Env,
    ) {
        if old == new {
            return;
        }
        assert!(
            new.is_empty() || new.done_version() >= old.done_version(),
            "a chosen version gives way only to a later one, or to the key's erasure"
        );
        self.inventory.replace(key, &old, &new, &env.plan);
        if let Some(changes) = &mut self.changes {
            changes
                .extend(Change::between(&old, &new, env.now).map(|change| (key.clone(), change)));
        }
        if old.has_manifest() || new.has_manifest() {
            let paged = new.done.as_ref().filter(|done| done.header.manifest().is_some());
            let is_unheard_of = |id| old.slots().all(|slot| slot.header.id != id);
            self.page_notices.push(PageNotice {
                added_pages: pages.as_ref().map_or(0, |pages| pages.splits.len()),
                may_lack_pages: paged.is_some_and(|done| is_unheard_of(done.header.id)),
                needs_no_pages: !new.has_manifest(),
                ..PageNotice::new(key, env)
            });
        }
        self.store.write(StoreChange::Record { key: key.clone(), old, new, split, pages });
        self.written += 1;
        self.unsynced_keys.insert(key.clone(), self.written);
        self.changed_at.insert(bucket_of(key.hash()), self.written);
    }

    /// The key must have a record.
    pub fn add_pages(&mut self, key: &Key, splits: Vec<PageSplit>, env: &mut Env) {
        if !splits.is_empty() {
            self.page_notices
                .push(PageNotice { added_pages: splits.len(), ..PageNotice::new(key, env) });
            let pages = NewPages { splits, stamp: env.new_id() };
            self.store.write(StoreChange::AddPages(key.clone(), pages));
            self.written += 1;
        }
    }

    pub fn drop_pages(&mut self, key: &Key, ids: Vec<PageId>) {
        if !ids.is_empty() {
            self.store.write(StoreChange::DropPages(key.clone(), ids));
            self.written += 1;
        }
    }

    pub fn drop_corrupt_page(&mut self, key: &Key, id: PageId, env: &Env) {
        self.page_notices.push(PageNotice { may_lack_pages: true, ..PageNotice::new(key, env) });
        self.drop_pages(key, vec![id]);
    }

    pub fn take_page_notices(&mut self) -> Vec<PageNotice> {
        std::mem::take(&mut self.page_notices)
    }

    /// Sends the message once all that has been written so far is durable.
    pub fn send_when_durable(&mut self, to: Peer, message: Message, env: &mut Env) {
        if self.synced == self.written {
            env.outputs.push(Output::Send(to, message));
        } else if self.held.len() < Self::MAX_HELD {
            self.held.push_back((self.written, to, message));
        }
    }

    pub fn holds_replies(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn synced(&mut self, through: u64, env: &mut Env) {
        assert!(through <= self.written, "the store cannot have synced what was never written");
        self.synced = through;
        while let Some((_, progress)) = self.unsynced_progress.pop_front_if(|it| it.0 <= through) {
            self.durable = progress;
        }
        self.unsynced_keys.retain(|_, written| *written > through);
        // Each sync visits the whole table, so it must not keep the size that a stall gave it.
        let length = self.unsynced_keys.len();
        self.unsynced_keys.shrink_to(4 * length.max(256));
        while let Some((_, to, message)) = self.held.pop_front_if(|(needs, ..)| *needs <= through) {
            env.outputs.push(Output::Send(to, message));
        }
    }
}
