//! One role of a node in one group, and its routes to its peers.

use std::collections::HashMap;
use std::sync::{Arc, RwLock};

use super::channel::{Channel, Sender};
use super::network::Network;
use super::tls::identity::Role;
use super::wire::Frame;
use crate::plan::{Plan, SiteId};
use crate::protocol::ids::{GroupId, Incarnation, Peer};
use crate::protocol::message::Message;
use crate::protocol::reconfig::catalog::{Group, Member};

/// One running role of a node in one group, as its peers see it.
pub struct Local {
    pub network: Network,
    pub role: Role,
    pub group: GroupId,
    /// Numbers the group's sites.
    pub plan: Arc<Plan>,
    pub incarnation: Incarnation,
    routes: RwLock<HashMap<Peer, Sender>>,
}

impl Local {
    pub fn new(network: Network, role: Role, group: &Group, incarnation: Incarnation) -> Arc<Self> {
        let plan = group.plan.clone();
        let routes = RwLock::default();
        Arc::new(Self { network, role, group: group.id, plan, incarnation, routes })
    }

    pub fn sender(&self, to: Peer) -> Option<Sender> {
        self.routes.read().expect("no holder panics").get(&to).cloned()
    }

    pub fn send(&self, to: Peer, message: Message) {
        if let Some(sender) = self.sender(to) {
            sender.send(&Frame::Protocol(message));
        }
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
