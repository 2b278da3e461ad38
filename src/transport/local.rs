//! One role of a node in one group, and its routes to its peers.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, RwLock};

use tokio::sync::watch;

use super::channel::{Channel, Sender};
use super::network::Network;
use super::tls::identity::Role;
use super::wire::Frame;
use crate::plan::{Plan, SiteId};
use crate::protocol::ids::{GroupId, Incarnation, Peer};
use crate::protocol::message::Message;
use crate::protocol::queueing::Queueing;
use crate::protocol::reconfig::catalog::{Group, Member};
use crate::protocol::site::progress::ProgressReport;

/// One running role of a node in one group, as its peers see it.
pub struct Local {
    pub network: Network,
    pub role: Role,
    pub group: GroupId,
    /// Numbers the group's sites.
    pub plan: Arc<Plan>,
    pub incarnation: Incarnation,
    /// Only a site has any.
    pub progress: watch::Sender<Option<ProgressReport>>,
    is_rolled_back: AtomicBool,
    routes: RwLock<HashMap<Peer, Sender>>,
}

impl Local {
    pub fn new(network: Network, role: Role, group: &Group, incarnation: Incarnation) -> Arc<Self> {
        Arc::new(Self {
            network,
            role,
            group: group.id,
            plan: group.plan.clone(),
            incarnation,
            progress: watch::Sender::new(None),
            is_rolled_back: AtomicBool::new(false),
            routes: RwLock::default(),
        })
    }

    /// A peer has seen this site further along than its disk is.
    pub fn note_rollback(&self) {
        // A run that claims no past can have lost none.
        if self.progress.borrow().is_some_and(|report| report.at_start.is_some()) {
            self.is_rolled_back.store(true, Ordering::SeqCst);
        }
    }

    pub fn is_rolled_back(&self) -> bool {
        self.is_rolled_back.load(Ordering::SeqCst)
    }

    pub fn sender(&self, to: Peer) -> Option<Sender> {
        self.routes.read().expect("no holder panics").get(&to).cloned()
    }

    pub fn send(&self, to: Peer, message: Message) {
        if let Some(sender) = self.sender(to) {
            sender.send(&Frame::Protocol(message));
        }
    }

    /// What a site tells `peer` of the queues that the peer cannot see: that of the messages for it,
    /// and for a front-end also those between this site and the others, where its writes go next.
    pub(crate) fn queueing_for(&self, peer: Peer) -> Queueing {
        let towards_peer = self.sender(peer).map(|it| it.outbound_queueing()).unwrap_or_default();
        if matches!(peer, Peer::Site(_)) {
            return towards_peer;
        }
        let link = |site| match self.sender(Peer::Site(site)) {
            Some(sender) => Some(sender.queueing()),
            None => (*self.plan.region(site) == self.network.region).then(Queueing::default),
        };
        towards_peer.max(Queueing::of_quorum(&self.plan, link))
    }

    /// Sends to `peer` over `channel` until the returned guard is dropped or another one claims it.
    pub fn route<'a>(&'a self, peer: Peer, channel: &Channel) -> RouteGuard<'a> {
        let route = RouteGuard { local: self, peer, sender: channel.sender().clone() };
        route.claim();
        route
    }

    pub fn member(&self, site: SiteId) -> Member {
        Member { region: self.plan.region(site).clone(), shard: self.group.shard }
    }
}

pub struct RouteGuard<'a> {
    local: &'a Local,
    peer: Peer,
    sender: Sender,
}

impl RouteGuard<'_> {
    /// A peer that dials twice at once keeps either connection, and only its traffic shows which.
    pub fn claim(&self) {
        if self.local.sender(self.peer).as_ref() != Some(&self.sender) {
            self.local
                .routes
                .write()
                .expect("no holder panics")
                .insert(self.peer, self.sender.clone());
        }
    }
}

impl Drop for RouteGuard<'_> {
    fn drop(&mut self) {
        let mut routes = self.local.routes.write().expect("no holder panics");
        if routes.get(&self.peer) == Some(&self.sender) {
            routes.remove(&self.peer);
        }
    }
}
