//! The layouts in which Redis packs many small elements into one string.

use bytes::{Buf, Bytes};

use super::error::{RdbError, RdbResult, require};
use crate::resp::request::parse_integer;

const OVERRUN: RdbError = RdbError::Damaged("an element runs past the end of its container");
const UNKNOWN_ENCODING: RdbError = RdbError::Damaged("an element has an unknown encoding");
const END: u8 = 0xff;
/// In a ziplist or a zipmap, four bytes of length follow it.
const LONG_LENGTH: u8 = 0xfe;

#[derive(Clone, Copy)]
pub enum Layout {
    /// Since Redis 7, and in every stream.
    Listpack,
    Ziplist,
    /// Small hashes before Redis 2.6.
    Zipmap,
    Intset,
}

/// Hands out the elements of one such string, with numbers as text.
pub struct PackedElements {
    layout: Layout,
    rest: Bytes,
    /// What the header says, unless there are too many for it.
    expected: Option<usize>,
    taken: usize,
    /// Of an intset's numbers.
    width: usize,
}

/// How many bytes follow a listpack's element of that size, to let Redis walk backward.
pub fn back_length_bytes(size: usize) -> usize {
    size.max(1).ilog2() as usize / 7 + 1
}

fn text(number: i64) -> Bytes {
    number.to_string().into()
}

impl PackedElements {
    pub fn new(layout: Layout, packed: Bytes) -> RdbResult<Self> {
        let size = packed.len();
        let mut new = Self { layout, rest: packed, expected: None, taken: 0, width: 0 };
        match layout {
            Layout::Listpack | Layout::Ziplist => {
                require(new.unsigned(4)? == size, "a container is not of the size that it says")?;
                if matches!(layout, Layout::Ziplist) {
                    // Where its last element starts.
                    new.take(4)?;
                }
                new.expected = Some(new.unsigned(2)?).filter(|count| *count < u16::MAX.into());
            }
            Layout::Zipmap => {
                let pairs = Some(new.byte()?).filter(|pairs| *pairs < LONG_LENGTH);
                new.expected = pairs.map(|pairs| 2 * usize::from(pairs));
            }
            Layout::Intset => {
                new.width = new.unsigned(4)?;
                require([2, 4, 8].contains(&new.width), "an intset has an unknown width")?;
                new.expected = Some(new.unsigned(4)?);
            }
        }
        Ok(new)
    }

    fn take(&mut self, count: usize) -> RdbResult<Bytes> {
        if count <= self.rest.len() { Ok(self.rest.split_to(count)) } else { Err(OVERRUN) }
    }

    fn byte(&mut self) -> RdbResult<u8> {
        self.rest.try_get_u8().map_err(|_| OVERRUN)
    }

    fn unsigned(&mut self, bytes: usize) -> RdbResult<usize> {
        self.rest.try_get_uint_le(bytes).map(|it| it as usize).map_err(|_| OVERRUN)
    }

    fn signed(&mut self, bytes: usize) -> RdbResult<Bytes> {
        let unused_bits = 64 - 8 * bytes;
        let bits = self.rest.try_get_uint_le(bytes).map_err(|_| OVERRUN)?;
        Ok(text((bits << unused_bits) as i64 >> unused_bits))
    }

    /// `high` and the next byte as one number.
    fn with_next_byte(&mut self, high: u8) -> RdbResult<u16> {
        Ok(u16::from_be_bytes([high, self.byte()?]))
    }

    fn short_or_long_length(&mut self) -> RdbResult<usize> {
        match self.byte()? {
            LONG_LENGTH => self.unsigned(4),
            length => Ok(length.into()),
        }
    }

    fn listpack_element(&mut self) -> RdbResult<Bytes> {
        let before = self.rest.len();
        let element = match self.byte()? {
            first @ 0x00..0x80 => text(first.into()),
            first @ 0x80..0xc0 => self.take((first - 0x80).into())?,
            // Thirteen bits with a sign.
            first @ 0xc0..0xe0 => text(((self.with_next_byte(first)? << 3) as i16 >> 3).into()),
            first @ 0xe0..0xf0 => {
                self.with_next_byte(first - 0xe0).and_then(|length| self.take(length.into()))?
            }
            0xf0 => self.unsigned(4).and_then(|length| self.take(length))?,
            0xf1 => self.signed(2)?,
            0xf2 => self.signed(3)?,
            0xf3 => self.signed(4)?,
            0xf4 => self.signed(8)?,
            _ => return Err(UNKNOWN_ENCODING),
        };
        let size = before - self.rest.len();
        // For a size that just fills its bytes, older releases write a zero ahead of them.
        let has_zero = self.rest.first() == Some(&0);
        self.take(back_length_bytes(size) + usize::from(has_zero))?;
        Ok(element)
    }

    fn ziplist_element(&mut self) -> RdbResult<Bytes> {
        // That of the element before.
        self.short_or_long_length()?;
        let length = match self.byte()? {
            first @ 0x00..0x40 => first.into(),
            first @ 0x40..0x80 => self.with_next_byte(first - 0x40)?.into(),
            0x80 => self.rest.try_get_u32().map_err(|_| OVERRUN)? as usize,
            0xfe => return self.signed(1),
            0xc0 => return self.signed(2),
            0xf0 => return self.signed(3),
            0xd0 => return self.signed(4),
            0xe0 => return self.signed(8),
            first @ 0xf1..=0xfd => return Ok(text((first - 0xf1).into())),
            _ => return Err(UNKNOWN_ENCODING),
        };
        self.take(length)
    }

    fn zipmap_element(&mut self) -> RdbResult<Bytes> {
        let length = self.short_or_long_length()?;
        let is_value = self.taken % 2 == 1;
        let padding = if is_value { self.byte()? } else { 0 };
        let element = self.take(length)?;
        self.take(padding.into()).map(|_| element)
    }

    /// Also checks the end, if this is it.
    pub fn has_more(&self) -> RdbResult<bool> {
        let is_at_end = match self.layout {
            Layout::Intset => self.rest.is_empty(),
            _ => self.rest.first() == Some(&END),
        };
        let is_complete = self.rest.len() <= 1 && self.expected.is_none_or(|it| it == self.taken);
        require(!is_at_end || is_complete, "a container has not as many elements as it says")?;
        Ok(!is_at_end)
    }

    /// There must be one.
    pub fn element(&mut self) -> RdbResult<Bytes> {
        require(self.has_more()?, "a container has too few elements")?;
        let element = match self.layout {
            Layout::Listpack => self.listpack_element(),
            Layout::Ziplist => self.ziplist_element(),
            Layout::Zipmap => self.zipmap_element(),
            Layout::Intset => self.signed(self.width),
        };
        self.taken += 1;
        element
    }

    pub fn integer(&mut self) -> RdbResult<i64> {
        parse_integer(&self.element()?).ok_or(RdbError::Damaged("an element should be a number"))
    }
}
