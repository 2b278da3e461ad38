//! Erases a tombstone once every site has promised that it holds that tombstone or nothing.
//!
//! The promises make each site deaf to older messages about the key, so none can revive it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::plan::SiteId;
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::survey::Survey;
use crate::protocol::{Env, Key, KeyMessage, Peer, Report, Slot, Uid};

const MAX_RUNNING: usize = 1024;

#[derive(Default)]
pub struct Erasures(BTreeMap<Key, Erasure>);

struct Erasure {
    tombstone: Slot,
    survey: Survey,
    gives_up_at: Duration,
}

impl Erasures {
    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_RUNNING
    }

    pub fn handles(&self, key: &Key, tag: Uid) -> bool {
        self.0.get(key).is_some_and(|erasure| erasure.survey.tag == tag)
    }

    pub fn start(&mut self, key: &Key, tombstone: &Slot, env: &mut Env) {
        let layout = env.layout(key);
        let all_are_up = env.reachable(&layout) == layout.sites.len();
        // A key created afterwards is born at or after this ballot, and must outrank the tombstone.
        let outranks = env.now.wall > tombstone.header.version.born;
        if !(all_are_up || removed(Rule::EraseOnlyWhenAllAgree))
            || !outranks
            || self.0.contains_key(key)
        {
            return;
        }
        let ballot = env.new_ballot(env.now.wall);
        env.broadcast(key, &KeyMessage::Prepare { ballot, delegate: None, with_body: false });
        let erasure = Erasure {
            tombstone: tombstone.clone(),
            survey: Survey::new(key.clone(), ballot.id),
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
        erasure.survey.add_promise(from, report);
        let layout = env.layout(key);
        let needed = if removed(Rule::EraseOnlyWhenAllAgree) {
            layout.quorums.phase2
        } else {
            layout.sites.len()
        };
        if erasure.survey.reports.len() < needed {
            return;
        }
        let agrees = |Report { record, synced, .. }: &Report| {
            *synced && record.open.is_none() && record.slots().all(|it| it.header.id == header.id)
        };
        if erasure.survey.reports.values().all(|report| agrees(report)) {
            env.broadcast(key, &KeyMessage::Erase { tombstone: header.id });
        }
        self.0.remove(key);
    }

    pub fn tick(&mut self, env: &Env) {
        self.0.retain(|_, erasure| env.now.monotonic < erasure.gives_up_at);
    }
}
