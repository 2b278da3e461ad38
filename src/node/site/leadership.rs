//! A site as a leader of transactions.

use std::sync::{Arc, OnceLock};

use crate::node::front_end::FrontEndNode;
use crate::node::front_end::call::Call;
use crate::protocol::command::machine::Machine;
use crate::protocol::transaction::leader_messages::LeaderRequest;
use crate::protocol::tuning::Tuning;
use crate::transport::channel::Sender;
use crate::transport::network::Network;
use crate::transport::tls::identity::Role;

/// A site as a leader: a front-end of its own, which reaches every shard. Most sites never need
/// one, so it starts with the first request.
pub(crate) struct Leadership {
    network: Network,
    tuning: Tuning,
    machine: Arc<dyn Machine>,
    node: OnceLock<FrontEndNode<Call>>,
}

impl Leadership {
    pub fn new(network: Network, tuning: Tuning, machine: Arc<dyn Machine>) -> Arc<Self> {
        Arc::new(Self { network, tuning, machine, node: OnceLock::new() })
    }

    pub fn handle(&self, number: u64, request: LeaderRequest, sidecar: Sender) {
        let node = self.node.get_or_init(|| {
            let tuning = self.tuning.clone();
            let machine = self.machine.clone();
            FrontEndNode::start(self.network.clone(), Role::Leader, tuning, machine)
        });
        node.coordinator.lead(number, request, sidecar);
    }
}
