//! The ballot that a site has promised for each key, in memory only, so that Phase 1 needs no sync.
//!
//! Invariant: a key's promise never falls. What is forgotten passes to the *floor*, which counts as
//! promised for every key. After a restart the floor is the stored *ceiling*, a time later than
//! every ballot that was promised.

use std::time::Duration;

use crate::protocol::fast_map::FastMap;
use crate::protocol::ids::{Key, WallTime};
use crate::protocol::paxos::ballot::Ballot;

/// Their table takes 8 MiB, or twice that after many removals.
const MAX_PROMISES: usize = 200_000;
/// Forgetting visits every promise, so it waits until some are overdue by this much.
const FORGETTING_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Promises {
    floor: Ballot,
    /// By fingerprint. Keys that share one share the higher promise, as all keys share the floor.
    by_key: FastMap<u64, Ballot>,
    /// No promise in the map is earlier.
    earliest: WallTime,
}

impl Promises {
    pub fn of(&self, key: &Key) -> Ballot {
        self.by_key.get(&key.fingerprint()).map_or(self.floor, |ballot| self.floor.max(*ballot))
    }

    pub fn raise(&mut self, key: &Key, ballot: Ballot) {
        if ballot <= self.floor {
            return;
        }
        let promised = self.by_key.entry(key.fingerprint()).or_default();
        *promised = ballot.max(*promised);
        self.earliest = self.earliest.min(ballot.time);
        if self.by_key.len() > MAX_PROMISES {
            let mut ballots = Vec::from_iter(self.by_key.values().copied());
            let (_, &mut quartile, _) = ballots.select_nth_unstable(MAX_PROMISES / 4);
            self.forget(|ballot| ballot <= quartile);
        }
    }

    pub fn raise_floor(&mut self, floor: Ballot) {
        self.floor = self.floor.max(floor);
    }

    pub fn forget_before(&mut self, time: WallTime) {
        if self.earliest.plus(FORGETTING_DELAY) < time {
            self.forget(|ballot| ballot.time < time);
            self.earliest = time;
            let length = self.by_key.len();
            self.by_key.shrink_to(4 * length);
        }
    }

    fn forget(&mut self, is_old: impl Fn(Ballot) -> bool) {
        let forgotten = self.by_key.extract_if(|_, ballot| is_old(*ballot));
        self.floor = forgotten.fold(self.floor, |floor, (_, ballot)| floor.max(ballot));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_promise_falls_and_only_old_ones_pass_to_the_floor() {
        let key = |number: u64| Key::new(0, number.to_be_bytes().to_vec().into());
        let ballot = |number| Ballot::at(WallTime(number * 100));
        let count = 2 * MAX_PROMISES as u64;
        let mut promises = Promises::default();
        (1..=count).for_each(|number| promises.raise(&key(number), ballot(number)));
        assert!(promises.by_key.len() <= MAX_PROMISES);
        promises.raise(&key(count), ballot(count - 1));
        promises.forget_before(ballot(count - 9).time);
        assert_eq!((promises.by_key.len(), promises.floor), (10, ballot(count - 10)));
        assert!((1..=count).all(|number| promises.of(&key(number)) >= ballot(number)));
    }
}
