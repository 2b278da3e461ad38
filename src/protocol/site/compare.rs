//! Compares this site's digests with each peer's in turn, and lists the buckets that differ. This
//! is anti-entropy, as in Dynamo. It only finds keys for `repair`, and changes nothing.

use std::time::Duration;

use super::acceptor::Acceptor;
use super::listing::PeerListing;
use super::repair::Repairs;
use super::store::{Store, StoreResult};
use crate::plan::SiteId;
use crate::protocol::env::{Env, Output};
use crate::protocol::ids::{Peer, Uid};
use crate::protocol::message::{Message, SiteMessage};

pub struct Comparison {
    /// Every layout that this site shares with a peer, and that peer. The next is in front.
    turns: Vec<(u8, SiteId)>,
    asked: Option<(Uid, u8, SiteId)>,
    /// The buckets that differed a moment ago, and the layout and peer to ask about them again.
    suspects: Option<(Vec<u16>, u8, SiteId)>,
    walk: Option<PeerListing>,
    next_at: Duration,
}

impl Comparison {
    pub fn new(site: SiteId, env: &Env) -> Self {
        let layouts = env.layouts_in_use().filter(|(_, it)| it.sites.contains(&site));
        let mut turns: Vec<(u8, SiteId)> = layouts
            .flat_map(|(index, layout)| layout.sites.iter().map(move |peer| (index as u8, *peer)))
            .filter(|(_, peer)| *peer != site)
            .collect();
        turns.sort_by_key(|(_, peer)| peer.0.wrapping_sub(site.0));
        Self { turns, asked: None, suspects: None, walk: None, next_at: Duration::ZERO }
    }

    fn next_turn(&mut self, env: &Env) -> Option<(u8, SiteId)> {
        let position = self.turns.iter().position(|(_, peer)| env.reaches(*peer))?;
        self.turns.rotate_left(position + 1);
        self.turns.last().copied()
    }

    pub fn tick<S: Store>(&mut self, acceptor: &Acceptor<S>, repairs: &Repairs, env: &mut Env) {
        self.walk.take_if(|walk| !walk.tick(repairs, env));
        if self.walk.is_some()
            || env.now.monotonic < self.next_at
            || !acceptor.has_room_for_values()
        {
            return;
        }
        if self.asked.is_some() {
            self.suspects = None;
        }
        let again = self.suspects.as_ref().map(|(_, layout, peer)| (*layout, *peer));
        let Some((layout, peer)) = again.or_else(|| self.next_turn(env)) else { return };
        let tag = env.new_id();
        self.asked = Some((tag, layout, peer));
        self.next_at = env.now.monotonic + env.tuning.compare_interval.max(env.patience(0));
        let compare =
            SiteMessage::Compare { layout, root: acceptor.durable.inventory.digests.root(layout) };
        env.outputs.push(Output::Send(Peer::Site(peer), Message::Site(tag, compare)));
    }

    pub fn receive<S: Store>(
        &mut self,
        (site, tag, message): (SiteId, Uid, &SiteMessage),
        acceptor: &mut Acceptor<S>,
        repairs: &mut Repairs,
        env: &Env,
    ) -> StoreResult {
        if let SiteMessage::Digests(theirs) = message
            && let Some((_, layout, peer)) = self.asked.take_if(|(asked, ..)| *asked == tag)
        {
            let mut buckets = acceptor
                .durable
                .inventory
                .digests
                .differing(layout, theirs.as_deref().unwrap_or(&[]));
            if let Some((earlier, ..)) = self.suspects.take() {
                buckets.retain(|bucket| earlier.binary_search(bucket).is_ok());
                self.walk =
                    (!buckets.is_empty()).then(|| PeerListing::new(peer, Some((layout, buckets))));
            } else if !buckets.is_empty() {
                // Under load most differ only by a write in flight, and are not worth listing.
                self.suspects = Some((buckets, layout, peer));
                self.next_at = env.now.monotonic + env.patience(0) / 2;
            }
        } else if let Some(walk) = &mut self.walk
            && walk.receive((site, tag, message), acceptor, repairs, env)?
        {
            self.walk = None;
        }
        Ok(())
    }
}
