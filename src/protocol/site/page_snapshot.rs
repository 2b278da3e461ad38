//! The pages that a site needed for a key at one moment.
//!
//! Invariant: a later version needs only pages that the snapshot reaches, or that a later proposal
//! brings. If the site voted for that proposal, it stored them after the snapshot.

use std::time::Duration;

use super::acceptor::Acceptor;
use super::store::{Store, StoreResult};
use crate::protocol::env::Env;
use crate::protocol::ids::{Key, Uid};
use crate::protocol::pages::page::PageId;
use crate::protocol::reconfig::catalog::Ownership;
use crate::protocol::sabotage::{Rule, removed};

#[derive(Clone)]
pub struct PageSnapshot {
    /// Those of the chosen version and of the open proposal.
    pub manifests: Vec<PageId>,
    pub taken_at: Duration,
    stamp: Uid,
}

impl PageSnapshot {
    pub fn take<S: Store>(key: &Key, acceptor: &Acceptor<S>, env: &mut Env) -> StoreResult<Self> {
        let mut record = acceptor.record(key)?;
        record.open.take_if(|_| removed(Rule::KeepPagesOfOpenProposals));
        let manifests = match env.ownership(key) {
            Ownership::Gone => Vec::new(),
            _ => record.slots().filter_map(|slot| slot.header.manifest()).collect(),
        };
        Ok(Self { manifests, taken_at: env.now.monotonic, stamp: env.new_id() })
    }

    /// Whether a page with that stamp was stored, or stored again, after the snapshot.
    pub fn precedes(&self, stamp: Uid) -> bool {
        stamp.origin == self.stamp.origin
            && stamp > self.stamp
            && !removed(Rule::KeepPagesStoredAfterTheSnapshot)
    }
}
