//! Writes the numbers, strings and listpacks of which every value is made.

use bytes::BufMut;

use super::packed::back_length_bytes;
use crate::resp::request::parse_integer;

#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
}

impl Output {
    pub fn length(&mut self, length: u64) {
        match length {
            ..0x40 => self.bytes.put_u8(length as u8),
            0x40..0x4000 => self.bytes.put_u16(0x4000 | length as u16),
            0x4000..=0xffff_ffff => self.bytes.put_uint(0x80 << 32 | length, 5),
            _ => {
                self.bytes.put_u8(0x81);
                self.bytes.put_u64(length);
            }
        }
    }

    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    pub fn milliseconds(&mut self, time: i64) {
        self.bytes.put_i64_le(time);
    }

    /// As a number if Redis would write it so, and never compressed.
    pub fn string(&mut self, string: &[u8]) {
        let (tag, width, number) = match parse_integer(string) {
            Some(number) if i8::try_from(number).is_ok() => (0xc0, 1, number),
            Some(number) if i16::try_from(number).is_ok() => (0xc1, 2, number),
            Some(number) if i32::try_from(number).is_ok() => (0xc2, 4, number),
            _ => {
                self.count(string.len());
                return self.bytes.put_slice(string);
            }
        };
        self.bytes.put_u8(tag);
        self.bytes.put_int_le(number, width);
    }
}

#[derive(Default)]
pub struct ListpackWriter {
    elements: Vec<u8>,
    count: usize,
}

impl ListpackWriter {
    pub fn integer(&mut self, number: i64) {
        match number {
            0..0x80 => self.push(&[number as u8], &[]),
            -0x1000..0x1000 => self.push(&(0xc000 | number as u16 & 0x1fff).to_be_bytes(), &[]),
            _ => self.push(&[0xf4], &number.to_le_bytes()),
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        match string.len() {
            length @ ..0x40 => self.push(&[0x80 | length as u8], string),
            length @ ..0x1000 => self.push(&(0xe000 | length as u16).to_be_bytes(), string),
            length => self.push(&[&[0xf0][..], &(length as u32).to_le_bytes()].concat(), string),
        }
    }

    fn push(&mut self, encoding: &[u8], data: &[u8]) {
        self.elements.put_slice(encoding);
        self.elements.put_slice(data);
        // Its size follows, seven bits at a time. All bytes but the first have their top bit set.
        let size = encoding.len() + data.len();
        let groups = (0..back_length_bytes(size)).rev().map(|at| (size >> (7 * at)) as u8 & 0x7f);
        self.elements.extend(groups.enumerate().map(|(at, bits)| bits | u8::from(at > 0) << 7));
        self.count += 1;
    }

    pub fn finish(self) -> Vec<u8> {
        // The size counts itself, the number of elements and the end mark.
        let size = (4 + 2 + self.elements.len() + 1) as u32;
        let count = u16::try_from(self.count).unwrap_or(u16::MAX);
        [&size.to_le_bytes()[..], &count.to_le_bytes(), &self.elements, &[0xff]].concat()
    }
}
