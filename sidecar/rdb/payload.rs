//! What `DUMP` gives and `RESTORE` takes: a type, a value, the format's version and a checksum.

use bytes::Bytes;
use pando::collections::collection::Collection;
use pando::collections::context::PageResult;

use super::error::{RdbError, RdbResult};
use super::format::{self, CHECKSUM, Dialect};
use super::input::Input;
use super::output::Output;
use super::part::PartSink;
use super::read_value::{read_value, value_type};
use super::write_value::write_value;

/// What is ahead of the version and the checksum, if those are sound.
fn unwrap(payload: &[u8]) -> RdbResult<(&[u8], Dialect)> {
    let (checked, checksum) = payload.split_last_chunk().ok_or(RdbError::WrongChecksum)?;
    let (content, version) = checked.split_last_chunk().ok_or(RdbError::WrongChecksum)?;
    let dialect = Dialect::of_version(u16::from_le_bytes(*version))?;
    // As in a file, zero means that no checksum was computed.
    let checksum = u64::from_le_bytes(*checksum);
    if checksum != 0 && checksum != CHECKSUM.checksum(checked) {
        return Err(RdbError::WrongChecksum);
    }
    Ok((content, dialect))
}

fn wrap(mut content: Vec<u8>, version: u16) -> Vec<u8> {
    content.extend(version.to_le_bytes());
    content.extend(CHECKSUM.checksum(&content).to_le_bytes());
    content
}

/// Its strings may expand to `allowance_bytes` in all.
pub fn read_payload(payload: &[u8], allowance_bytes: u64, sink: PartSink) -> RdbResult {
    let (value, dialect) = unwrap(payload)?;
    let mut input = Input::new(value, allowance_bytes);
    let first = input.byte()?;
    let value_type = value_type(&mut input, first, dialect)?;
    read_value(&mut input, value_type, dialect, sink)
}

/// The first version of the format that has both `DUMP` and this type.
fn oldest_version(value_type: u8) -> u16 {
    match value_type {
        format::STREAM_1 => 9,
        format::STREAM_2 | format::FUNCTION_LIBRARY => 10,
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
    Ok(wrap(payload, oldest_version(value_type)))
}

/// The sources in what `FUNCTION DUMP` gives. They may expand to `allowance_bytes` in all.
pub fn read_libraries(payload: &[u8], allowance_bytes: u64) -> RdbResult<Vec<Bytes>> {
    let mut input = Input::new(unwrap(payload)?.0, allowance_bytes);
    let mut sources = Vec::new();
    loop {
        match input.byte() {
            Ok(format::FUNCTION_LIBRARY) => sources.push(input.string()?),
            Ok(other) => return Err(RdbError::UnknownType(other)),
            Err(_) => return Ok(sources),
        }
    }
}

pub fn write_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut output = Output { bytes: Vec::new() };
    for source in sources {
        output.bytes.push(format::FUNCTION_LIBRARY);
        output.string(source);
    }
    wrap(output.bytes, oldest_version(format::FUNCTION_LIBRARY))
}
