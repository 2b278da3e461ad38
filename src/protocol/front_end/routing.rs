//! What a front-end remembers of keys between commands, to choose where the next goes first.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::memory::Memory;
use crate::plan::Region;
use crate::protocol::{
    Body, Env, Key, Receipt, Replies, SMALL_BODY_BYTES, Slot, ValueId, WallTime,
};

const MAX_CONTENDED: usize = 16_384;
const MAX_KEPT_BYTES: usize = 8 << 20;
/// Roughly what a kept promise takes apart from its key, body and replies.
const KEPT_OVERHEAD_BYTES: usize = 768;

pub struct Routing {
    pub region: Region,
    pub memory: Memory,
    /// Keys whose writes go straight to the leader, and until when.
    contended: BTreeMap<Key, Duration>,
    kept: BTreeMap<Key, Box<Kept>>,
    /// What has gone into `kept`, oldest first, with its size and when it is of no more use.
    kept_order: VecDeque<(Key, ValueId, usize, WallTime)>,
    kept_bytes: usize,
}

/// A version chosen under a ballot of this front-end's, whose promises cover the next version too.
pub struct Kept {
    pub chosen: Slot,
    pub body: Option<Bytes>,
}

impl Routing {
    pub fn new(region: Region) -> Self {
        let (memory, contended, kept, kept_order, kept_bytes) = Default::default();
        Self { region, memory, contended, kept, kept_order, kept_bytes }
    }

    pub fn is_idle(&self) -> bool {
        self.contended.is_empty() && self.kept_order.is_empty()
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
        if let Body::Inline(bytes) = &mut chosen.header.body {
            *bytes = Bytes::copy_from_slice(bytes);
        }
        // Where others write too, the promise is likely lost by the next write, which would then
        // have wasted a round.
        let [Receipt { replies: Replies::Inline(replies), .. }] = &chosen.header.recent[..] else {
            return;
        };
        let key = key.detached();
        let body =
            body.filter(|it| it.len() <= SMALL_BODY_BYTES).map(|it| Bytes::copy_from_slice(it));
        let parts = [key.name()].into_iter().chain(&body).chain(replies);
        let bytes = KEPT_OVERHEAD_BYTES + parts.map(Bytes::len).sum::<usize>();
        // Sites forget promises after the retention, and refuse the ballot from then on.
        let until = chosen.ballot.time.plus(env.tuning.retention / 2);
        self.kept_order.push_back((key.clone(), chosen.header.id, bytes, until));
        self.kept_bytes += bytes;
        self.kept.insert(key, Box::new(Kept { chosen, body }));
        self.forget_old_promises(env);
    }

    pub fn take_kept(&mut self, key: &Key, env: &Env) -> Option<Kept> {
        let is_fresh =
            |it: &Kept| env.now.wall < it.chosen.ballot.time.plus(env.tuning.retention / 2);
        self.kept.remove(key).map(|kept| *kept).filter(is_fresh)
    }

    pub fn tick(&mut self, env: &Env) {
        self.contended.retain(|_, until| *until > env.now.monotonic);
        self.forget_old_promises(env);
    }

    fn forget_old_promises(&mut self, env: &Env) {
        while let Some((key, value, bytes, _)) = (self.kept_order)
            .pop_front_if(|(.., until)| self.kept_bytes > MAX_KEPT_BYTES || *until <= env.now.wall)
        {
            self.kept_bytes -= bytes;
            if self.kept.get(&key).is_some_and(|kept| kept.chosen.header.id == value) {
                self.kept.remove(&key);
            }
        }
    }
}
