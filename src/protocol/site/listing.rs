//! Walks a peer's keys page by page, and queues a repair for each that this site lacks.

use std::time::Duration;

use super::acceptor::Acceptor;
use super::digests::hashes_in;
use super::repair::{Repairs, is_up_to_date};
use super::store::{Store, StoreResult};
use crate::plan::SiteId;
use crate::protocol::env::{Env, Output};
use crate::protocol::ids::{Cursor, Peer, Uid};
use crate::protocol::message::{Listed, Message, SiteMessage};
use crate::protocol::reconfig::catalog::Ownership;

const PAGE_KEYS: usize = 1000;
/// Bounds the share of a site's time that a peer's comparisons take.
const PAGE_PAUSE: Duration = Duration::from_millis(20);

type Within = Option<(u8, Vec<u16>)>;

/// The page that answers a `List`.
pub fn page<S: Store>(
    within: &Within,
    from: &Cursor,
    acceptor: &Acceptor<S>,
    env: &Env,
) -> StoreResult<SiteMessage> {
    let ranges = match within {
        Some((_, buckets)) => buckets.iter().map(|bucket| hashes_in(*bucket)).collect(),
        None => vec![0..=u64::MAX],
    };
    let mut records = Vec::new();
    for hashes in ranges.iter().filter(|hashes| *hashes.end() >= from.hash()) {
        let start = Cursor::Hash(*hashes.start());
        let start = if from.hash() >= *hashes.start() { from } else { &start };
        records.extend(acceptor.durable.store.scan(
            start,
            *hashes.end(),
            PAGE_KEYS - records.len(),
        )?);
        if records.len() == PAGE_KEYS {
            break;
        }
    }
    let next = records.get(PAGE_KEYS - 1).map(|(key, _)| Cursor::After(key.clone()));
    records.retain(|(key, _)| env.ownership(key) != Ownership::Gone);
    if let Some((layout, _)) = within {
        records.retain(|(key, _)| env.plan.layout_index(key.name()) == usize::from(*layout));
    }
    let keys = records.into_iter().map(|(key, record)| Listed {
        key,
        done: record.done_version(),
        value: record.done.as_ref().and_then(|done| done.header.value.clone()),
        has_open: record.open.is_some(),
        coded_len: record.slots().map(|slot| slot.header.coded_len() as u32).max().unwrap_or(0),
    });
    let erased_through = acceptor.durable.meta().erased_through;
    Ok(SiteMessage::Listing { keys: keys.collect(), next, erased_through })
}

/// The page that answers a `ListLeaving`.
pub fn leaving_page<S: Store>(
    from: &Cursor,
    acceptor: &Acceptor<S>,
    env: &Env,
) -> StoreResult<SiteMessage> {
    let mut page = page(&None, from, acceptor, env)?;
    if let SiteMessage::Listing { keys, .. } = &mut page {
        keys.retain(|listed| {
            matches!(env.ownership(&listed.key), Ownership::Leaving | Ownership::Closed)
        });
    }
    Ok(page)
}

pub struct PeerListing {
    pub peer: SiteId,
    /// `None` for a rebuild, which lists everything and heeds open proposals too.
    within: Within,
    from: Cursor,
    /// The request that is awaited.
    tag: Option<Uid>,
    since: Duration,
}

impl PeerListing {
    pub fn new(peer: SiteId, within: Within) -> Self {
        Self { peer, within, from: Cursor::START, tag: None, since: Duration::ZERO }
    }

    /// Asks for the next page when it is due, or again. Returns false once the peer is gone.
    pub fn tick(&mut self, repairs: &Repairs, env: &mut Env) -> bool {
        let wait = if self.tag.is_some() { 2 * env.patience(0) } else { PAGE_PAUSE };
        if env.now.monotonic >= self.since + wait && !repairs.is_full() {
            // The same id again, so that a slow reply is not wasted.
            let tag = self.tag.unwrap_or_else(|| env.new_id());
            self.tag = Some(tag);
            self.since = env.now.monotonic;
            let list = SiteMessage::List { within: self.within.clone(), from: self.from.clone() };
            env.outputs.push(Output::Send(Peer::Site(self.peer), Message::Site(tag, list)));
        }
        env.reaches(self.peer)
    }

    /// Returns whether that was the last page.
    pub fn receive<S: Store>(
        &mut self,
        (site, tag, message): (SiteId, Uid, &SiteMessage),
        acceptor: &mut Acceptor<S>,
        repairs: &mut Repairs,
        env: &Env,
    ) -> StoreResult<bool> {
        let SiteMessage::Listing { keys, next, erased_through } = message else { return Ok(false) };
        if self.tag.take_if(|awaited| *awaited == tag).is_none() {
            return Ok(false);
        }
        let rebuilding = self.within.is_none();
        if rebuilding {
            acceptor.raise_erased_through(*erased_through);
        }
        for Listed { key, done, has_open, coded_len, .. } in keys {
            if !env.layout(key).sites.contains(&site) {
                continue;
            }
            let record = acceptor.record(key)?;
            // A rebuild that was interrupted may have a key's record and not all of its pages.
            let may_be_incomplete = rebuilding && (*has_open || record.has_manifest());
            if may_be_incomplete || !is_up_to_date(&record, *done) {
                repairs.add(key, *coded_len as usize);
            }
        }
        self.since = env.now.monotonic;
        self.from = next.clone().unwrap_or(Cursor::START);
        Ok(next.is_none())
    }
}
