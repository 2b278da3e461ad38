//! Makes a site that lost its disk safe to vote again.
//!
//! It first *fences* the other sites: they refuse every ballot from before now. Then it copies
//! every key that they list.
//!
//! Invariant: it votes only once no ballot that its forgotten votes could count toward can gain
//! another, and it holds every version that it may have helped to choose. The paper assumes that
//! sites keep their data.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::acceptor::Acceptor;
use super::listing::PeerListing;
use super::repair::Repairs;
use super::standing::Standing;
use super::store::{Store, StoreResult};
use crate::plan::SiteId;
use crate::protocol::env::{Env, Output};
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Peer, SiteSet, Uid, WallTime};
use crate::protocol::message::{Message, SiteMessage};
use crate::protocol::reconfig::catalog::Group;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RebuildProgress {
    /// The most records that any other site has reported.
    pub total_records: u64,
    /// The sites that the rebuild needs and has no use of.
    pub waiting_for: Vec<SiteId>,
}

pub struct Rebuild {
    site: SiteId,
    tag: Uid,
    /// `None` while the other sites' ceilings are still being collected.
    fence: Option<WallTime>,
    /// The sites that have answered under `tag`.
    answered: SiteSet,
    ask_again_at: Duration,
    listed: SiteSet,
    walk: Option<PeerListing>,
    total_records: u64,
}

/// Answers a `Fence` from the site `from`.
pub fn fence<S: Store>(
    (from, tag): (SiteId, Uid),
    at: Option<WallTime>,
    acceptor: &mut Acceptor<S>,
    env: &mut Env,
) {
    if let Some(at) = at {
        if env.is_absurd_ceiling(at) {
            return env.count(ProtocolEvent::ClockAhead);
        }
        acceptor.raise_floor(at);
        note_rebuild(from, at, acceptor);
    }
    let meta = acceptor.durable.meta();
    let records = acceptor.durable.inventory.records;
    let fenced = SiteMessage::Fenced {
        ceiling: meta.ceiling,
        rebuild_fences: meta.rebuild_fences.clone(),
        records,
    };
    acceptor.durable.send_when_durable(Peer::Site(from), Message::Site(tag, fenced), env);
}

fn note_rebuild<S: Store>(site: SiteId, fence_time: WallTime, acceptor: &mut Acceptor<S>) {
    acceptor.durable.update_meta(|meta| {
        let known = meta.rebuild_fences.entry(site).or_default();
        *known = fence_time.max(*known);
    });
}

fn peers(own: SiteId, env: &Env) -> Vec<SiteId> {
    let sites = env.catalog.group(env.group).map(Group::sites).unwrap_or_default();
    sites.into_iter().filter(|peer| *peer != own).collect()
}

/// Whether `sites` leaves at most `f` out of each of the layouts of `own`, which counts as left out.
fn suffices(own: SiteId, sites: SiteSet, env: &Env) -> bool {
    let mut layouts = env.layouts_in_use().map(|(_, it)| it).filter(|it| it.sites.contains(&own));
    layouts.all(|it| it.sites.iter().filter(|site| !sites.contains(**site)).count() <= it.faults)
}

pub fn can_finish(own: SiteId, env: &Env) -> bool {
    suffices(own, peers(own, env).into_iter().filter(|peer| env.reaches(*peer)).collect(), env)
}

impl Rebuild {
    pub fn new(site: SiteId, env: &mut Env) -> Self {
        Self {
            site,
            tag: env.new_id(),
            fence: None,
            answered: SiteSet::default(),
            ask_again_at: Duration::ZERO,
            listed: SiteSet::default(),
            walk: None,
            total_records: 0,
        }
    }

    pub fn progress(&self, env: &Env) -> RebuildProgress {
        let (up, mut down): (Vec<_>, Vec<_>) =
            (peers(self.site, env).into_iter()).partition(|peer| {
                self.answered.contains(*peer) && env.reaches(*peer) || self.listed.contains(*peer)
            });
        if suffices(self.site, up.into_iter().collect(), env) {
            down.clear();
        }
        RebuildProgress { total_records: self.total_records, waiting_for: down }
    }

    /// Returns whether the site now votes.
    pub fn tick<S: Store>(
        &mut self,
        acceptor: &mut Acceptor<S>,
        repairs: &Repairs,
        env: &mut Env,
    ) -> bool {
        if env.now.monotonic >= self.ask_again_at {
            self.ask_again_at = env.now.monotonic + env.patience(0);
            for peer in
                peers(self.site, env).into_iter().filter(|peer| !self.answered.contains(*peer))
            {
                let fence = Message::Site(self.tag, SiteMessage::Fence { at: self.fence });
                env.outputs.push(Output::Send(Peer::Site(peer), fence));
            }
        }
        if self.fence.is_none() || !suffices(self.site, self.answered, env) {
            return false;
        }
        if suffices(self.site, self.listed, env) {
            if repairs.backlog() == 0 {
                acceptor.durable.update_meta(|meta| meta.standing = Standing::Voting);
            }
            return repairs.backlog() == 0;
        }
        self.walk.take_if(|walk| !walk.tick(repairs, env));
        if self.walk.is_none() {
            let unlisted = peers(self.site, env).into_iter().filter(|peer| {
                self.answered.contains(*peer) && !self.listed.contains(*peer) && env.reaches(*peer)
            });
            let nearest = unlisted.min_by_key(|peer| env.round_trip(*peer));
            self.walk = nearest.map(|peer| PeerListing::new(peer, None));
        }
        false
    }

    pub fn receive<S: Store>(
        &mut self,
        (from, tag, message): (SiteId, Uid, &SiteMessage),
        acceptor: &mut Acceptor<S>,
        repairs: &mut Repairs,
        env: &mut Env,
    ) -> StoreResult {
        if let SiteMessage::Fenced { ceiling, rebuild_fences, records } = message
            && tag == self.tag
        {
            // The fence would carry one site's wrong clock to all of them, for good.
            if env.is_absurd_ceiling(*ceiling) {
                env.count(ProtocolEvent::ClockAhead);
                return Ok(());
            }
            self.answered.insert(from);
            self.total_records = self.total_records.max(*records);
            // Some site in every Phase 1 quorum of a forgotten promise has a ceiling above it.
            acceptor.raise_floor(*ceiling);
            rebuild_fences
                .iter()
                .for_each(|(site, fence_time)| note_rebuild(*site, *fence_time, acceptor));
            if self.fence.is_none() && suffices(self.site, self.answered, env) {
                let fence = acceptor.durable.meta().ceiling.plus(Duration::from_micros(1));
                note_rebuild(self.site, fence, acceptor);
                *self = Self {
                    fence: Some(fence),
                    total_records: self.total_records,
                    ..Self::new(self.site, env)
                };
            }
        } else if let Some(walk) = &mut self.walk
            && walk.receive((self.site, tag, message), acceptor, repairs, env)?
        {
            self.listed.insert(walk.peer);
            self.walk = None;
        }
        Ok(())
    }
}
