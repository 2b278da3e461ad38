//! The read leases that a site has granted, and the votes that wait for them.
//!
//! Invariant: a site sends no vote on a key while a lease that it granted may still run, even one
//! from before a restart. A holder has its lease from enough sites that every Phase 2 quorum
//! includes one, so nobody can see a later version meanwhile. Paper: the end of section 3.4.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::protocol::env::Env;
use crate::protocol::ids::{Incarnation, Key, Peer, Uid};
use crate::protocol::message::KeyMessage;
use crate::protocol::sabotage::{Rule, removed};

const MAX_GRANT_BYTES: usize = 16 << 20;
const GRANT_OVERHEAD_BYTES: usize = 512;
/// The oldest votes on a key are dropped past this, and new ones past that many keys.
const MAX_VOTES: usize = 256;
const MAX_BLOCKED_KEYS: usize = 1 << 14;

pub type Votes = Vec<(Peer, KeyMessage)>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Leases {
    /// By key and holder: its latest read, and when its lease ends.
    granted: BTreeMap<Key, BTreeMap<Incarnation, (Uid, Duration)>>,
    /// When to look whether a key's leases have all ended, oldest grant first.
    reviews: VecDeque<(Duration, Key)>,
    review_bytes: usize,
    /// The votes, and when to ask the holders again.
    blocked: BTreeMap<Key, (Votes, Duration)>,
    /// An earlier run may have granted leases until just before this.
    started: Option<Duration>,
}

impl Leases {
    /// The caller makes sure that the site has accepted nothing after the version that it reports.
    pub fn grant(
        &mut self,
        key: &Key,
        holder: Incarnation,
        tag: Uid,
        env: &Env,
    ) -> Option<Duration> {
        let lease = env.layout(key).lease?;
        if self.blocked.contains_key(key) || self.review_bytes > MAX_GRANT_BYTES {
            return None;
        }
        let until = env.now.monotonic + lease;
        let known = self.granted.entry(key.clone()).or_default().entry(holder).or_default();
        *known = (tag.max(known.0), until);
        self.reviews.push_back((until, key.clone()));
        self.review_bytes += GRANT_OVERHEAD_BYTES + key.name().len();
        Some(lease)
    }

    /// Returns the votes if they may be sent now.
    pub fn screen(&mut self, key: &Key, votes: Votes, env: &mut Env) -> Votes {
        if !self.is_leased(key, env) || removed(Rule::WithholdVotesUnderLease) {
            return votes;
        }
        if self.blocked.len() < MAX_BLOCKED_KEYS || self.blocked.contains_key(key) {
            let (waiting, _) = self.blocked.entry(key.clone()).or_default();
            waiting.extend(votes);
            waiting.drain(..waiting.len().saturating_sub(MAX_VOTES));
            self.revoke_if_due(key, env);
        }
        Votes::new()
    }

    fn is_leased(&mut self, key: &Key, env: &Env) -> bool {
        let (Some(lease), now) = (env.layout(key).lease, env.now.monotonic) else { return false };
        now < *self.started.get_or_insert(now) + lease && !removed(Rule::HonourLeasesAfterRestart)
            || self.granted.get(key).is_some_and(|holders| holders.values().any(|it| now < it.1))
    }

    fn revoke_if_due(&mut self, key: &Key, env: &mut Env) {
        let Some((_, due)) = self.blocked.get_mut(key).filter(|it| it.1 <= env.now.monotonic)
        else {
            return;
        };
        *due = env.now.monotonic + env.patience(0) / 2;
        for (holder, (tag, _)) in self.granted.get(key).into_iter().flatten() {
            env.send(Peer::FrontEnd(*holder), key, KeyMessage::Revoke { tag: *tag });
        }
    }

    /// Returns the votes that this frees.
    pub fn release(&mut self, key: &Key, holder: Incarnation, tag: Uid, env: &Env) -> Votes {
        if let Some(holders) = self.granted.get_mut(key)
            && holders.get(&holder).is_some_and(|(latest, _)| *latest == tag)
        {
            holders.remove(&holder);
        }
        self.unblock(key, env)
    }

    fn unblock(&mut self, key: &Key, env: &Env) -> Votes {
        let freed = (!self.is_leased(key, env)).then(|| self.blocked.remove(key));
        freed.flatten().map(|(votes, _)| votes).unwrap_or_default()
    }

    /// Returns the votes that the passing of time frees.
    pub fn tick(&mut self, env: &mut Env) -> Vec<(Key, Votes)> {
        let now = env.now.monotonic;
        self.started.get_or_insert(now);
        while let Some((_, key)) = self.reviews.pop_front_if(|(due, _)| *due <= now) {
            self.review_bytes -= GRANT_OVERHEAD_BYTES + key.name().len();
            if let Some(holders) = self.granted.get_mut(&key) {
                holders.retain(|_, (_, until)| now < *until);
                if holders.is_empty() {
                    self.granted.remove(&key);
                }
            }
        }
        let blocked: Vec<Key> = self.blocked.keys().cloned().collect();
        let freed = blocked.into_iter().map(|key| {
            let votes = self.unblock(&key, env);
            self.revoke_if_due(&key, env);
            (key, votes)
        });
        freed.collect()
    }
}
