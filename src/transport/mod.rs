//! QUIC between nodes, with mutual TLS.
//!
//! Every node dials every site, and sends to it over that connection. A site answers a sidecar over
//! the connection that the sidecar opened. Delivery is best effort: the protocol retries.

mod authority;
mod channel;
mod dial;
mod expiry;
mod identity;
mod listen;
mod meter;
mod tls;
mod wan;
pub mod wire;

use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::time::{Duration, SystemTime};

use tokio::sync::Semaphore;

pub use authority::{Authority, Issued};
pub use channel::{Channel, Delivery, Sender};
pub use dial::{Link, LinkEvent, dial};
pub use identity::{Identity, Role};
pub use listen::{Guest, Listener};
pub use meter::Meter;
pub use tls::{Credentials, server_tls};

use crate::plan::{Address, Plan, Region, SiteId};
use crate::protocol::{Incarnation, Message, Peer, WallTime};

pub fn wall_clock() -> WallTime {
    let since_1970 = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    WallTime(since_1970.as_micros() as u64)
}

/// A node's place in its deployment.
#[derive(Clone)]
pub struct Network {
    pub deployment: String,
    pub region: Region,
    pub plan: Arc<Plan>,
    pub credentials: Credentials,
    /// By site: where it listens, and the emulated one-way delay to it.
    pub sites: Vec<(Address, Duration)>,
}

/// One running role of a node, as its peers see it.
pub struct Local {
    pub network: Network,
    pub role: Role,
    pub incarnation: Incarnation,
    routes: RwLock<HashMap<Peer, Sender>>,
    /// Bounds the bytes of large frames that are arriving or waiting to be handled.
    inbound_budget: Arc<Semaphore>,
}

impl Local {
    pub fn new(network: Network, role: Role) -> Arc<Self> {
        Arc::new(Self {
            network,
            role,
            incarnation: Incarnation(rand::random()),
            routes: RwLock::default(),
            inbound_budget: Arc::new(Semaphore::new(2 * wire::MAX_FRAME_BYTES)),
        })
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

    /// The labels of a metric about a site.
    pub fn labels_for(&self, site: SiteId) -> [(&'static str, String); 4] {
        [
            ("region", self.network.region.to_string()),
            ("role", self.role.to_string()),
            ("site", self.region_of(site).to_string()),
            ("shard", "0".into()),
        ]
    }

    fn region_of(&self, site: SiteId) -> &Region {
        self.network.plan.region(site)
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
