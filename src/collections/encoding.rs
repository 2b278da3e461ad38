//! The numbers, strings and links that nodes and whole values are stored as. `docs/storage.md`
//! describes the format.
//!
//! Numbers and strings are as in postcard. Reading them here lets a string share its page's memory.

use bytes::{Buf, Bytes};

use crate::protocol::pages::page::PageId;

/// The first byte of a whole collection.
const WHOLE: u8 = 0;
/// No length or count is longer, so that sums of them cannot overflow.
const MAX_NUMBER_BITS: u32 = 49;

#[derive(Default)]
pub struct NodeWriter {
    pub links: Vec<PageId>,
    pub payload: Vec<u8>,
}

impl NodeWriter {
    pub fn numbers<const N: usize>(&mut self, numbers: [usize; N]) {
        for mut number in numbers {
            while number >= 0x80 {
                self.payload.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.payload.push(number as u8);
        }
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.numbers([bytes.len()]);
        self.payload.extend_from_slice(bytes);
    }
}

pub struct NodeReader<'a> {
    payload: Bytes,
    links: &'a [PageId],
}

impl<'a> NodeReader<'a> {
    pub fn new(payload: Bytes, links: &'a [PageId]) -> Self {
        Self { payload, links }
    }

    pub fn is_at_end(&self) -> bool {
        self.payload.is_empty() && self.links.is_empty()
    }

    pub fn number(&mut self) -> Option<usize> {
        let mut number = 0;
        for shift in (0..MAX_NUMBER_BITS).step_by(7) {
            let byte = self.payload.try_get_u8().ok()?;
            number |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    pub fn bytes(&mut self) -> Option<Bytes> {
        let length = self.number().filter(|length| *length <= self.payload.len())?;
        Some(self.payload.split_to(length))
    }

    pub fn link(&mut self) -> Option<PageId> {
        self.links.split_off_first().copied()
    }
}

pub fn encode_whole(strings: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Bytes {
    let mut writer = NodeWriter { links: Vec::new(), payload: vec![WHOLE] };
    strings.into_iter().for_each(|string| writer.bytes(string.as_ref()));
    writer.payload.into()
}

/// Empty data is an empty collection.
pub fn decode_whole(data: &Bytes) -> Option<impl Iterator<Item = Bytes>> {
    let mut reader = NodeReader::new(data.clone(), &[]);
    let is_whole = reader.payload.try_get_u8().unwrap_or(WHOLE) == WHOLE;
    is_whole.then(|| std::iter::from_fn(move || reader.bytes()))
}
