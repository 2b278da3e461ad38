//! The ballot that a site has promised for each key, in memory only, so that Phase 1 needs no sync.
//!
//! Invariant: a key's promise never falls. What is forgotten passes to the *floor*, which counts as
//! promised for every key. After a restart the floor is the stored *ceiling*, a time later than
//! every ballot that was promised.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::ids::{Key, WallTime};
use crate::protocol::paxos::ballot::Ballot;

const MAX_BYTES: usize = 32 << 20;
/// Roughly what the two maps spend on a promise, apart from its key.
const ENTRY_BYTES: usize = 256;

/// Forgetting a promise raises the floor, which counts as promised for every key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Promises {
    floor: Ballot,
    by_key: BTreeMap<Key, Ballot>,
    by_ballot: BTreeSet<(Ballot, Key)>,
    bytes: usize,
}

impl Promises {
    pub fn of(&self, key: &Key) -> Ballot {
        self.by_key.get(key).map_or(self.floor, |ballot| self.floor.max(*ballot))
    }

    pub fn raise(&mut self, key: &Key, ballot: Ballot) {
        if ballot <= self.of(key) {
            return;
        }
        if let Some(old) = self.by_key.insert(key.clone(), ballot) {
            self.by_ballot.remove(&(old, key.clone()));
        } else {
            self.bytes += ENTRY_BYTES + key.name().len();
        }
        self.by_ballot.insert((ballot, key.clone()));
        while self.bytes > MAX_BYTES {
            self.forget_lowest();
        }
    }

    pub fn raise_floor(&mut self, floor: Ballot) {
        self.floor = self.floor.max(floor);
    }

    pub fn forget_before(&mut self, time: WallTime) {
        while self.by_ballot.first().is_some_and(|(ballot, _)| ballot.time < time) {
            self.forget_lowest();
        }
    }

    fn forget_lowest(&mut self) {
        if let Some((ballot, key)) = self.by_ballot.pop_first() {
            self.by_key.remove(&key);
            self.bytes -= ENTRY_BYTES + key.name().len();
            self.raise_floor(ballot);
        }
    }
}
