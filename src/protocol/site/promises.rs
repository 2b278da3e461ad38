//! The ballot that a site has promised for each key, in memory only.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::{Ballot, Key, WallTime};

const MAX_PROMISES: usize = 1 << 17;

/// Forgetting a promise raises the floor, which counts as promised for every key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Promises {
    floor: Ballot,
    by_key: BTreeMap<Key, Ballot>,
    by_ballot: BTreeSet<(Ballot, Key)>,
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
        }
        self.by_ballot.insert((ballot, key.clone()));
        if self.by_key.len() > MAX_PROMISES {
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
            self.raise_floor(ballot);
        }
    }
}
