//! Reads a snapshot file from start to end, a key at a time.

use std::io::{self, BufReader, Read};

use bytes::Bytes;
use crc::{Digest, Table};

use super::error::{RdbError, RdbResult, require};
use super::format::{self, CHECKSUM, Dialect};
use super::input::Input;
use super::part::PartSink;
use super::read_value::{read_value, skip_module_data, value_type};

// What can come in place of a value's type.
const VALKEY_SLOT_IMPORT: u8 = 243;
const SLOT_SIZES: u8 = 244;
const MODULE_STATE: u8 = 247;
const IDLE_TIME: u8 = 248;
const FREQUENCY: u8 = 249;
const PROPERTY: u8 = 250;
const DATABASE_SIZES: u8 = 251;
const EXPIRY_MILLISECONDS: u8 = 252;
const EXPIRY_SECONDS: u8 = 253;
const DATABASE: u8 = 254;
const END: u8 = 255;

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// Sums all that is read through it.
struct Summed<R> {
    source: BufReader<R>,
    digest: Digest<'static, u64, Table<16>>,
}

impl<R: Read> Read for Summed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.source.read(buffer).inspect(|count| self.digest.update(&buffer[..*count]))
    }
}

pub struct RdbFile<R> {
    input: Input<Summed<R>>,
    version: u16,
    dialect: Dialect,
    database: u64,
    /// How many have been passed over so far.
    pub function_libraries: u64,
}

/// A key whose value is next in the file.
pub struct FileKey {
    pub database: u64,
    pub name: Bytes,
    pub expires_at_ms: Option<i64>,
    value_type: u8,
}

impl<R: Read> RdbFile<R> {
    /// `None` if it does not start as such a file does.
    pub fn open(source: R) -> RdbResult<Option<Self>> {
        let summed = Summed { source: BufReader::new(source), digest: CHECKSUM.digest() };
        let mut input = Input::new(summed, u64::MAX);
        let header = input.array::<9>()?;
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let Some(version) = digits.and_then(|it| str::from_utf8(it).ok()?.parse().ok()) else {
            return Ok(None);
        };
        let dialect = Dialect::of_version(version)?;
        Ok(Some(Self { input, version, dialect, database: 0, function_libraries: 0 }))
    }

    /// `None` at the end, once the checksum has been found right. [`Self::value`] must follow a key.
    pub fn next_key(&mut self) -> RdbResult<Option<FileKey>> {
        let input = &mut self.input;
        let mut expires_at_ms = None;
        loop {
            match input.byte()? {
                END => return self.check_end().map(|()| None),
                DATABASE => self.database = input.length()?,
                EXPIRY_MILLISECONDS => expires_at_ms = Some(input.milliseconds()?),
                EXPIRY_SECONDS => {
                    expires_at_ms = Some(1000 * i64::from(i32::from_le_bytes(input.array()?)))
                }
                FREQUENCY => _ = input.byte()?,
                IDLE_TIME => input.skip_lengths(1)?,
                DATABASE_SIZES => input.skip_lengths(2)?,
                SLOT_SIZES => input.skip_lengths(3)?,
                PROPERTY => input.skip_string().and_then(|()| input.skip_string())?,
                MODULE_STATE => input.skip_lengths(1).and_then(|()| skip_module_data(input))?,
                format::FUNCTION_LIBRARY => {
                    self.function_libraries += 1;
                    input.skip_string()?;
                }
                VALKEY_SLOT_IMPORT if self.dialect == Dialect::Valkey => {
                    return Err(RdbError::Unfit(
                        "it was saved while slots were moving to its node; save it again afterward"
                            .into(),
                    ));
                }
                first => {
                    let value_type = value_type(input, first, self.dialect)?;
                    let name = input.string()?;
                    return Ok(Some(FileKey {
                        database: self.database,
                        name,
                        expires_at_ms,
                        value_type,
                    }));
                }
            }
        }
    }

    /// After [`RdbError::Unfit`], the next key can be read.
    pub fn value(&mut self, key: &FileKey, sink: PartSink) -> RdbResult {
        read_value(&mut self.input, key.value_type, self.dialect, sink)
    }

    fn check_end(&mut self) -> RdbResult {
        if self.version >= FIRST_VERSION_WITH_CHECKSUM {
            let computed = self.input.source.digest.clone().finalize();
            // With `rdbchecksum no`, Redis writes zero.
            if ![0, computed].contains(&u64::from_le_bytes(self.input.array()?)) {
                return Err(RdbError::WrongChecksum);
            }
        }
        let is_at_end = self.input.source.read(&mut [0])? == 0;
        require(is_at_end, "more follows its end, as in an append-only file")
    }
}
