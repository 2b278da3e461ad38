//! The keys that a command may touch, and the changes that it has made to them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::time::Duration;

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind, has_field_expiries};
use pando::collections::context::{PageContext, PageShape};
use pando::collections::entry::{Entry, Extent};
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use pando::protocol::pages::view::PageView;
use pando::protocol::transaction::inquiry::PubSubChannel;
use pando::protocol::transaction::program::{PageCopy, View};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::args::{Error, NeedsCoordinator, Result, integer};
use super::events::{EventClasses, EventLog, expiry_events};
use super::loaded::{Loaded, StorageLimits};
use super::stopwatch::Stopwatch;

/// As `TYPE` gives it.
pub fn kind_name(stored: u8) -> &'static str {
    Kind::of(stored).map_or("unknown", |kind| {
        ["string", "list", "set", "zset", "hash", "stream"][kind as usize]
    })
}

pub const DATABASES: u16 = 16;
/// Holds what all sidecars share, such as the functions. No client can select it.
pub const SYSTEM_DATABASE: u16 = DATABASES;
/// A program that needs more processor time moves to a coordinator, where it holds up no vote.
pub const ONE_KEY_TIME_LIMIT: Duration = Duration::from_millis(20);
const MAX_WRITTEN_BYTES: usize = 128 << 20;
/// A script may change and read a string of this size as often as it has time for.
const MAX_UNCOUNTED_COPY_BYTES: usize = 256 << 10;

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
    pub limits: StorageLimits,
    /// Set on the one-key path, where other commands and votes wait for this one.
    pub one_key_stopwatch: Option<Stopwatch>,
    /// Set at a coordinator, where any key and channel can be had.
    pub view: Option<View>,
    pub pages: PageView,
    /// It gives the same numbers in every run of a program.
    pub rng: SmallRng,
    /// To be published once the changes have taken effect.
    pub messages: Vec<(PubSubChannel, Bytes)>,
    pub events: EventLog,
    /// It has asked which keys there are.
    pub has_searched: bool,
    /// Set for a read on the one-key path that may find fields expired, and could not store that.
    pub is_plain_read: bool,
    pub is_in_script: bool,
    /// The size of all new strings, elements and messages.
    written_bytes: usize,
    keys: BTreeMap<Key, Loaded>,
}

/// What can be known of a value without its data.
#[derive(Clone, Copy)]
pub struct KeyInfo {
    pub stored_kind: u8,
}

impl KeyInfo {
    pub fn is(self, kind: Kind) -> bool {
        Kind::of(self.stored_kind) == Some(kind)
    }
}

/// All that a program has done to its keys.
#[derive(Default)]
pub struct Changes {
    /// `None` deletes the key.
    pub values: Vec<(Key, Option<Value>)>,
    pub page_copies: Vec<PageCopy>,
}

pub fn key(database: u16, name: &[u8]) -> Result<Key> {
    if name.len() > MAX_KEY_BYTES {
        return Err(Error::new(format!("ERR a key may hold at most {MAX_KEY_BYTES} bytes")));
    }
    // A copy, since a key can outlive the request buffer by far.
    Ok(Key::new(database, Bytes::copy_from_slice(name)))
}

/// No keyspace's prefix starts with a byte that UTF-8 lacks, so these keys have the default layout.
pub fn system_key(name: &str) -> Key {
    Key::new(SYSTEM_DATABASE, [&[0xff], name.as_bytes()].concat().into())
}

impl Db {
    pub fn new(database: u16, now: WallTime, limits: StorageLimits, pages: PageView) -> Self {
        Self {
            database,
            now,
            limits,
            one_key_stopwatch: None,
            view: None,
            pages,
            rng: SmallRng::seed_from_u64(now.0),
            messages: Vec::new(),
            events: EventLog::default(),
            has_searched: false,
            is_plain_read: false,
            is_in_script: false,
            written_bytes: 0,
            keys: BTreeMap::new(),
        }
    }

    pub fn load(&mut self, key: Key, value: Option<Value>) {
        self.keys.insert(key, Loaded::new(value));
    }

