//! Erases a tombstone once every site has promised that it holds that tombstone or nothing.
//!
//! Invariant: an erased key stays deleted, since the promises make each site deaf to older messages
//! about it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::plan::SiteId;
use crate::protocol::env::Env;
use crate::protocol::ids::{Key, Peer, Uid};
use crate::protocol::message::{KeyMessage, Report};
use crate::protocol::paxos::quorum_replies::QuorumReplies;
use crate::protocol::paxos::record::Slot;
use crate::protocol::sabotage::{Rule, removed};

const MAX_RUNNING: usize = 1024;

#[derive(Default)]
pub struct Erasures(BTreeMap<Key, Erasure>);

struct Erasure {
    tombstone: Slot,
    replies: QuorumReplies,
    gives_up_at: Duration,
}

impl Erasures {
    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_RUNNING
    }

    pub fn handles(&self, key: &Key, tag: Uid) -> bool {
        self.0.get(key).is_some_and(|erasure| erasure.replies.tag == tag)
    }

    pub fn start(&mut self, key: &Key, tombstone: &Slot, env: &mut Env) {
        let layout = env.layout(key);
        let all_are_up = env.reachable(&layout) == layout.sites.len();
        // A key created afterwards is born at or after this ballot, and must outrank the tombstone.
        let outranks = env.now.ordering() > tombstone.header.version.born;
        if !(all_are_up || removed(Rule::EraseOnlyWhenAllAgree))
            || !outranks
            || self.0.contains_key(key)
        {
            return;
        }
        let ballot = env.new_ballot(env.now.ordering());
        env.broadcast(key, &KeyMessage::Prepare { ballot, delegate: None, with_body: false });
        let erasure = Erasure {
            tombstone: tombstone.clone(),
            replies: QuorumReplies::new(key.clone(), ballot.id),
            gives_up_at: env.now.monotonic + 2 * env.patience(0),
        };
        self.0.insert(key.clone(), erasure);
    }

    pub fn receive(&mut self, key: &Key, from: SiteId, message: KeyMessage, env: &mut Env) {
        let (Some(erasure), KeyMessage::Promise { report, .. }) = (self.0.get_mut(key), message)
        else {
            return;
        };
        let Slot { ballot, header, .. } = &erasure.tombstone;
        if report.record.done_version().is_some_and(|version| version < header.version) {
            let chosen = KeyMessage::Chosen { ballot: *ballot, header: header.clone() };
            env.send(Peer::Site(from), key, chosen);
        }
        erasure.replies.add_promise(from, report);
        let layout = env.layout(key);
        let needed = if removed(Rule::EraseOnlyWhenAllAgree) {
            layout.quorums.phase2
        } else {
            layout.sites.len()
        };
        if erasure.replies.reports.len() < needed {
            return;
        }
        let agrees = |Report { record, synced, .. }: &Report| {
            *synced && record.open.is_none() && record.slots().all(|it| it.header.id == header.id)
        };
        if erasure.replies.reports.values().all(|report| agrees(report)) {
            env.broadcast(key, &KeyMessage::Erase { tombstone: header.id });
        }
        self.0.remove(key);
    }

    pub fn tick(&mut self, env: &Env) {
        self.0.retain(|_, erasure| env.now.monotonic < erasure.gives_up_at);
    }
}
