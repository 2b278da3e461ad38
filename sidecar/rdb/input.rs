//! The numbers and strings of which every value is made.

use std::io::{self, Read};

use bytes::Bytes;
use pando::protocol::limits::MAX_VALUE_BYTES;

use super::error::{RdbError, RdbResult, element_too_large, require};
use super::lzf;

/// The largest element that Pando can hold, with the listpack around it.
const MAX_STRING_BYTES: u64 = MAX_VALUE_BYTES as u64 + (1 << 20);
const CHUNK_BYTES: usize = 1 << 20;

pub struct Input<R> {
    pub source: R,
    /// How many more bytes of strings may be read, once they are expanded.
    allowance_bytes: u64,
    /// Why Pando cannot hold the current value. It is still read to its end, so that the next key
    /// of a file can be found.
    unfit: Option<String>,
}

/// The start of a string, or a length by itself.
enum Prefix {
    Length(u64),
    Integer(i32),
    Compressed { stored_bytes: u64, length: u64 },
}

impl<R: Read> Input<R> {
    pub fn new(source: R, allowance_bytes: u64) -> Self {
        Self { source, allowance_bytes, unfit: None }
    }

    pub fn note_unfit(&mut self, reason: impl Into<String>) {
        self.unfit.get_or_insert_with(|| reason.into());
    }

    pub fn is_unfit(&self) -> bool {
        self.unfit.is_some()
    }

    /// Fails with [`RdbError::Unfit`] if that has been noted since the last call.
    pub fn end_value(&mut self) -> RdbResult {
        self.unfit.take().map_or(Ok(()), |reason| Err(RdbError::Unfit(reason)))
    }

    pub fn array<const N: usize>(&mut self) -> RdbResult<[u8; N]> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub fn byte(&mut self) -> RdbResult<u8> {
        self.array().map(|[byte]| byte)
    }

    pub fn milliseconds(&mut self) -> RdbResult<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// The two highest bits of the first byte tell how the rest is to be read.
    fn length_after(&mut self, first: u8) -> RdbResult<u64> {
        Ok(match first {
            0x00..0x40 => first.into(),
            0x40..0x80 => u16::from_be_bytes([first - 0x40, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            _ => return Err(RdbError::Damaged("a length has an unknown form")),
        })
    }

    /// The format writes most whole numbers this way.
    pub fn length(&mut self) -> RdbResult<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    pub fn skip_lengths(&mut self, count: usize) -> RdbResult {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    /// Reads a count, and then that many of something.
    pub fn repeat(&mut self, mut read: impl FnMut(&mut Self) -> RdbResult) -> RdbResult {
        (0..self.length()?).try_for_each(|_| read(self))
    }

    fn prefix(&mut self) -> RdbResult<Prefix> {
        Ok(match self.byte()? {
            0xc0 => Prefix::Integer(i8::from_le_bytes(self.array()?).into()),
            0xc1 => Prefix::Integer(i16::from_le_bytes(self.array()?).into()),
            0xc2 => Prefix::Integer(i32::from_le_bytes(self.array()?)),
            0xc3 => Prefix::Compressed { stored_bytes: self.length()?, length: self.length()? },
            first => Prefix::Length(self.length_after(first)?),
        })
    }

    fn skip_after(&mut self, prefix: Prefix) -> RdbResult {
        let (Prefix::Length(count) | Prefix::Compressed { stored_bytes: count, .. }) = prefix
        else {
            return Ok(());
        };
        let skipped = io::copy(&mut self.source.by_ref().take(count), &mut io::sink())?;
        if skipped == count { Ok(()) } else { Err(RdbError::CutShort) }
    }

    pub fn skip_string(&mut self) -> RdbResult {
        let prefix = self.prefix()?;
        self.skip_after(prefix)
    }

    fn charge(&mut self, bytes: u64) -> RdbResult {
        self.allowance_bytes =
            self.allowance_bytes.checked_sub(bytes).ok_or(RdbError::OverAllowance)?;
        Ok(())
    }

    /// There is always at least one chunk.
    fn chunks_after(
        &mut self,
        prefix: Prefix,
        chunk_bytes: usize,
        each: &mut dyn FnMut(Vec<u8>) -> RdbResult,
    ) -> RdbResult {
        match prefix {
            Prefix::Integer(number) => each(number.to_string().into()),
            Prefix::Compressed { stored_bytes, length } => {
                self.charge(length)?;
                let mut stored = self.source.by_ref().take(stored_bytes);
                lzf::expand(&mut stored, length, chunk_bytes, each)?;
                require(stored.limit() == 0, "a compressed string is longer than it says")
            }
            Prefix::Length(mut remaining) => loop {
                let wanted = remaining.min(chunk_bytes as u64);
                let mut chunk = Vec::with_capacity(CHUNK_BYTES.min(wanted as usize));
                if self.source.by_ref().take(wanted).read_to_end(&mut chunk)? < wanted as usize {
                    return Err(RdbError::CutShort);
                }
                self.charge(wanted)?;
                each(chunk)?;
                remaining -= wanted;
                if remaining == 0 {
                    return Ok(());
                }
            },
        }
    }

    /// A string of any length.
    pub fn string_in_chunks(&mut self, mut each: impl FnMut(Bytes) -> RdbResult) -> RdbResult {
        let prefix = self.prefix()?;
        self.chunks_after(prefix, CHUNK_BYTES, &mut |chunk| each(chunk.into()))
    }

    /// One that is too long is read as empty, and makes the value unfit.
    pub fn string(&mut self) -> RdbResult<Bytes> {
        let prefix = self.prefix()?;
        let mut string = Vec::new();
        if matches!(prefix, Prefix::Length(length) | Prefix::Compressed { length, .. } if length > MAX_STRING_BYTES)
        {
            self.note_unfit(element_too_large());
            self.skip_after(prefix)?;
        } else {
            self.chunks_after(prefix, usize::MAX, &mut |whole| {
                string = whole;
                Ok(())
            })?;
        }
        Ok(string.into())
    }
}