    /// Ends the program, and encodes the collections that have changed. If that fails, the program
    /// must have no effect.
    pub fn take_changes(&mut self) -> Result<Changes> {
        let mut changes = Changes::default();
        let mut failure = None;
        for (key, loaded) in &mut self.keys {
            if let Err(error) = loaded.encode(self.limits, &self.pages) {
                failure.get_or_insert(error);
                continue;
            }
            loaded.leave_decoded(key, &self.pages);
            if loaded.is_changed {
                let is_paged = loaded.value.as_ref().is_some_and(Value::is_paged);
                let from = loaded.pages_under.take().filter(|from| is_paged && from != key);
                changes.page_copies.extend(from.map(|from| PageCopy { from, to: key.clone() }));
                self.events.add(EventClasses::CHANGED, "", key.database(), key.name());
                changes.values.push((key.clone(), loaded.value.take()));
            }
        }
        failure.map_or(Ok(changes), Err)
    }

    pub fn touched_keys(&self) -> usize {
        self.keys.len()
    }

    /// Those that this program has changed so far.
    pub fn changed_keys(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().filter(|(_, loaded)| loaded.is_changed).map(|(key, _)| key)
    }

    /// Records a keyspace event. A command does so once it can no longer fail.
    pub fn notify(&mut self, class: EventClasses, event: &str, name: &[u8]) {
        self.events.add(class, event, self.database, name);
    }

    /// The same, followed by `del` if the command has left the collection empty.
    pub fn notify_removal(&mut self, class: EventClasses, event: &str, name: &[u8]) {
        self.notify(class, event, name);
        if self.events.wanted.contains(EventClasses::GENERIC) && matches!(self.info(name), Ok(None))
        {
            self.notify(EventClasses::GENERIC, "del", name);
        }
    }

    /// Records what Redis does when a key that held `old` is given a whole new value.
    fn notify_replacement(&mut self, name: &[u8], old: Option<KeyInfo>, kind: Option<Kind>) {
        let Some(old) = old else { return self.notify(EventClasses::NEW, "new", name) };
        self.notify(EventClasses::OVERWRITTEN, "overwritten", name);
        if Kind::of(old.stored_kind) != kind {
            self.notify(EventClasses::TYPE_CHANGED, "type_changed", name);
        }
    }

