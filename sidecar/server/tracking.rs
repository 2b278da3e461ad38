//! Which clients cache which keys, for `CLIENT TRACKING`.
//!
//! The sites are asked to report a key's changes before the read of it is sent, over the same
//! ordered streams. Every later version is accepted by a site that has answered that read, so one of
//! them reports it, unless a link fails. Then all caches are flushed.
//!
//! As in Redis, a key is tracked by its name, whatever its database.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use indexmap::IndexMap;
use pando::node::front_end::queries::{MessageHandler, Queries};
use pando::transport::wire::{MAX_TOPICS, Topic};

use super::clients::Client;

/// Past this, a key is invalidated to make room. The other topics are left to channels and waits.
pub const MAX_TRACKED_KEYS: usize = MAX_TOPICS / 2;
pub const MAX_PREFIXES: usize = 1024;
/// Among the clients that listen to topics.
const LISTENER: u64 = u64::MAX;

pub struct Tracking {
    queries: Arc<Queries>,
    on_change: MessageHandler,
    client_count: AtomicUsize,
    table: Mutex<TrackingTable>,
}

#[derive(Default)]
struct TrackingTable {
    clients: BTreeMap<u64, Tracker>,
    keys: IndexMap<Bytes, BTreeSet<u64>>,
    prefixes: BTreeMap<Bytes, BTreeSet<u64>>,
    /// Hashes, by the millisecond at which a field of theirs expires.
    deadlines: BTreeSet<(i64, Bytes)>,
}

struct Tracker {
    client: Arc<Client>,
    keys: BTreeSet<Bytes>,
}

impl Tracking {
    pub fn new(queries: Arc<Queries>, on_change: MessageHandler) -> Self {
        Self { queries, on_change, client_count: AtomicUsize::new(0), table: Mutex::default() }
    }

    fn table(&self) -> MutexGuard<'_, TrackingTable> {
        self.table.lock().expect("no holder panics")
    }

    /// To be called with the table locked, so that the sites hear of its changes in their order.
    fn listen(&self, topics: Vec<Topic>, is_wanted: bool) {
        if !topics.is_empty() {
            drop(self.queries.listen(LISTENER, topics, is_wanted.then(|| self.on_change.clone())));
        }
    }

    pub fn client_count(&self) -> usize {
        self.client_count.load(Ordering::Relaxed)
    }

    pub fn key_count(&self) -> usize {
        self.table().keys.len()
    }

    pub fn prefix_count(&self) -> usize {
        self.table().prefixes.len()
    }

    /// The future ends once the sites in reach know of the prefixes.
    pub fn start(
        &self,
        client: &Arc<Client>,
        prefixes: &[Bytes],
    ) -> impl Future<Output = ()> + use<'_> {
        let mut table = self.table();
        let tracker = || Tracker { client: client.clone(), keys: BTreeSet::new() };
        table.clients.entry(client.id).or_insert_with(tracker);
        self.client_count.store(table.clients.len(), Ordering::Relaxed);
        for prefix in prefixes {
            table.prefixes.entry(prefix.clone()).or_default().insert(client.id);
        }
        let topics = Vec::from_iter(prefixes.iter().cloned().map(Topic::ChangesUnder));
        let handler = Some(self.on_change.clone());
        let known = (!topics.is_empty()).then(|| self.queries.listen(LISTENER, topics, handler));
        async move {
            if let Some(known) = known {
                known.await;
            }
        }
    }

    pub fn stop(&self, client: u64) {
        let table = &mut *self.table();
        let Some(Tracker { keys, .. }) = table.clients.remove(&client) else { return };
        self.client_count.store(table.clients.len(), Ordering::Relaxed);
        let is_last = |clients: &mut BTreeSet<u64>| clients.remove(&client) && clients.is_empty();
        let mut unwanted = Vec::new();
        for name in keys {
            if table.keys.get_mut(&name).is_some_and(is_last) {
                table.keys.swap_remove(&name);
                unwanted.push(Topic::ChangesTo(name));
            }
        }
        let prefixes = table.prefixes.extract_if(.., |_, clients| is_last(clients));
        unwanted.extend(prefixes.map(|(prefix, _)| Topic::ChangesUnder(prefix)));
        self.listen(unwanted, false);
    }

    /// To be called before the client's read of these keys is sent.
    pub fn track<'a>(&self, client: u64, names: impl Iterator<Item = &'a Bytes>) {
        let table = &mut *self.table();
        let Some(tracker) = table.clients.get_mut(&client) else { return };
        let mut wanted = Vec::new();
        for name in names.filter(|name| tracker.keys.insert((*name).clone())) {
            let clients = table.keys.entry(name.clone()).or_default();
            wanted.extend(clients.is_empty().then(|| Topic::ChangesTo(name.clone())));
            clients.insert(client);
        }
        self.listen(wanted, true);
        let mut evicted = Vec::new();
        while table.keys.len() > MAX_TRACKED_KEYS {
            let name = table.keys.get_index(rand::random_range(0..table.keys.len()));
            let name = name.expect("the index is in range").0.clone();
            evicted.extend(table.forget(&name));
        }
        self.listen(evicted, false);
    }

    pub fn invalidate(&self, name: &Bytes) {
        let table = &mut *self.table();
        self.listen(Vec::from_iter(table.forget(name)), false);
        let prefixes = table.prefixes.iter().filter(|(prefix, _)| name.starts_with(prefix));
        for client in prefixes.flat_map(|(_, clients)| clients) {
            table.clients[client].client.invalidations.add(name);
        }
    }

    /// With too many such times, the earliest is brought forward to now.
    pub fn invalidate_at(&self, name: &Bytes, time_ms: i64) {
        let mut table = self.table();
        if table.keys.contains_key(name) || table.prefixes.keys().any(|it| name.starts_with(it)) {
            table.deadlines.insert((time_ms, name.clone()));
        }
        let excess = table.deadlines.first().filter(|_| table.deadlines.len() > MAX_TRACKED_KEYS);
        if let Some(&(earliest_ms, _)) = excess {
            drop(table);
            self.invalidate_due(earliest_ms);
        }
    }

    pub fn invalidate_due(&self, now_ms: i64) {
        let later = (now_ms.saturating_add(1), Bytes::new());
        let due = Vec::from_iter(self.table().deadlines.extract_if(..later, |_| true));
        due.iter().for_each(|(_, name)| self.invalidate(name));
    }

    pub fn invalidate_everything(&self) {
        let table = &mut *self.table();
        for Tracker { client, keys } in table.clients.values_mut() {
            keys.clear();
            client.invalidations.add_everything();
        }
        self.listen(table.keys.drain(..).map(|(name, _)| Topic::ChangesTo(name)).collect(), false);
    }
}

impl TrackingTable {
    /// Tells the clients that have read the key. Returns its topic if there were any.
    fn forget(&mut self, name: &Bytes) -> Option<Topic> {
        for client in self.keys.swap_remove(name)? {
            let tracker = self.clients.get_mut(&client).expect("only trackers are listed");
            tracker.keys.remove(name);
            tracker.client.invalidations.add(name);
        }
        Some(Topic::ChangesTo(name.clone()))
    }
}
