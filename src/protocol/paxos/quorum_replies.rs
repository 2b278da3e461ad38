//! The reports and splits that a reader or a proposer has collected for one key.
//!
//! Invariant: a body is returned only if it matches its header's checksum, so splits of different
//! values are never mixed. Paper: section 3.4.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::ballot::ValueId;
use super::record::{Body, Header, Slot, Split};
use crate::plan::SiteId;
use crate::protocol::env::Env;
use crate::protocol::ids::{Key, Peer, SiteSet, Uid, WallTime};
use crate::protocol::message::{KeyMessage, Report};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QuorumReplies {
    pub key: Key,
    pub tag: Uid,
    pub reports: BTreeMap<SiteId, Arc<Report>>,
    /// A body that was at hand from the start.
    pub held: Option<(ValueId, Bytes)>,
    bodies: BTreeMap<ValueId, PartialBody>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct PartialBody {
    splits: BTreeMap<usize, Bytes>,
    asked: SiteSet,
    answered: SiteSet,
}

/// How far the fetching of a body or of pages has come.
pub enum Availability<T> {
    Ready(T),
    Coming,
    Unobtainable,
}

impl QuorumReplies {
    pub fn new(key: Key, tag: Uid) -> Self {
        Self { key, tag, reports: BTreeMap::new(), held: None, bodies: BTreeMap::new() }
    }

    /// Notes that `site` sends its splits of these versions unasked.
    pub fn expect<'a>(&mut self, site: SiteId, headers: impl Iterator<Item = &'a Header>) {
        for header in headers {
            self.bodies.entry(header.id).or_default().asked.insert(site);
        }
    }

    pub fn add_promise(&mut self, site: SiteId, report: Report) {
        self.reports.insert(site, Arc::new(report));
        if self.reports.values().all(|report| report.rebuild_fences.is_empty()) {
            return;
        }
        // A promise made before a site lost its disk binds nobody any more.
        let fence_time = |report: &Report, site| report.rebuild_fences.get(&site).copied();
        let superseded: SiteSet = (self.reports.iter())
            .filter(|(site, own)| {
                self.reports.values().any(|it| fence_time(it, **site) > fence_time(own, **site))
            })
            .map(|(site, _)| *site)
            .collect();
        self.reports.retain(|site, _| !superseded.contains(*site));
    }

    pub fn add_split(&mut self, site: SiteId, value: ValueId, split: Option<Split>, env: &Env) {
        let Some(index) = env.layout(&self.key).split_index(site) else { return };
        let gathering = self.bodies.entry(value).or_default();
        gathering.asked.insert(site);
        gathering.answered.insert(site);
        if let Some(split) = split.filter(|split| split.is_intact(value, index)) {
            gathering.splits.insert(index, split.bytes);
        }
    }

    /// The highest version that any report knows to be chosen.
    pub fn highest_done(&self) -> Option<&Slot> {
        let done = self.reports.values().filter_map(|report| report.record.done.as_ref());
        done.max_by_key(|slot| (slot.header.version, slot.ballot))
    }

    pub fn erased_through(&self) -> WallTime {
        self.reports.values().map(|report| report.erased_through).max().unwrap_or_default()
    }

    /// The body, if enough of it is at hand.
    pub fn body(&self, header: &Header, env: &Env) -> Option<Bytes> {
        match header.body {
            Body::Inline(ref bytes) => Some(bytes.clone()),
            _ if let Some((_, body)) = self.held.as_ref().filter(|it| it.0 == header.id) => {
                Some(body.clone())
            }
            Body::Coded { length, checksum } | Body::Paged { length, checksum, .. } => {
                let splits = &self.bodies.get(&header.id)?.splits;
                let body = env.code(&self.key).decode(splits, length as usize)?;
                (xxh3_64(&body) == checksum).then_some(body)
            }
        }
    }

    /// The body, or else asks the nearest sites for as many splits as are missing.
    pub fn fetch(&mut self, header: &Header, env: &mut Env) -> Availability<Bytes> {
        if let Some(body) = self.body(header, env) {
            return Availability::Ready(body);
        }
        let layout = env.layout(&self.key);
        let mut sites = env.nearest(&layout);
        // A site that reported no split of it may have accepted it since, so it goes last.
        sites.sort_by_key(|site| match self.reports.get(site) {
            Some(report) if report.record.stored_splits().any(|held| held.id == header.id) => 0,
            None => 1,
            Some(_) => 2,
        });
        let gathering = self.bodies.entry(header.id).or_default();
        let is_awaited =
            |site| gathering.asked.contains(site) && !gathering.answered.contains(site);
        let mut awaited = sites.iter().filter(|site| is_awaited(**site)).count();
        for site in sites {
            if gathering.splits.len() + awaited < layout.data_splits && gathering.asked.insert(site)
            {
                let fetch = KeyMessage::Fetch { tag: self.tag, value: header.id };
                env.send(Peer::Site(site), &self.key, fetch);
                awaited += 1;
            }
        }
        if awaited > 0 { Availability::Coming } else { Availability::Unobtainable }
    }

    /// Stops waiting for the splits that were asked for, so that other sites are asked instead.
    pub fn give_up_on_late_splits(&mut self) {
        self.bodies.values_mut().for_each(|gathering| gathering.answered = gathering.asked);
    }
}
