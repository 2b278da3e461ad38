//! `DUMP` and `RESTORE`, in Redis's own format.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::{PageContext, PageShape};
use pando::protocol::ids::WallTime;
use pando::protocol::pages::view::PageError;

use super::args::{Error, MAX_REPLY_BYTES, NeedsCoordinator, Result, integer, keyword};
use super::db::{self, Db};
use super::sets::sort_if_integers;
use super::spec::{Spec, read, write};
use crate::rdb::assemble::assemble;
use crate::rdb::error::RdbError;
use crate::rdb::part::Part;
use crate::rdb::payload::{read_payload, write_payload};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[read("dump", 2, dump), write("restore", -4, restore).blind()];

/// As many as a request has arguments. A few compressed bytes can stand for any number of empty ones.
const MAX_ELEMENTS: usize = 1 << 20;
/// What an element may take in its listpack beyond its own bytes.
const PACKING_BYTES: usize = 64;
/// Below both of these, a payload is restored in a few milliseconds, and so on the one-key path.
const QUICK_ELEMENTS: usize = 1 << 13;
const QUICK_BYTES: usize = 4 << 20;

fn dump(db: &mut Db, args: &[Bytes]) -> Result {
    let Some(info) = db.info(&args[1])? else { return Ok(Reply::Nil) };
    let kind = Kind::of(info.stored_kind).ok_or(PageError::Unreadable)?;
    let collection = db.open(&args[1], kind)?;
    // Opening a hash has removed it if its last field has just expired.
    if db.info(&args[1])?.is_none() {
        return Ok(Reply::Nil);
    }
    if collection.extent().bytes() > MAX_REPLY_BYTES {
        return Err(Error::REPLY_TOO_LARGE);
    }
    Ok(Reply::Bulk(write_payload(&collection)?.into()))
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_ttl_absolute: bool,
}

impl RestoreOptions {
    /// `IDLETIME` and `FREQ` are only checked. They guide eviction, and Pando evicts nothing.
    fn parse(mut rest: &[Bytes]) -> Result<Self> {
        let mut options = Self::default();
        let (mut has_idle_time, mut has_frequency) = (false, false);
        while let Some(word) = rest.split_off_first() {
            let mut number = || integer(rest.split_off_first().ok_or(Error::SYNTAX)?);
            match keyword(word).as_str() {
                "replace" => options.replaces = true,
                "absttl" => options.is_ttl_absolute = true,
                "idletime" if !has_frequency => match number()? {
                    0.. => has_idle_time = true,
                    _ => return Err(Error::fixed("ERR Invalid IDLETIME value, must be >= 0")),
                },
                "freq" if !has_idle_time => match number()? {
                    0..=255 => has_frequency = true,
                    _ => {
                        return Err(Error::fixed(
                            "ERR Invalid FREQ value, must be >= 0 and <= 255",
                        ));
                    }
                },
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn restore(db: &mut Db, args: &[Bytes]) -> Result {
    let key = &args[1];
    let options = RestoreOptions::parse(&args[4..])?;
    if db.info(key)?.is_some() && !options.replaces {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let expires_at_ms = match integer(&args[2])? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        time if options.is_ttl_absolute => Some(time),
        // In Redis too, a sum that overflows lies in the past.
        ttl => Some(ttl.checked_add(db.now_ms()).unwrap_or(0)),
    };
    let parts = parts_of(db, &args[3])?;
    store_parts(
        db,
        key,
        parts,
        expires_at_ms.map(|ms| WallTime((ms as u64).saturating_mul(1000))),
    )?;
    Ok(Reply::OK)
}

impl From<RdbError> for Error {
    fn from(error: RdbError) -> Self {
        match error {
            RdbError::WrongChecksum | RdbError::UnknownVersion(_) => {
                Self::fixed("ERR DUMP payload version or checksum are wrong")
            }
            RdbError::Unfit(reason) => {
                Self::new(format!("ERR Pando cannot hold the value: {reason}"))
            }
            _ => Self::fixed("ERR Bad data format"),
        }
    }
}

/// Stops as soon as the value proves too large.
fn parts_of(db: &Db, payload: &[u8]) -> Result<Vec<Part>> {
    let is_on_one_key_path = db.one_key_stopwatch.is_some();
    let (max_elements, max_bytes) = match is_on_one_key_path {
        true => (QUICK_ELEMENTS, db.limits.max_value_bytes.min(QUICK_BYTES)),
        false => (MAX_ELEMENTS, db.limits.max_value_bytes),
    };
    let mut parts = Vec::new();
    let (mut elements, mut bytes) = (0, 0);
    let allowance_bytes = (max_bytes + PACKING_BYTES * max_elements) as u64;
    let read = read_payload(payload, allowance_bytes, &mut |part| {
        elements += part.elements();
        bytes += part.bytes();
        parts.push(part);
        (elements <= max_elements && bytes <= max_bytes)
            .then_some(())
            .ok_or(RdbError::OverAllowance)
    });
    match read {
        Err(RdbError::OverAllowance) if is_on_one_key_path => Err(Error::Needs(NeedsCoordinator)),
        Err(RdbError::OverAllowance) => Err(Error::new(format!(
            "ERR RESTORE takes a value of at most {max_bytes} bytes (max_value_bytes) and \
             {max_elements} elements; pando import takes any"
        ))),
        read => Ok(read.map(|()| parts)?),
    }
}

/// Replaces whatever the key holds by the value that has these parts.
pub fn store_parts(
    db: &mut Db,
    key: &[u8],
    parts: Vec<Part>,
    expires_at: Option<WallTime>,
) -> Result<()> {
    let bytes = parts.iter().map(Part::bytes).sum();
    let pages = db.pages.under(&db::key(db.database, key)?);
    let mut collection = assemble(parts, PageContext { pages, shape: PageShape::DEFAULT })?;
    if let Collection::Set(set) = &mut collection {
        sort_if_integers(set);
    }
    db.restore(key, collection, bytes, expires_at)
}
