//! The keys that a command may touch, and the changes that it has made to them.

use std::collections::BTreeMap;

use bytes::Bytes;
use pando::protocol::{Effect, Key, MAX_KEY_BYTES, Value, WallTime};

use super::args::{Error, Result};

/// Stored in each version's header, so the numbers never change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    String = 0,
}

/// A command that fails must leave it unchanged: it checks first, and writes last.
pub struct Db {
    pub database: u16,
    pub now: WallTime,
    pub max_value_bytes: usize,
    keys: BTreeMap<Key, Loaded>,
}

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
        Self { database, now, max_value_bytes, keys: BTreeMap::new() }
    }

    pub fn load(&mut self, key: Key, value: Option<Value>) {
        self.keys.insert(key, Loaded { value, changed: false });
    }

    pub fn effect(&self, key: &Key) -> Effect {
        match self.keys.get(key) {
            Some(Loaded { changed: true, value }) => {
                value.clone().map_or(Effect::Delete, Effect::Put)
            }
            _ => Effect::Keep,
        }
    }

    pub fn now_ms(&self) -> i64 {
        (self.now.0 / 1000) as i64
    }

    fn loaded(&mut self, name: &[u8]) -> Result<&mut Loaded> {
        let key = key(self.database, name)?;
        self.keys.get_mut(&key).ok_or(Error::NotLoaded(key))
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
