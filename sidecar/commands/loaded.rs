//! One key's value while a program runs. A collection is decoded when a command first opens it,
//! and encoded once, at the program's end.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind, ends_with_its_fields};
use pando::collections::context::{PageContext, PageShape};
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::limits::{MAX_NEW_PAGES_BYTES, MAX_VALUE_BYTES};
use pando::protocol::pages::page::total_size;
use pando::protocol::pages::view::PageView;

use super::args::{Error, Result};

const REWRITES_TOO_MUCH: Error = Error::fixed(
    "ERR a command or transaction may rewrite at most 64 MiB of a key, so nothing was applied; \
     change fewer elements at a time",
);

#[derive(Clone, Copy)]
pub struct StorageLimits {
    pub max_value_bytes: usize,
    /// False while a node is connected that could not use a paged value.
    pub may_page: bool,
}

impl StorageLimits {
    pub fn value_too_large(self) -> Error {
        let limit = self.max_value_bytes;
        Error::new(format!("ERR a value may hold at most {limit} bytes (max_value_bytes)"))
    }
}

#[derive(Clone)]
pub struct Loaded {
    /// While `is_unencoded`, its data is out of date and its expiry is the key's own.
    pub value: Option<Value>,
    pub collection: Option<Collection>,
    /// All of a string that is in pieces, once a command has needed that.
    pub joined: Option<Bytes>,
    pub is_unencoded: bool,
    pub is_changed: bool,
    /// The key under which its pages are stored, if it has come from another.
    pub pages_under: Option<Key>,
}

/// What one program of a round or batch leaves to the next.
#[derive(Clone)]
struct Decoded {
    data: Bytes,
    collection: Collection,
}

impl Loaded {
    pub fn new(value: Option<Value>) -> Self {
        Self {
            value,
            collection: None,
            joined: None,
            is_unencoded: false,
            is_changed: false,
            pages_under: None,
        }
    }

    fn was_paged(&self) -> bool {
        self.value.as_ref().is_some_and(Value::is_paged)
    }

    pub fn whole_data(&self) -> Option<&Bytes> {
        let value = self.value.as_ref().filter(|value| !value.is_paged() && !self.is_unencoded);
        value.map(|value| &value.data).or(self.joined.as_ref())
    }

    /// Whether the value's expiry is that of its last field, so that only its data has the key's own.
    pub fn hides_own_expiry(&self) -> bool {
        !self.is_unencoded && self.value.as_ref().is_some_and(|it| ends_with_its_fields(it.kind))
    }

    /// The key's own. If it is hidden, the value must have been opened.
    pub fn expiry(&self) -> Option<WallTime> {
        match &self.collection {
            Some(Collection::Hash(hash)) if self.hides_own_expiry() => hash.key_expiry,
            _ => self.value.as_ref()?.expires_at,
        }
    }

    pub fn body_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, |value| value.data.len())
    }

    /// The value must be of that kind, or missing.
    pub fn open(&mut self, key: &Key, kind: Kind, pages: &PageView) -> Result<Collection> {
        let owner = self.pages_under.as_ref().unwrap_or(key);
        let context = || PageContext { pages: pages.under(owner), shape: PageShape::DEFAULT };
        let Some(value) = &self.value else { return Ok(Collection::open(kind, None, context())?) };
        let is_current = |left: &Decoded| {
            std::ptr::eq(&left.data[..], &value.data[..]) && left.collection.kind() == kind
        };
        let known = self.collection.take();
        let known =
            known.or_else(|| pages.decoded(owner).filter(is_current).map(|it| it.collection));
        let collection =
            known.map_or_else(|| Collection::open(kind, Some(value), context()), Ok)?;
        Ok(self.collection.insert(collection).clone())
    }

    pub fn leave_decoded(&mut self, key: &Key, pages: &PageView) {
        // A copy would go on looking for its pages under the key that it came from.
        let collection = self.collection.take().filter(|_| self.pages_under.is_none());
        if let Some((value, collection)) = self.value.as_ref().zip(collection) {
            pages.keep_decoded(key.clone(), Decoded { data: value.data.clone(), collection });
        }
    }

    /// A value that has to stay whole may not grow past the limit, but can always shrink.
    pub fn check_growth(&self, new: &Collection, limits: StorageLimits) -> Result<()> {
        if new.kind() == Kind::Stream && !limits.may_page && !self.was_paged() {
            return Err(Error::fixed(
                "ERR a stream cannot be created until five minutes after every site and sidecar is upgraded",
            ));
        }
        let has_expiries =
            |it: &Collection| matches!(it, Collection::Hash(it) if it.has_expiries());
        if has_expiries(new) && !limits.may_page && !self.collection.iter().any(has_expiries) {
            return Err(Error::fixed(
                "ERR a field cannot get an expiry until five minutes after every site and sidecar is upgraded",
            ));
        }
        let bytes =
            |collection: &Collection| collection.extent().bytes() + collection.extent().entries;
        let allowed = limits.max_value_bytes.max(self.collection.as_ref().map_or(0, bytes));
        match limits.may_page || self.was_paged() || bytes(new) <= allowed {
            true => Ok(()),
            false => Err(limits.value_too_large()),
        }
    }

    pub fn set_collection(&mut self, collection: Collection) {
        let kind = collection.kind() as u8;
        let expires_at = self.expiry();
        self.value.get_or_insert(Value { kind, expires_at, data: Bytes::new() }).expires_at =
            expires_at;
        self.collection = Some(collection);
        self.joined = None;
        self.is_unencoded = true;
        self.is_changed = true;
    }

    pub fn set_expiry(&mut self, expires_at: Option<WallTime>) {
        if let Some(value) = &mut self.value {
            value.expires_at = expires_at;
            self.is_changed = true;
        }
    }

    /// Brings the value's data up to date, and gives the view its new pages.
    pub fn encode(&mut self, limits: StorageLimits, view: &PageView) -> Result<()> {
        let was_paged = self.was_paged();
        let collection = self.collection.as_mut().filter(|_| self.is_unencoded);
        let Some((value, collection)) = self.value.as_mut().zip(collection) else { return Ok(()) };
        if let Collection::Hash(hash) = collection {
            hash.key_expiry = value.expires_at;
        }
        if (limits.may_page || was_paged) && collection.is_best_paged(was_paged, PageShape::DEFAULT)
        {
            let mut pages = Vec::new();
            let paged = collection.to_paged(&mut |page| pages.push(page))?;
            let fits =
                total_size(&pages) <= MAX_NEW_PAGES_BYTES && paged.data.len() <= MAX_VALUE_BYTES;
            // Even if they are not used, since nodes that other values share now count as written.
            pages.into_iter().for_each(|page| view.add(page));
            if fits {
                *value = Value { expires_at: paged.expires_at.or(value.expires_at), ..paged };
                return Ok(());
            }
            // A whole value too large to be paged at once can at least be shrunk as it is.
            if was_paged || collection.kind() == Kind::Stream {
                return Err(REWRITES_TOO_MUCH);
            }
        }
        let whole = collection.to_whole()?;
        if whole.data.len() > MAX_VALUE_BYTES {
            return Err(REWRITES_TOO_MUCH);
        }
        *value = Value { expires_at: whole.expires_at.or(value.expires_at), ..whole };
        if was_paged {
            // Its nodes still stand for pages, which the key is about to give up.
            self.collection = None;
        }
        Ok(())
    }
}
