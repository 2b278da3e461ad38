//! What a front-end keeps between commands: which keys are contended, and the ballots that it can
//! use again without Phase 1, as in Multi-Paxos.
//!
//! Invariant: a kept ballot is handed out once, so it never proposes two values for one version.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::admission::Admission;
use super::cache::Cache;
use crate::plan::region::Region;
use crate::protocol::env::Env;
use crate::protocol::fast_map::FastMap;
use crate::protocol::ids::{Key, WallTime};
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::paxos::ballot::ValueId;
use crate::protocol::paxos::proposer::Proposer;
use crate::protocol::paxos::record::{Body, Replies, Slot};

const MAX_CONTENDED: usize = 16_384;
const MAX_PREPARED: usize = 2048;
/// A leader rewrites the keys that it holds in round after round, so larger bodies are worth keeping.
const LEADER_BODY_BYTES: usize = 1 << 20;
const MAX_KEPT_BYTES: usize = 8 << 20;
/// Roughly what a kept promise takes apart from its key, body and replies.
const KEPT_OVERHEAD_BYTES: usize = 768;

pub struct SharedState {
    /// `None` for a leader.
    pub region: Option<Region>,
    pub admission: Admission,
    pub cache: Cache,
    /// Keys whose writes go straight to the leader, and until when.
    contended: BTreeMap<Key, Duration>,
    kept: FastMap<Key, KeptPromise>,
    /// What has gone into `kept`, oldest first, with its size and when it is of no more use.
    kept_order: VecDeque<(Key, ValueId, usize, WallTime)>,
    kept_bytes: usize,
    /// Ballots whose Phase 1 has served a read, and until when they wait for the write.
    prepared: BTreeMap<Key, (Box<Proposer>, Duration)>,
}

/// A version chosen under a ballot of this front-end's, whose promises cover the next version too.
struct KeptPromise {
    chosen: Slot,
    body: Option<Bytes>,
}

impl SharedState {
    pub fn new(region: Option<Region>) -> Self {
        Self {
            region,
            admission: Admission::default(),
            cache: Cache::default(),
            contended: BTreeMap::new(),
            kept: FastMap::default(),
            kept_order: VecDeque::new(),
            kept_bytes: 0,
            prepared: BTreeMap::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.contended.is_empty() && self.kept_order.is_empty() && self.prepared.is_empty()
    }

    pub fn is_contended(&self, key: &Key) -> bool {
        self.contended.contains_key(key)
    }

    pub fn mark_contended(&mut self, key: &Key, env: &Env) {
        if self.contended.len() < MAX_CONTENDED || self.is_contended(key) {
            self.contended.insert(key.clone(), env.now.monotonic + env.tuning.leader_lead);
        }
    }

    pub fn keep(&mut self, key: &Key, mut chosen: Slot, body: Option<&Bytes>, env: &Env) {
        // It may be a slice of a client's whole input.
        if let Some(bytes) = chosen.header.inline_body() {
            chosen.header.body = Body::Inline(Bytes::copy_from_slice(bytes));
        }
        // Where others write too, the promise is likely lost by the next write, which would then
        // have wasted a round trip. A leader's intent sends those others to it.
        let is_leader = self.region.is_none();
        if chosen.header.recent.len() != 1 && !is_leader {
            return;
        }
        let replies = chosen.header.recent.iter().flat_map(|receipt| match &receipt.replies {
            Replies::Inline(replies) => &replies[..],
            _ => &[],
        });
        let body_limit = if is_leader { LEADER_BODY_BYTES } else { SMALL_BODY_BYTES };
        let key = key.detached();
        let body = body.filter(|it| it.len() <= body_limit).map(|it| Bytes::copy_from_slice(it));
        let parts = [key.name()].into_iter().chain(&body).chain(replies);
        let bytes = KEPT_OVERHEAD_BYTES + parts.map(Bytes::len).sum::<usize>();
        // Sites forget promises after the retention, and refuse the ballot from then on.
        let until = chosen.ballot.time.plus(env.tuning.retention / 2);
        self.kept_order.push_back((key.clone(), chosen.header.id, bytes, until));
        self.kept_bytes += bytes;
        self.kept.insert(key, KeptPromise { chosen, body });
        self.forget_old_promises(env);
    }

    /// `proposer` has finished Phase 1, and proposed nothing.
    pub fn keep_prepared(&mut self, key: &Key, proposer: Box<Proposer>, env: &Env) {
        if self.prepared.len() < MAX_PREPARED && proposer.moving_bytes() <= SMALL_BODY_BYTES {
            self.prepared.insert(key.clone(), (proposer, env.now.monotonic + env.patience(0)));
        }
    }

    /// A ballot of this front-end's under which the key's next version needs no Phase 1.
    pub fn take_promised(&mut self, key: &Key, env: &Env) -> Option<Box<Proposer>> {
        let kept = self.take_kept(key, env);
        if let Some((mut proposer, _)) = self.prepared.remove(key) {
            proposer.wake(env);
            return Some(proposer);
        }
        kept.map(|KeptPromise { chosen, body }| {
            Box::new(Proposer::resume(key.clone(), chosen, body, env))
        })
    }

    fn take_kept(&mut self, key: &Key, env: &Env) -> Option<KeptPromise> {
        let is_fresh = |it: &KeptPromise| {
            env.now.ordering() < it.chosen.ballot.time.plus(env.tuning.retention / 2)
        };
        self.kept.remove(key).filter(is_fresh)
    }

    pub fn tick(&mut self, env: &Env) {
        self.contended.retain(|_, until| *until > env.now.monotonic);
        self.prepared.retain(|_, (_, until)| *until > env.now.monotonic);
        self.forget_old_promises(env);
    }

    fn forget_old_promises(&mut self, env: &Env) {
        while let Some((key, value, bytes, _)) = (self.kept_order).pop_front_if(|(.., until)| {
            self.kept_bytes > MAX_KEPT_BYTES || *until <= env.now.ordering()
        }) {
            self.kept_bytes -= bytes;
            if self.kept.get(&key).is_some_and(|kept| kept.chosen.header.id == value) {
                self.kept.remove(&key);
            }
        }
    }
}
