//! QUIC between nodes, with mutual TLS.
//!
//! In each of its groups a node dials every site, and sends over that connection. A site answers a sidecar over
//! the connection that the sidecar opened. Delivery is best effort: the protocol retries.

mod authority;
mod channel;
mod congestion;
mod dial;
mod history;
mod identity;
mod listen;
mod meter;
mod network;
mod tls;
mod wan;
mod weather;
pub mod wire;
mod x509;

use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::time::SystemTime;

pub use authority::{Authority, Issued};
pub use channel::{Channel, Delivery, Sender};
pub use dial::{Link, LinkEvent, LinkNews, NotServed, dial};
pub use history::History;
pub use identity::{Identity, Role};
pub use listen::{Guest, Listener};
pub use meter::{Meter, peer_labels};
pub use network::Network;
pub use tls::{Credentials, server_tls};
pub use weather::{Wan, Weather};

use crate::plan::{Plan, SiteId};
use crate::protocol::{Group, GroupId, Incarnation, Member, Message, Peer, WallTime};

pub fn wall_clock() -> WallTime {
    let since_1970 = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    WallTime(since_1970.as_micros() as u64)
}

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
        let (plan, routes) = (group.plan.clone(), RwLock::default());
        Arc::new(Self { network, role, group: group.id, plan, incarnation, routes })
    }

    pub fn sender(&self, to: Peer) -> Option<Sender> {
        self.routes.read().expect("no holder panics").get(&to).cloned()
    }

    pub fn send(&self, to: Peer, message: Message) {
        if let Some(sender) = self.sender(to) {
            sender.send(&wire::Frame::Protocol(message));
        }
    }

    /// Sends to `peer` over `channel` until the returned guard is dropped or another one claims it.
    pub fn route<'a>(&'a self, peer: Peer, channel: &Channel) -> Route<'a> {
        let route = Route { local: self, peer, sender: channel.sender().clone() };
        route.claim();
        route
    }

    pub fn member(&self, site: SiteId) -> Member {
        Member { region: self.plan.region(site).clone(), shard: self.group.shard }
    }
}

pub struct Route<'a> {
    local: &'a Local,
    peer: Peer,
    sender: Sender,
}

impl Route<'_> {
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

impl Drop for Route<'_> {
    fn drop(&mut self) {
        let mut routes = self.local.routes.write().expect("no holder panics");
        if routes.get(&self.peer) == Some(&self.sender) {
            routes.remove(&self.peer);
        }
    }
}
