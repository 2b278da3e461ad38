//! The keys that a command may touch, and the changes that it has made to them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use bytes::Bytes;
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::limits::MAX_KEY_BYTES;
use pando::protocol::transaction::program::{PubSubChannel, View};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::args::{Error, NeedsCoordinator, Result, integer};
use super::stopwatch::Stopwatch;

/// Stored in each version's header, so the numbers never change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    String = 0,
    List = 1,
    Set = 2,
    SortedSet = 3,
    Hash = 4,
}

/// As `TYPE` gives it.
pub fn kind_name(kind: u8) -> &'static str {
    ["string", "list", "set", "zset", "hash"].get(usize::from(kind)).unwrap_or(&"unknown")
}

pub const DATABASES: u16 = 16;
/// A program that needs more processor time moves to a coordinator, where it holds up no vote.
pub const ONE_KEY_TIME_LIMIT: Duration = Duration::from_millis(20);
const MAX_WRITTEN_BYTES: usize = 128 << 20;

pub fn database(text: &[u8]) -> Result<u16> {
    let index = i32::try_from(integer(text)?).map_err(|_| {
        Error::fixed("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    u16::try_from(index)
        .ok()
        .filter(|index| *index < DATABASES)
        .ok_or(Error::fixed("ERR DB index is out of range"))
}

/// A command that fails must leave it unchanged: it checks first, and writes last.
#[derive(Clone)]
pub struct Db {
    pub database: u16,
    pub now: WallTime,
    pub max_value_bytes: usize,
    /// Set on the one-key path, where other commands and votes wait for this one.
    pub one_key_stopwatch: Option<Stopwatch>,
    /// Set at a coordinator, where any key and channel can be had.
    pub view: Option<View>,
    /// It gives the same numbers in every run of a program.
    pub rng: SmallRng,
    /// To be published once the changes have taken effect.
    pub messages: Vec<(PubSubChannel, Bytes)>,
    /// The size of all changed values and messages.
    written_bytes: usize,
    keys: BTreeMap<Key, Loaded>,
}

#[derive(Clone)]
struct Loaded {
    value: Option<Value>,
    changed: bool,
}

pub fn key(database: u16, name: &[u8]) -> Result<Key> {
    if name.len() > MAX_KEY_BYTES {
        return Err(Error::new(format!("ERR a key may hold at most {MAX_KEY_BYTES} bytes")));
    }
    // A copy, since a key can outlive the request buffer by far.
    Ok(Key::new(database, Bytes::copy_from_slice(name)))
}

impl Db {
    pub fn new(database: u16, now: WallTime, max_value_bytes: usize) -> Self {
        Self {
            database,
            now,
            max_value_bytes,
            one_key_stopwatch: None,
            view: None,
            rng: SmallRng::seed_from_u64(now.0),
            messages: Vec::new(),
            written_bytes: 0,
            keys: BTreeMap::new(),
        }
    }

    pub fn load(&mut self, key: Key, value: Option<Value>) {
        self.keys.insert(key, Loaded { value, changed: false });
    }

    /// `None` deletes the key.
    pub fn into_changes(self) -> impl Iterator<Item = (Key, Option<Value>)> {
        let changed = self.keys.into_iter().filter(|(_, loaded)| loaded.changed);
        changed.map(|(key, loaded)| (key, loaded.value))
    }

    pub fn touched_keys(&self) -> impl Iterator<Item = &Key> {
        self.keys.keys()
    }

    pub fn is_out_of_time(&self) -> bool {
        self.one_key_stopwatch.as_ref().is_some_and(|it| it.has_passed(ONE_KEY_TIME_LIMIT))
    }

    pub fn discard_changes(&mut self) {
        self.keys.clear();
        self.messages.clear();
    }

    /// Counts bytes toward what one transaction may write.
    pub fn charge(&mut self, bytes: usize) -> Result<()> {
        if self.written_bytes + bytes > MAX_WRITTEN_BYTES {
            return Err(Error::fixed("ERR a transaction may write at most 128 MiB"));
        }
        self.written_bytes += bytes;
        Ok(())
    }

    /// Runs `action` with another database selected.
    pub fn within<T>(&mut self, database: u16, action: impl FnOnce(&mut Self) -> T) -> T {
        let selected = std::mem::replace(&mut self.database, database);
        let result = action(self);
        self.database = selected;
        result
    }

    pub fn now_ms(&self) -> i64 {
        (self.now.0 / 1000) as i64
    }

    fn loaded(&mut self, name: &[u8]) -> Result<&mut Loaded> {
        match self.keys.entry(key(self.database, name)?) {
            Entry::Occupied(known) => Ok(known.into_mut()),
            Entry::Vacant(unknown) => {
                let view = self.view.as_ref().filter(|view| !view.lacks_too_much());
                let value = view.ok_or(Error::Needs(NeedsCoordinator))?.get(unknown.key()).value;
                Ok(unknown.insert(Loaded { value, changed: false }))
            }
        }
    }

    pub fn get(&mut self, name: &[u8]) -> Result<Option<Value>> {
        Ok(self.loaded(name)?.value.clone())
    }

    /// Fails if the key holds another kind.
    pub fn typed(&mut self, name: &[u8], kind: Kind) -> Result<Option<Value>> {
        match self.get(name)? {
            Some(value) if value.kind != kind as u8 => Err(Error::WRONG_TYPE),
            value => Ok(value),
        }
    }

    pub fn string(&mut self, name: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.typed(name, Kind::String)?.map(|value| value.data))
    }

    pub fn check_size(&self, bytes: usize) -> Result<()> {
        if bytes <= self.max_value_bytes {
            return Ok(());
        }
        let limit = self.max_value_bytes;
        Err(Error::new(format!("ERR a value may hold at most {limit} bytes (max_value_bytes)")))
    }

    /// A value that has already expired deletes the key.
    pub fn put(&mut self, name: &[u8], value: Value) -> Result<()> {
        self.check_size(value.data.len())?;
        if value.expires_at.is_some_and(|time| time <= self.now) {
            return self.delete(name).map(drop);
        }
        let loaded = self.loaded(name)?;
        let charged =
            loaded.value.as_ref().filter(|_| loaded.changed).map_or(0, |old| old.data.len());
        self.charge(value.data.len().saturating_sub(charged))?;
        *self.loaded(name)? = Loaded { value: Some(value), changed: true };
        Ok(())
    }

    /// Replaces the data and keeps the expiry.
    pub fn update(&mut self, name: &[u8], kind: Kind, data: Bytes) -> Result<()> {
        let expires_at = self.get(name)?.and_then(|value| value.expires_at);
        self.put(name, Value { kind: kind as u8, expires_at, data })
    }

    pub fn set_string(
        &mut self,
        name: &[u8],
        data: Bytes,
        expires_at: Option<WallTime>,
    ) -> Result<()> {
        self.put(name, Value { kind: Kind::String as u8, expires_at, data })
    }

    /// Returns whether the key existed.
    pub fn delete(&mut self, name: &[u8]) -> Result<bool> {
        let loaded = self.loaded(name)?;
        let existed = loaded.value.take().is_some();
        loaded.changed |= existed;
        Ok(existed)
    }
}
