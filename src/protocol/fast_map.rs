//! A hash map for the paths that every command takes.
//!
//! Its seed is fixed, so that the simulator can replay a run. Even so, nothing that is sent or stored
//! may depend on the order of its entries. A client that picks colliding keys can slow it down, so
//! each such map needs a bound on its size.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::{Deref, DerefMut};

use rustc_hash::{FxBuildHasher, FxHashMap};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FastMap<K: Eq + Hash, V>(FxHashMap<K, V>);

impl<K: Eq + Hash, V> Default for FastMap<K, V> {
    fn default() -> Self {
        Self(FxHashMap::default())
    }
}

impl<K: Eq + Hash, V> Deref for FastMap<K, V> {
    type Target = FxHashMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<K: Eq + Hash, V> DerefMut for FastMap<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// The model checker tells states apart by their hashes.
impl<K: Eq + Hash, V: Hash> Hash for FastMap<K, V> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mut entries = Vec::from_iter(self.0.iter());
        entries.sort_by_key(|(key, _)| FxBuildHasher.hash_one(key));
        entries.hash(state);
    }
}
