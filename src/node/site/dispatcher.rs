//! Hands each incoming connection to the endpoint of the group that it names.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tracing::{Instrument, debug, warn};

use super::endpoint::GroupEndpoint;
use crate::node::driver::lock;
use crate::protocol::ids::GroupId;
use crate::transport::listen::{Handshake, InboundPeer, Listener};
use crate::transport::network::Network;

pub(crate) struct Dispatcher {
    network: Network,
    /// By fingerprint.
    endpoints: Mutex<HashMap<u64, Arc<GroupEndpoint>>>,
    next_warning: Mutex<Instant>,
}

impl Dispatcher {
    pub fn new(network: Network) -> Arc<Self> {
        Arc::new(Self {
            network,
            endpoints: Mutex::default(),
            next_warning: Mutex::new(Instant::now()),
        })
    }

    pub fn open(&self, endpoint: &Arc<GroupEndpoint>) {
        lock(&self.endpoints).insert(endpoint.local.group.fingerprint, endpoint.clone());
    }

    pub fn shut(&self, group: GroupId) {
        lock(&self.endpoints).remove(&group.fingerprint);
    }

    pub fn endpoints(&self) -> Vec<Arc<GroupEndpoint>> {
        lock(&self.endpoints).values().cloned().collect()
    }

    pub async fn serve(self: Arc<Self>, listener: Arc<Listener>) {
        let mut inbound_peers = JoinSet::new();
        while let Some(incoming) = listener.accept().await {
            while inbound_peers.try_join_next().is_some() {}
            inbound_peers.spawn(self.clone().receive(incoming).in_current_span());
        }
    }

    async fn receive(self: Arc<Self>, incoming: Handshake) {
        let address = incoming.remote_address();
        let find = |fingerprint| lock(&self.endpoints).get(&fingerprint).cloned();
        match InboundPeer::admit(incoming, &self.network, find).await {
            Ok((peer, endpoint)) => {
                if let Err(error) = endpoint.receive(peer).await {
                    debug!(%address, "a connection ended: {:?}", format!("{error:#}"));
                }
            }
            Err(error) if InboundPeer::is_harmless(&error) => {
                debug!(%address, "a peer left while connecting")
            }
            Err(error) => {
                let mut next_warning = lock(&self.next_warning);
                if Instant::now() >= *next_warning {
                    *next_warning = Instant::now() + Duration::from_secs(5);
                    warn!(%address, "turned a peer away: {:?}", format!("{error:#}"));
                }
            }
        }
    }
}
