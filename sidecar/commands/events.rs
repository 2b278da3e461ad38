//! Keyspace events: what a command reports of the keys that it has changed or missed.

use std::fmt;

use bytes::Bytes;
use pando::collections::collection::{Kind, ends_with_its_fields};
use pando::protocol::ids::Key;
use serde::{Deserialize, Serialize};

/// A set of the classes that `notify-keyspace-events` names by letters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EventClasses(pub u32);

/// In the order in which Redis prints them. `A` stands for the first ten.
const LETTERS: &str = "g$lshzxetdnocKEm";

impl EventClasses {
    pub const GENERIC: Self = Self(1);
    pub const STRING: Self = Self(1 << 1);
    pub const LIST: Self = Self(1 << 2);
    pub const SET: Self = Self(1 << 3);
    pub const HASH: Self = Self(1 << 4);
    pub const SORTED_SET: Self = Self(1 << 5);
    pub const EXPIRED: Self = Self(1 << 6);
    pub const STREAM: Self = Self(1 << 8);
    pub const NEW: Self = Self(1 << 10);
    pub const OVERWRITTEN: Self = Self(1 << 11);
    pub const TYPE_CHANGED: Self = Self(1 << 12);
    pub const ON_KEYSPACE_CHANNEL: Self = Self(1 << 13);
    pub const ON_KEYEVENT_CHANNEL: Self = Self(1 << 14);
    pub const MISS: Self = Self(1 << 15);
    /// All that have a letter.
    pub const ALL: Self = Self((1 << LETTERS.len()) - 1);
    /// One event for each key that a program has changed, by which its sidecar invalidates caches.
    pub const CHANGED: Self = Self(1 << 31);
    /// For a hash that a program has read, named by the millisecond at which its next field expires.
    /// No site notices that, so the sidecar then invalidates caches by itself.
    pub const OUTDATED_AT: Self = Self(1 << 30);
    const LETTER_A: Self = Self((1 << 10) - 1);

    pub fn of(kind: Kind) -> Self {
        [Self::STRING, Self::LIST, Self::SET, Self::SORTED_SET, Self::HASH, Self::STREAM]
            [kind as usize]
    }

    pub fn parse(letters: &[u8]) -> Option<Self> {
        letters.iter().try_fold(Self::default(), |classes, letter| {
            let named = LETTERS.bytes().position(|it| it == *letter).map(|bit| Self(1 << bit));
            Some(classes.with(named.or((*letter == b'A').then_some(Self::LETTER_A))?))
        })
    }

    pub const fn with(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    pub fn contains(self, others: Self) -> bool {
        self.0 & others.0 == others.0
    }

    pub fn letters(self) -> String {
        let letters = LETTERS.char_indices().filter(|(bit, _)| self.0 >> bit & 1 == 1);
        letters.map(|(_, letter)| letter).collect()
    }

    /// None unless a channel is among them, without which no event is published.
    pub fn if_on_any_channel(self) -> Self {
        let channels = Self::ON_KEYSPACE_CHANNEL.with(Self::ON_KEYEVENT_CHANNEL);
        if self.0 & channels.0 == 0 { Self::default() } else { self }
    }
}

/// As `CONFIG GET` gives them. Like Redis, it leaves out `n`, `o` and `c` after an `A`.
impl fmt::Display for EventClasses {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.contains(Self::LETTER_A) {
            true => write!(out, "A{}", Self(self.0 & !(Self::ON_KEYSPACE_CHANNEL.0 - 1)).letters()),
            false => out.write_str(&self.letters()),
        }
    }
}

/// What is published when a key of this stored kind expires.
pub fn expiry_events(stored_kind: u8) -> &'static [(EventClasses, &'static str)] {
    match ends_with_its_fields(stored_kind) {
        true => &[(EventClasses::HASH, "hexpired"), (EventClasses::GENERIC, "del")],
        false => &[(EventClasses::EXPIRED, "expired")],
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyEvent {
    pub class: EventClasses,
    pub name: String,
    pub key: Key,
}

impl KeyEvent {
    /// The channels on which it is published under that setting, each with its message.
    pub fn messages(&self, setting: EventClasses) -> impl Iterator<Item = (Bytes, Bytes)> {
        let forms: [(_, _, &[u8], &[u8]); 2] = [
            (EventClasses::ON_KEYSPACE_CHANNEL, "keyspace", self.key.name(), self.name.as_bytes()),
            (EventClasses::ON_KEYEVENT_CHANNEL, "keyevent", self.name.as_bytes(), self.key.name()),
        ];
        let forms = forms.into_iter().filter(move |form| setting.contains(self.class.with(form.0)));
        forms.map(|(_, kind, subject, message)| {
            let prefix = format!("__{kind}@{}__:", self.key.database());
            ([prefix.as_bytes(), subject].concat().into(), Bytes::copy_from_slice(message))
        })
    }
}

/// The events of one run of a program.
#[derive(Clone, Default)]
pub struct EventLog {
    pub wanted: EventClasses,
    pub events: Vec<KeyEvent>,
    bytes: usize,
}

impl EventLog {
    /// They travel with the reply, in the room that a version's body has beyond the largest reply.
    const MAX_BYTES: usize = 400 << 10;
    /// What an event takes beyond its name and its key's.
    const OVERHEAD_BYTES: usize = 12;

    /// Keeps the event if its class is wanted, and there is room.
    pub fn add(&mut self, class: EventClasses, name: &str, database: u16, key: &[u8]) {
        let bytes = self.bytes + name.len() + key.len() + Self::OVERHEAD_BYTES;
        if self.wanted.contains(class) && bytes <= Self::MAX_BYTES {
            self.bytes = bytes;
            let key = Key::new(database, key.to_vec().into());
            self.events.push(KeyEvent { class, name: name.into(), key });
        }
    }
}
