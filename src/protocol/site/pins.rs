//! The long readers that a site keeps old pages for. A reader renews its pin while it runs.
//!
//! Pins are in memory only, and measured in durations, so they need neither a write nor clocks that
//! agree. A site that restarts collects nothing for longer than it takes a reader to renew.
//!
//! Invariant: a pin that is lost costs its reader a fresh start, and never a wrong result.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::protocol::env::Env;
use crate::protocol::ids::Key;

const MAX_PINS: usize = 4096;

#[derive(Default)]
pub struct Pins {
    /// For each key, since when each of its readers has been reading.
    by_key: BTreeMap<Key, VecDeque<Duration>>,
    /// When each pin lapses, soonest first.
    lapses: VecDeque<(Duration, Key)>,
}

impl Pins {
    pub fn add(&mut self, key: &Key, age: Duration, env: &Env) {
        if self.lapses.len() < MAX_PINS {
            let now = env.now.monotonic;
            // The read began earlier still, by the time that the pin took to get here.
            let since = now.saturating_sub(age + env.patience(0) / 2);
            self.by_key.entry(key.detached()).or_default().push_back(since);
            self.lapses.push_back((now + env.tuning.page_grace(), key.detached()));
        }
    }

    /// Whether a reader may need pages that had been replaced by that time.
    pub fn reach_before(&self, key: &Key, time: Duration) -> bool {
        self.by_key.get(key).is_some_and(|pins| pins.iter().any(|since| *since < time))
    }

    pub fn tick(&mut self, now: Duration) {
        while let Some((_, key)) = self.lapses.pop_front_if(|(lapses_at, _)| *lapses_at <= now) {
            match self.by_key.get_mut(&key) {
                Some(pins) if pins.len() > 1 => _ = pins.pop_front(),
                _ => _ = self.by_key.remove(&key),
            }
        }
    }
}
