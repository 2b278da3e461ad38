//! The keys that a node's coordinator is busy with, or has sent to a leader.
//!
//! Commands on such a key skip the one-key path, where they would only meet an intent and disturb
//! the promise of whoever holds it. Nothing here matters to safety.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::protocol::ids::Key;

/// Past this many, keys that go to a leader are not remembered.
const MAX_FORWARDED_KEYS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum KeyRoute {
    /// To the series with that number.
    Series(u64),
    /// To a leader, through the stream with that number.
    Leader { stream: u64, until: Duration },
}

/// Shared between the coordinator and the node's connections.
#[derive(Default)]
pub struct Routes(Mutex<BTreeMap<Key, KeyRoute>>);

impl Routes {
    pub(super) fn lock(&self) -> MutexGuard<'_, BTreeMap<Key, KeyRoute>> {
        self.0.lock().expect("no holder panics")
    }

    pub fn has(&self, key: &Key) -> bool {
        self.lock().contains_key(key)
    }

    pub(super) fn set<'a>(&self, keys: impl Iterator<Item = &'a Key>, route: KeyRoute) {
        let mut routes = self.lock();
        for key in keys {
            let has_room =
                matches!(route, KeyRoute::Series(_)) || routes.len() < MAX_FORWARDED_KEYS;
            match routes.get_mut(key) {
                Some(known) => *known = route,
                None if has_room => _ = routes.insert(key.clone(), route),
                None => {}
            }
        }
    }

    pub(super) fn remove<'a>(
        &self,
        keys: impl Iterator<Item = &'a Key>,
        is_own: impl Fn(KeyRoute) -> bool,
    ) {
        let mut routes = self.lock();
        for key in keys {
            if routes.get(key).is_some_and(|route| is_own(*route)) {
                routes.remove(key);
            }
        }
    }
}