    pub fn is_out_of_time(&self) -> bool {
        self.one_key_stopwatch.as_ref().is_some_and(|it| it.has_passed(ONE_KEY_TIME_LIMIT))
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
            Occupied(known) => Ok(known.into_mut()),
            Vacant(unknown) => {
                let view = self.view.as_ref().filter(|view| !view.lacks_too_much());
                let view = view.ok_or(Error::Needs(NeedsCoordinator))?;
                let value = view.get(unknown.key()).value;
                for (key, stored_kind) in view.take_expired() {
                    for (class, event) in expiry_events(stored_kind) {
                        self.events.add(*class, event, key.database(), key.name());
                    }
                }
                Ok(unknown.insert(Loaded::new(value)))
            }
        }
    }

    pub fn info(&mut self, name: &[u8]) -> Result<Option<KeyInfo>> {
        Ok(self.loaded(name)?.value.as_ref().map(|value| KeyInfo { stored_kind: value.kind }))
    }

    /// `None` if the key is missing or has no expiry. A blind command may ask.
    pub fn expiry(&mut self, name: &[u8]) -> Result<Option<WallTime>> {
        let loaded = self.loaded(name)?;
        if loaded.hides_own_expiry() {
            if loaded.body_bytes() == 0 {
                let view = self.view.as_ref().ok_or(Error::Needs(NeedsCoordinator))?;
                if !view.require_data() {
                    return Ok(None);
                }
            }
            self.open_as_stored(name, Kind::Hash)?;
        }
        Ok(self.loaded(name)?.expiry())
    }

    /// Fails if the key holds another kind.
    pub fn typed(&mut self, name: &[u8], kind: Kind) -> Result<Option<KeyInfo>> {
        match self.info(name)? {
            Some(info) if !info.is(kind) => Err(Error::WRONG_TYPE),
            info => Ok(info),
        }
    }

    /// The key's value to read, or to change and [`Self::save`]. It is empty if the key is missing.
    pub fn open(&mut self, name: &[u8], kind: Kind) -> Result<Collection> {
        self.typed(name, kind)?;
        let mut collection = self.open_as_stored(name, kind)?;
        if let Collection::Hash(hash) = &mut collection
            && hash.expire(self.now_ms())?
        {
            // The expiry is committed, or else a node with a slower clock could show the field again.
            if self.is_plain_read {
                return Err(Error::Needs(NeedsCoordinator));
            }
            self.save(name, collection, 0)?;
            self.notify_removal(EventClasses::HASH, "hexpired", name);
            collection = self.open_as_stored(name, kind)?;
        }
        if let Collection::Hash(hash) = &collection
            && self.events.wanted.contains(EventClasses::OUTDATED_AT)
            && let Some(time_ms) = hash.next_expiry()?
        {
            self.notify(EventClasses::OUTDATED_AT, &time_ms.to_string(), name);
        }
        Ok(collection)
    }

    fn open_as_stored(&mut self, name: &[u8], kind: Kind) -> Result<Collection> {
        let key = key(self.database, name)?;
        let pages = self.pages.clone();
        self.loaded(name)?.open(&key, kind, &pages)
    }

    /// Keeps the expiry. The command has put `new_bytes` into it. An empty collection is no key at all.
    pub fn save(
        &mut self,
        name: &[u8],
        mut collection: Collection,
        new_bytes: usize,
    ) -> Result<()> {
        if let Collection::Hash(hash) = &mut collection {
            hash.tidy()?;
        }
        if collection.extent().weight == 0 {
            return self.delete(name).map(drop);
        }
        self.check_written(new_bytes)?;
        let limits = self.limits;
        self.loaded(name)?.check_growth(&collection, limits)?;
        self.charge(new_bytes)?;
        if self.events.wanted.contains(EventClasses::NEW) && self.info(name)?.is_none() {
            self.notify(EventClasses::NEW, "new", name);
        }
        self.loaded(name)?.set_collection(collection);
        Ok(())
    }

    /// Replaces whatever the key holds, and its expiry. [`Collection::of`] describes the entries.
    pub fn store(
        &mut self,
        name: &[u8],
        kind: Kind,
        entries: Vec<Entry>,
        event: &str,
    ) -> Result<()> {
        let bytes = Extent::of(&entries).bytes();
        self.check_written(bytes)?;
        self.charge(bytes)?;
        if entries.is_empty() {
            return self.delete_and_notify(name).map(drop);
        }
        let old = self.info(name)?;
        self.delete(name)?;
        let pages = self.pages.under(&key(self.database, name)?);
        let context = PageContext { pages, shape: PageShape::DEFAULT };
        self.loaded(name)?.set_collection(Collection::of(kind, entries, context));
        self.notify_replacement(name, old, Some(kind));
        self.notify(EventClasses::of(kind), event, name);
        Ok(())
    }

    /// Replaces whatever the key holds by a new value of any kind, which has `bytes` of the client's
    /// data. A time that has passed deletes the key.
    pub fn restore(
        &mut self,
        name: &[u8],
        new: Collection,
        bytes: usize,
        expires_at: Option<WallTime>,
    ) -> Result<()> {
        if expires_at.is_some_and(|time| time <= self.now) {
            return self.delete_and_notify(name).map(drop);
        }
        let kind = new.kind();
        let old = if kind == Kind::String {
            self.put_string(name, new.to_whole()?.data, expires_at)?
        } else {
            let mut loaded = Loaded::new(None);
            self.check_written(bytes)?;
            loaded.check_growth(&new, self.limits)?;
            self.charge(bytes)?;
            loaded.set_collection(new);
            loaded.set_expiry(expires_at);
            self.replace(name, loaded)?
        };
        self.notify(EventClasses::NEW, "new", name);
        self.notify(EventClasses::GENERIC, "restore", name);
        if old.is_some() {
            self.notify_replacement(name, old, Some(kind));
        }
        Ok(())
    }

    /// The whole of a string.
    pub fn string(&mut self, name: &[u8]) -> Result<Option<Bytes>> {
        if self.typed(name, Kind::String)?.is_none() {
            return Ok(None);
        }
        if let Some(data) = self.loaded(name)?.whole_data() {
            return Ok(Some(data.clone()));
        }
        let string = self.open(name, Kind::String)?;
        if string.extent().weight > MAX_VALUE_BYTES {
            return Err(Error::fixed(
                "ERR the string is over 32 MiB; read it in parts with GETRANGE",
            ));
        }
        let joined = string.to_whole()?.data;
        // Keys with equal pages count those once, but each has a copy of its own here.
        if !self.loaded(name)?.is_unencoded || joined.len() > MAX_UNCOUNTED_COPY_BYTES {
            self.pages.charge(joined.len())?;
        }
        Ok(Some(self.loaded(name)?.joined.insert(joined).clone()))
    }

    pub fn check_size(&self, bytes: usize) -> Result<()> {
        if bytes <= self.limits.max_value_bytes {
            return Ok(());
        }
        Err(self.limits.value_too_large())
    }

    pub fn check_written(&self, bytes: usize) -> Result<()> {
        let limit = self.limits.max_value_bytes;
        if bytes <= limit {
            return Ok(());
        }
        Err(Error::new(format!("ERR a command may write at most {limit} bytes (max_value_bytes)")))
    }

    /// A time that has passed deletes the key.
    pub fn set_expiry(&mut self, name: &[u8], expires_at: Option<WallTime>) -> Result<()> {
        if expires_at.is_some_and(|time| time <= self.now) {
            return self.delete_and_notify(name).map(drop);
        }
        if self.info(name)?.is_some_and(|info| has_field_expiries(info.stored_kind)) {
            // Which expiry its header gets is settled when it is encoded.
            let hash = self.open_as_stored(name, Kind::Hash)?;
            self.loaded(name)?.set_collection(hash);
        }
        self.loaded(name)?.set_expiry(expires_at);
        let event = if expires_at.is_some() { "expire" } else { "persist" };
        self.notify(EventClasses::GENERIC, event, name);
        Ok(())
    }

    /// Changes the string and keeps the expiry.
    pub fn update_string(&mut self, name: &[u8], data: Bytes) -> Result<()> {
        let expires_at = self.expiry(name)?;
        if self.put_string(name, data, expires_at)?.is_none() {
            self.notify(EventClasses::NEW, "new", name);
        }
        Ok(())
    }

    /// Replaces whatever the key holds. A time that has passed deletes it.
    pub fn set_string(
        &mut self,
        name: &[u8],
        data: Bytes,
        expires_at: Option<WallTime>,
    ) -> Result<()> {
        if expires_at.is_some_and(|time| time <= self.now) {
            self.check_size(data.len())?;
            return self.delete_and_notify(name).map(drop);
        }
        let old = self.put_string(name, data, expires_at)?;
        self.notify_replacement(name, old, Some(Kind::String));
        self.notify(EventClasses::STRING, "set", name);
        Ok(())
    }

    /// The same, for an expiry that the client has just given.
    pub fn set_expiring_string(
        &mut self,
        name: &[u8],
        data: &Bytes,
        time: Option<WallTime>,
    ) -> Result<()> {
        self.set_string(name, data.clone(), time)?;
        if time.is_some_and(|time| time > self.now) {
            self.notify(EventClasses::GENERIC, "expire", name);
        }
        Ok(())
    }

    fn put_string(
        &mut self,
        name: &[u8],
        data: Bytes,
        expires_at: Option<WallTime>,
    ) -> Result<Option<KeyInfo>> {
        self.check_size(data.len())?;
        let value = Value { kind: Kind::String as u8, expires_at, data };
        self.replace(name, Loaded { is_changed: true, ..Loaded::new(Some(value)) })
    }

    /// Gives another key this one's value and expiry, however large. Then `announce` records the
    /// command's own events, which Redis puts between those that follow from the replacement.
    pub fn copy(
        &mut self,
        from: &[u8],
        (database, to): (u16, &[u8]),
        announce: impl FnOnce(&mut Self),
    ) -> Result<()> {
        let source = key(self.database, from)?;
        let mut copy = self.loaded(from)?.clone();
        copy.is_changed = true;
        copy.pages_under.get_or_insert(source);
        let kind = copy.value.as_ref().and_then(|value| Kind::of(value.kind));
        let old = self.within(database, |db| db.replace(to, copy))?;
        self.within(database, |db| db.notify(EventClasses::NEW, "new", to));
        announce(self);
        if old.is_some() {
            self.within(database, |db| db.notify_replacement(to, old, kind));
        }
        Ok(())
    }

    /// Returns what the key held.
    fn replace(&mut self, name: &[u8], new: Loaded) -> Result<Option<KeyInfo>> {
        let old = self.loaded(name)?;
        let charged = if old.is_changed { old.body_bytes() } else { 0 };
        self.charge(new.body_bytes().saturating_sub(charged))?;
        let old = std::mem::replace(self.loaded(name)?, new);
        Ok(old.value.map(|value| KeyInfo { stored_kind: value.kind }))
    }

    /// Returns whether the key existed.
    pub fn delete_and_notify(&mut self, name: &[u8]) -> Result<bool> {
        let existed = self.delete(name)?;
        if existed {
            self.notify(EventClasses::GENERIC, "del", name);
        }
        Ok(existed)
    }

    /// Returns whether the key existed.
    pub fn delete(&mut self, name: &[u8]) -> Result<bool> {
        let loaded = self.loaded(name)?;
        let existed = loaded.value.is_some();
        if existed {
            *loaded = Loaded { is_changed: true, ..Loaded::new(None) };
        }
        Ok(existed)
    }
}
