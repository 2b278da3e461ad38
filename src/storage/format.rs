//! The bytes that a site stores. `docs/storage.md` describes them.

use std::ops::Bound;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes};
use ring::digest::{SHA256, digest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::slabs::Shelf;
use crate::protocol::ids::{Cursor, Key, Uid};
use crate::protocol::pages::page::PageId;
use crate::protocol::paxos::ballot::ValueId;
use crate::protocol::paxos::record::{Header, Record, Split};

pub const FORMAT: u8 = 1;
/// That of a record with splits in slabs.
const SHELVED: u8 = 2;
/// That of a record which holds splits itself.
const WITH_SPLITS: u8 = 3;
/// With one receipt, its ballot and what names its split.
const USUAL_HEADER_BYTES: usize = 192;

pub const META_KEY: Bytes = Bytes::from_static(b"m");
pub const RECORD_PREFIX: &[u8] = b"r";
pub const PAGE_PREFIX: &[u8] = b"g";
const SPLIT_PREFIX: &[u8] = b"s";
/// Only in the log, for a write to a slab.
const SHELF_PREFIX: &[u8] = b"p";

/// A split of up to this length is kept in sled, in its key's record.
pub const SPLIT_IN_RECORD_BYTES: usize = 1024;
/// A split of a longer body is a file of its own, whose space is free the moment it is dropped.
pub const BODY_IN_SLAB_BYTES: usize = 128 << 10;
/// A directory of format 1 has its shorter splits in sled, in a chunk for each this much of the body.
const CHUNK_BYTES: usize = 6 << 10;

pub fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, vec![FORMAT]).expect("stored types always serialise").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (format, payload) = bytes.split_first().context("it is empty")?;
    ensure!(*format == FORMAT, "it has format {format}, and this release reads format {FORMAT}");
    let (value, rest) = postcard::take_from_bytes(payload)?;
    ensure!(rest.is_empty(), "it has trailing bytes");
    Ok(value)
}

/// The store's checksum is the XOR of this over the meta entry, all records and all pages.
pub fn entry_hash(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

pub fn record_key(key: &Key) -> Bytes {
    [RECORD_PREFIX, &key.hash().to_be_bytes(), &key.database().to_be_bytes(), key.name()]
        .concat()
        .into()
}

/// `None` unless it is the key of a record, or a bound among those.
pub fn record_hash(stored: &[u8]) -> Option<u64> {
    stored.strip_prefix(RECORD_PREFIX)?.first_chunk().copied().map(u64::from_be_bytes)
}

pub fn decode_record_key(stored: &[u8]) -> Result<Key> {
    let mut rest = stored.get(RECORD_PREFIX.len() + size_of::<u64>()..).context("short key")?;
    Ok(Key::new(rest.try_get_u16()?, Bytes::copy_from_slice(rest)))
}

pub fn record_range(from: &Cursor, last_hash: u64) -> (Bound<Bytes>, Bound<Bytes>) {
    let at = |hash: u64| Bytes::from([RECORD_PREFIX, &hash.to_be_bytes()].concat());
    let start = match from {
        Cursor::Hash(hash) => Bound::Included(at(*hash)),
        Cursor::After(key) => Bound::Excluded(record_key(key)),
    };
    (start, Bound::Excluded(last_hash.checked_add(1).map_or(Bytes::from_static(SPLIT_PREFIX), at)))
}

/// A record's splits in slabs, each under its value's scrambled id.
pub type Shelves = Vec<(u64, Shelf)>;

pub fn shelf_id(header: &Header) -> u64 {
    header.id.0.scrambled()
}

/// All that sled holds for a key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StoredRecord {
    pub record: Record,
    pub shelves: Shelves,
    /// The short ones, under the same ids.
    pub splits: Vec<(u64, Split)>,
}

impl StoredRecord {
    /// In the oldest format that holds it.
    pub fn encode(&self) -> Bytes {
        let Self { record, shelves, splits } = self;
        let split_bytes: usize = splits.iter().map(|(_, split)| split.bytes.len()).sum();
        let mut bytes =
            Vec::with_capacity(USUAL_HEADER_BYTES * record.slots().count() + split_bytes);
        let written = match (shelves.is_empty(), splits.is_empty()) {
            (true, true) => postcard::to_io(&(FORMAT, record), &mut bytes),
            (false, true) => postcard::to_io(&(SHELVED, shelves, record), &mut bytes),
            (_, false) => postcard::to_io(&(WITH_SPLITS, shelves, record, splits), &mut bytes),
        };
        written.expect("stored types always serialise");
        bytes.into()
    }

