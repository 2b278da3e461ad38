//! What nodes tell `pando advise` about their links and requests. It is part of the wire format.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::plan::region::Region;
use crate::protocol::ids::Key;

pub const HISTORY_SECONDS: usize = 3600;
pub const MAX_MEASURED_SECONDS: u32 = 600;
pub const LISTED_KEYS: usize = 10;
const COUNTED_KEYS: usize = 512;
const KEY_NAME_BYTES: usize = 128;

/// Microseconds for each second, from the latest backwards. Zero where the site was silent.
pub type RoundTripSeries = Vec<u32>;

/// At least the share `target` of each class of commands is to succeed within its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slo {
    /// For reads, then writes.
    pub deadlines: [Duration; 2],
    pub target: f64,
}

impl Default for Slo {
    fn default() -> Self {
        Self { deadlines: [100, 400].map(Duration::from_millis), target: 0.99 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    /// A sidecar answers through several sites, with the same number.
    pub number: u64,
    pub region: Region,
    pub round_trips: Vec<(Region, RoundTripSeries)>,
    /// `None` from a site.
    pub traffic: Option<Traffic>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    pub slo: Slo,
    pub span: Duration,
    /// By the keyspace's prefix: reads, then writes.
    pub commands: BTreeMap<String, [Count; 2]>,
    pub hottest: Vec<(Key, u64)>,
    pub most_contended: Vec<(Key, u64)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Count {
    pub total: u64,
    /// Within the SLO's deadline.
    pub good: u64,
}

/// Misra and Gries's counting in bounded memory. A count is low by at most a 512th of all.
#[derive(Default)]
pub struct FrequentKeys(HashMap<Key, u64>);

impl FrequentKeys {
    /// A long name is cut short.
    pub fn count(&mut self, key: &Key) {
        let key =
            Key::new(key.database(), key.name().slice(..key.name().len().min(KEY_NAME_BYTES)));
        if let Some(count) = self.0.get_mut(&key) {
            *count += 1;
        } else if self.0.len() < COUNTED_KEYS {
            self.0.insert(key.detached(), 1);
        } else {
            self.0.values_mut().for_each(|count| *count -= 1);
            self.0.retain(|_, count| *count > 0);
        }
    }

    pub fn top(self) -> Vec<(Key, u64)> {
        let mut counts = Vec::from_iter(self.0);
        counts.sort_by(|a, b| (b.1, &a.0).cmp(&(a.1, &b.0)));
        counts.truncate(LISTED_KEYS);
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stands_out_among_any_number_of_others() {
        let (mut keys, hot) = (FrequentKeys::default(), Key::new(0, "hot".into()));
        for number in 0..100_000 {
            keys.count(&if number % 50 == 0 {
                hot.clone()
            } else {
                Key::new(0, number.to_string().into())
            });
            assert!(keys.0.len() <= COUNTED_KEYS);
        }
        let (first, count) = keys.top().remove(0);
        assert!(first == hot && (1800..=2000).contains(&count), "{first:?} {count}");
    }
}
