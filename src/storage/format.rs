//! The bytes that a site stores. `docs/storage.md` describes them.

use std::ops::Bound;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::protocol::{Cursor, Header, Key, Split, ValueId};

pub const FORMAT: u8 = 1;

pub const META_KEY: Bytes = Bytes::from_static(b"m");
pub const RECORD_PREFIX: &[u8] = b"r";
const SPLIT_PREFIX: &[u8] = b"s";

/// A split of a longer body is a file of its own, whose space is free the moment it is dropped.
const BODY_IN_SLED_BYTES: usize = 128 << 10;
/// Seventeen of these, a full sled leaf, stay below the size at which sled moves a page to a blob.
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

/// The store's checksum is the XOR of this over the meta entry and all records.
pub fn entry_hash(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

pub fn record_key(key: &Key) -> Bytes {
    [RECORD_PREFIX, &key.hash().to_be_bytes(), &key.database().to_be_bytes(), key.name()]
        .concat()
        .into()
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

pub enum Place {
    /// Spread evenly over these sled keys.
    Chunks(Vec<Bytes>),
    File(String),
}

pub fn split_place(header: &Header) -> Place {
    let ValueId(id) = header.id;
    if header.coded_len() > BODY_IN_SLED_BYTES {
        return Place::File(format!("{:016x}-{:x}", id.origin.0, id.serial));
    }
    let keys = (0..header.coded_len().div_ceil(CHUNK_BYTES) as u8).map(|chunk| {
        [SPLIT_PREFIX, &id.origin.0.to_be_bytes(), &id.serial.to_be_bytes(), &[chunk]]
            .concat()
            .into()
    });
    Place::Chunks(keys.collect())
}

pub fn encode_split(split: &Split) -> Bytes {
    [&[FORMAT], &split.checksum.to_be_bytes()[..], &split.bytes].concat().into()
}

pub fn decode_split(mut content: Bytes) -> Option<Split> {
    content.try_get_u8().ok().filter(|format| *format == FORMAT)?;
    Some(Split { checksum: content.try_get_u64().ok()?, bytes: content })
}