    /// The splits are slices of `bytes`.
    pub fn decode(bytes: &Bytes) -> Result<Self> {
        let [format @ (SHELVED | WITH_SPLITS), rest @ ..] = &bytes[..] else {
            return Ok(Self { record: decode(bytes)?, ..Self::default() });
        };
        let ((shelves, record), mut rest): ((Shelves, Record), _) =
            postcard::take_from_bytes(rest)?;
        shelves.iter().try_for_each(|(_, shelf)| check_shelf(shelf))?;
        let mut splits: Vec<(u64, u64, &[u8])> = Vec::new();
        if *format == WITH_SPLITS {
            (splits, rest) = postcard::take_from_bytes(rest)?;
        }
        ensure!(rest.is_empty(), "it has trailing bytes");
        let splits = splits.into_iter().map(|(id, checksum, content)| {
            (id, Split { checksum, bytes: bytes.slice_ref(content) })
        });
        Ok(Self { record, shelves, splits: splits.collect() })
    }
}

fn check_shelf(shelf: &Shelf) -> Result<()> {
    let is_sane = shelf.length as usize <= 2 * BODY_IN_SLAB_BYTES && shelf.slot < u32::MAX;
    ensure!(is_sane, "it names a slot that cannot exist");
    Ok(())
}

/// The same for all that a slot ever holds, so that the last write to it wins.
pub fn shelf_key(shelf: Shelf) -> Bytes {
    [SHELF_PREFIX, &shelf.slot_bytes().to_be_bytes(), &shelf.slot.to_be_bytes()].concat().into()
}

pub fn decode_shelf_key(key: &[u8]) -> Option<Shelf> {
    let mut rest = key.strip_prefix(SHELF_PREFIX)?;
    Some(Shelf { length: rest.try_get_u32().ok()?, slot: rest.try_get_u32().ok()? })
}

/// For a split that is too long for a slab.
pub fn file_name(header: &Header) -> Option<String> {
    let ValueId(id) = header.id;
    (header.coded_len() > BODY_IN_SLAB_BYTES)
        .then(|| format!("{:016x}-{:x}", id.origin.0, id.serial))
}

pub fn chunk_keys(header: &Header) -> impl Iterator<Item = Bytes> + use<> {
    let ValueId(id) = header.id;
    (0..header.coded_len().div_ceil(CHUNK_BYTES) as u8).map(move |chunk| {
        [SPLIT_PREFIX, &id.origin.0.to_be_bytes(), &id.serial.to_be_bytes(), &[chunk]]
            .concat()
            .into()
    })
}

pub fn encode_split(split: &Split) -> Bytes {
    [&[FORMAT], &split.checksum.to_be_bytes()[..], &split.bytes].concat().into()
}

pub fn decode_split(mut content: Bytes) -> Option<Split> {
    content.try_get_u8().ok().filter(|format| *format == FORMAT)?;
    Some(Split { checksum: content.try_get_u64().ok()?, bytes: content })
}

/// Stands for a key among the entries of its pages, since a key can be larger than a page.
#[derive(Clone, Copy)]
pub struct PageOwner([u8; 16]);

impl PageOwner {
    pub fn of(key: &Key) -> Self {
        let hash = digest(&SHA256, &[&key.database().to_be_bytes()[..], key.name()].concat());
        Self(*hash.as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
    }

    pub fn entry_key(self, id: PageId) -> Bytes {
        [PAGE_PREFIX, &self.0, &id.to_bytes()].concat().into()
    }

    /// For a split that is too long for a slab.
    pub fn file_name(self, id: PageId) -> String {
        format!("{:032x}-{id}", u128::from_be_bytes(self.0))
    }
}

pub fn decode_page_key(stored: &[u8]) -> Result<(PageOwner, PageId)> {
    let rest = stored.strip_prefix(PAGE_PREFIX).and_then(<[u8]>::split_first_chunk);
    let (owner, id) = rest.context("short key")?;
    Ok((PageOwner(*owner), PageId::from_bytes(id.try_into()?)))
}

/// All of a page's split but its bytes.
#[derive(Serialize, Deserialize)]
pub struct PageEntry {
    pub stamp: Uid,
    /// `None` if the bytes are in a file.
    pub shelf: Option<Shelf>,
    pub payload_length: u32,
    pub checksum: u64,
    pub links: Vec<PageId>,
}

impl PageEntry {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let entry: Self = decode(bytes)?;
        entry.shelf.iter().try_for_each(check_shelf)?;
        Ok(entry)
    }
}

pub fn encode_page_split(bytes: &[u8]) -> Bytes {
    [&[FORMAT], bytes].concat().into()
}

pub fn decode_page_split(mut content: Bytes) -> Option<Bytes> {
    content.try_get_u8().is_ok_and(|format| format == FORMAT).then_some(content)
}
