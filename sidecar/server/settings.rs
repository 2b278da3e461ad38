//! What `CONFIG SET` has changed, as this sidecar knows it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard};

use pando::protocol::ids::Key;
use tokio::sync::Notify;

use crate::commands::db::system_key;
use crate::commands::events::EventClasses;

/// Stands for the classes until they have first been read.
const UNKNOWN: u32 = u32::MAX;

pub struct Settings {
    /// It holds the letters of `notify-keyspace-events`, for the whole deployment.
    pub events_key: Key,
    /// That key may have changed since it was last read.
    pub doubted: Notify,
    events: AtomicU32,
    /// The values given to settings that have no effect, by name.
    inert: Mutex<BTreeMap<&'static str, String>>,
}

impl Settings {
    pub fn new() -> Self {
        Self {
            events_key: system_key("notify-keyspace-events"),
            doubted: Notify::new(),
            events: AtomicU32::new(UNKNOWN),
            inert: Mutex::default(),
        }
    }

    pub fn doubt(&self) {
        self.doubted.notify_one();
    }

    pub fn doubt_if_in(&self, changed: &Key) {
        if *changed == self.events_key {
            self.doubt();
        }
    }

    /// From the data of the key.
    pub fn learn_events(&self, letters: &[u8]) {
        self.events.store(EventClasses::parse(letters).unwrap_or_default().0, Ordering::Relaxed);
    }

    fn known_events(&self) -> Option<EventClasses> {
        Some(self.events.load(Ordering::Relaxed)).filter(|it| *it != UNKNOWN).map(EventClasses)
    }

    pub fn notified_events(&self) -> EventClasses {
        self.known_events().unwrap_or_default()
    }

    /// What commands are to report. A sidecar that has just started asks for everything, since it
    /// will know the setting by the time that a write is answered.
    pub fn wanted_events(&self) -> EventClasses {
        self.known_events().map_or(EventClasses::ALL, EventClasses::if_on_any_channel)
    }

    pub fn inert(&self) -> MutexGuard<'_, BTreeMap<&'static str, String>> {
        self.inert.lock().expect("no holder panics")
    }
}
