//! What `DUMP` gives and `RESTORE` takes: a type, a value, the format's version and a checksum.

use pando::collections::collection::Collection;
use pando::collections::context::PageResult;

use super::error::{RdbError, RdbResult};
use super::format::{self, CHECKSUM, Dialect};
use super::input::Input;
use super::output::Output;
use super::part::PartSink;
use super::read_value::{read_value, value_type};
use super::write_value::write_value;

/// Its strings may expand to `allowance_bytes` in all.
pub fn read_payload(payload: &[u8], allowance_bytes: u64, sink: PartSink) -> RdbResult {
    let (checked, checksum) = payload.split_last_chunk().ok_or(RdbError::WrongChecksum)?;
    let (value, version) = checked.split_last_chunk().ok_or(RdbError::WrongChecksum)?;
    let dialect = Dialect::of_version(u16::from_le_bytes(*version))?;
    // As in a file, zero means that no checksum was computed.
    let checksum = u64::from_le_bytes(*checksum);
    if checksum != 0 && checksum != CHECKSUM.checksum(checked) {
        return Err(RdbError::WrongChecksum);
    }
    let mut input = Input::new(value, allowance_bytes);
    let first = input.byte()?;
    let value_type = value_type(&mut input, first, dialect)?;
    read_value(&mut input, value_type, dialect, sink)
}

/// The first version of the format that has both `DUMP` and this type.
fn oldest_version(value_type: u8) -> u16 {
    match value_type {
        format::STREAM_1 => 9,
        format::STREAM_2 => 10,
        format::STREAM_3 => 11,
        format::EXPIRING_HASH => 12,
        _ => 6,
    }
}

pub fn write_payload(collection: &Collection) -> PageResult<Vec<u8>> {
    // The type comes first, and is known last.
    let mut output = Output { bytes: vec![0] };
    let value_type = write_value(&mut output, collection)?;
    let mut payload = output.bytes;
    payload[0] = value_type;
    payload.extend(oldest_version(value_type).to_le_bytes());
    payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
    Ok(payload)
}
