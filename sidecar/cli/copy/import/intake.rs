//! Turns the parts of values, from any source, into batches of keys to be written.

use anyhow::{Result, anyhow};
use pando::clock::wall_clock;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use pando::protocol::pages::links::links_of;
use pando::protocol::pages::view::PageView;
use tokio::sync::mpsc;

use super::large_key::LargeKey;
use super::left_out::{KeyError, LeftOut};
use crate::cli::copy::{CopiedKey, CopiedPart};
use crate::commands::args::Error;
use crate::commands::db::{DATABASES, Db};
use crate::commands::dump::store_parts;
use crate::commands::loaded::StorageLimits;
use crate::rdb::error::{RdbResult, element_too_large};
use crate::rdb::part::Part;

const BATCH_BYTES: usize = 4 << 20;
const BATCH_KEYS: usize = 1000;
/// A value that takes more than this in memory goes to temporary files.
const MAX_HELD_BYTES: usize = 8 << 20;
/// About what an element takes in memory beyond its bytes.
const ELEMENT_OVERHEAD_BYTES: usize = 128;

/// One key's value, as far as it has come.
pub struct IncomingValue {
    may_page: bool,
    state: IncomingState,
}

enum IncomingState {
    Held {
        parts: Vec<Part>,
        bytes: usize,
    },
    Large(Box<LargeKey>),
    /// Further parts are dropped, so that a file can be read on to its next key.
    Failed(KeyError),
}

impl IncomingValue {
    pub fn add(&mut self, part: Part) {
        if let Err(error) = self.try_add(part) {
            self.state = IncomingState::Failed(error);
        }
    }

    pub fn sink(&mut self) -> impl FnMut(Part) -> RdbResult {
        |part| {
            self.add(part);
            Ok(())
        }
    }

    fn try_add(&mut self, part: Part) -> Result<(), KeyError> {
        let has_expired = matches!(part, Part::HashField { expires_at_ms: Some(time), .. } if time <= wall_clock().0 / 1000);
        match &mut self.state {
            IncomingState::Failed(_) => Ok(()),
            _ if has_expired => Ok(()),
            _ if part.bytes() > MAX_VALUE_BYTES => Err(KeyError::LeftOut(element_too_large())),
            IncomingState::Large(large) => large.add(part),
            // Such a value is stored whole, with about a byte for each element's length.
            IncomingState::Held { parts, bytes } if !self.may_page => {
                *bytes += part.bytes() + 1;
                parts.push(part);
                let reason = "it is too large until all sites and sidecars are upgraded";
                (*bytes <= MAX_VALUE_BYTES)
                    .then_some(())
                    .ok_or_else(|| KeyError::LeftOut(reason.into()))
            }
            IncomingState::Held { parts, bytes } => {
                *bytes += part.bytes() + ELEMENT_OVERHEAD_BYTES * part.elements();
                parts.push(part);
                if *bytes > MAX_HELD_BYTES {
                    let mut large = Box::new(LargeKey::new(parts[0].kind()));
                    parts.drain(..).try_for_each(|part| large.add(part))?;
                    self.state = IncomingState::Large(large);
                }
                Ok(())
            }
        }
    }
}

pub struct Intake {
    sender: mpsc::Sender<CopiedPart>,
    /// Whether all of the deployment can hold paged values.
    may_page: bool,
    batch: Vec<CopiedKey>,
    batch_bytes: usize,
    left_out: LeftOut,
}

impl Intake {
    pub fn new(sender: mpsc::Sender<CopiedPart>, may_page: bool) -> Self {
        Self { sender, may_page, batch: Vec::new(), batch_bytes: 0, left_out: LeftOut::default() }
    }

    pub fn new_value(&self) -> IncomingValue {
        let state = IncomingState::Held { parts: Vec::new(), bytes: 0 };
        IncomingValue { may_page: self.may_page, state }
    }

    /// Takes what reading a key has come to. An empty or expired value is no key at all.
    pub fn take(
        &mut self,
        database: u64,
        name: &[u8],
        read: Result<(IncomingValue, Option<WallTime>), KeyError>,
    ) -> Result<()> {
        let taken = read.and_then(|(value, expires_at)| match expires_at {
            Some(time) if time <= wall_clock() => Ok(()),
            _ => self.import(key(database, name)?, value, expires_at),
        });
        match taken {
            Ok(()) => {}
            Err(KeyError::LeftOut(cause)) => self.left_out.add(database, name, &cause),
            Err(KeyError::Fatal(error)) => return Err(error),
        }
        Ok(())
    }

    fn import(
        &mut self,
        key: Key,
        value: IncomingValue,
        expires_at: Option<WallTime>,
    ) -> Result<(), KeyError> {
        match value.state {
            IncomingState::Failed(error) => Err(error),
            IncomingState::Held { parts, .. } if parts.is_empty() => Ok(()),
            IncomingState::Held { parts, .. } => {
                let copied =
                    convert(&key, parts, expires_at, self.may_page).map_err(
                        |error| match error {
                            Error::Message(message) => {
                                KeyError::LeftOut(message.trim_start_matches("ERR ").into())
                            }
                            _ => KeyError::Fatal(anyhow!("a new value has lacked a page")),
                        },
                    )?;
                self.batch_bytes += copied.as_ref().map_or(0, CopiedKey::size);
                self.batch.extend(copied);
                let is_full = self.batch_bytes >= BATCH_BYTES || self.batch.len() >= BATCH_KEYS;
                if is_full { self.send_batch().map_err(KeyError::Fatal) } else { Ok(()) }
            }
            IncomingState::Large(large) => large
                .emit(&key, expires_at, &mut |part| Ok(self.sender.blocking_send(part)?))
                .map_err(KeyError::Fatal),
        }
    }

    fn send_batch(&mut self) -> Result<()> {
        self.batch_bytes = 0;
        Ok(self.sender.blocking_send(CopiedPart::Keys(std::mem::take(&mut self.batch)))?)
    }

    pub fn finish(mut self) -> Result<LeftOut> {
        self.send_batch().map(|()| self.left_out)
    }
}

fn key(database: u64, name: &[u8]) -> Result<Key, KeyError> {
    if database >= DATABASES.into() {
        return Err(KeyError::LeftOut(format!("Pando has only {DATABASES} databases")));
    }
    if name.len() > MAX_KEY_BYTES {
        return Err(KeyError::LeftOut(format!("its name has more than {MAX_KEY_BYTES} bytes")));
    }
    Ok(Key::new(database as u16, name.to_vec().into()))
}

/// Does what `RESTORE` would, on a database of its own. `None` if the value has expired.
fn convert(
    key: &Key,
    parts: Vec<Part>,
    expires_at: Option<WallTime>,
    may_page: bool,
) -> Result<Option<CopiedKey>, Error> {
    let limits = StorageLimits { max_value_bytes: MAX_VALUE_BYTES, may_page };
    let mut db = Db::new(key.database(), wall_clock(), limits, PageView::default());
    db.pages.begin_program(usize::MAX);
    db.load(key.clone(), None);
    store_parts(&mut db, key.name(), parts, expires_at)?;
    let value = db.take_changes()?.values.pop().and_then(|(_, value)| value);
    Ok(value.map(|value| {
        let pages = db.pages.new_pages_under(links_of(Some(&value)));
        CopiedKey::new(key, value, pages)
    }))
}
