//! `struct`: between Lua's values and C's layouts, as they are on a little-endian 64-bit machine.

use mlua::{Error, Result, Value};
use pando::protocol::limits::MAX_VALUE_BYTES;

use super::library::{Arguments, LibraryFunction, MAX_RESULTS};

pub const FUNCTIONS: &[(&str, LibraryFunction)] =
    &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_BYTES: usize = 32;

/// One item of a format.
struct PackedField {
    letter: u8,
    /// Zero for a string of any length.
    size: usize,
    is_big_endian: bool,
    alignment: usize,
}

impl PackedField {
    fn aligned(&self, offset: usize) -> usize {
        offset + (offset.wrapping_neg() & (self.alignment - 1))
    }

    /// Between its own order of bytes and little-endian.
    fn reorder(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }

    fn encode(&self, number: f64) -> Vec<u8> {
        let mut bytes = match self.letter {
            b'f' => (number as f32).to_le_bytes().to_vec(),
            b'd' => number.to_le_bytes().to_vec(),
            _ if number < 0.0 => (number as i64).to_le_bytes().to_vec(),
            _ => (number as u64).to_le_bytes().to_vec(),
        };
        bytes.resize(self.size, 0);
        self.reorder(bytes)
    }

    fn decode(&self, bytes: &[u8]) -> f64 {
        let bits = self
            .reorder(bytes.to_vec())
            .iter()
            .rev()
            .fold(0, |bits, byte| bits << 8 | u64::from(*byte));
        let unused_bits = 64 - 8 * self.size.clamp(1, 8);
        match self.letter {
            b'f' => f32::from_bits(bits as u32).into(),
            b'd' => f64::from_bits(bits),
            b'a'..=b'z' => ((bits << unused_bits) as i64 >> unused_bits) as f64,
            _ => bits as f64,
        }
    }
}

fn fields(args: &Arguments) -> Result<Vec<PackedField>> {
    let format = args.string(0)?;
    let mut rest = &format.as_bytes()[..];
    let mut fields = Vec::new();
    let mut is_big_endian = false;
    let mut max_alignment = 1;
    while let Some(&letter) = rest.split_off_first().filter(|letter| **letter != 0) {
        let mut number_or = |default| {
            let (digits, after) =
                rest.split_at(rest.iter().take_while(|it| it.is_ascii_digit()).count());
            rest = after;
            let number = String::from_utf8_lossy(digits).parse::<i32>().map(|it| it as usize);
            if digits.is_empty() {
                Ok(default)
            } else {
                number.map_err(|_| Error::runtime("integral size overflow"))
            }
        };
        let size = match letter {
            b'b' | b'B' | b'x' => 1,
            b'h' | b'H' => 2,
            b'f' => 4,
            b'l' | b'L' | b'T' | b'd' => 8,
            b's' => 0,
            b'c' => number_or(1)?,
            b'i' | b'I' => match number_or(4)? {
                size @ ..=MAX_INTEGER_BYTES => size,
                size => {
                    return Err(Error::runtime(format!(
                        "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                    )));
                }
            },
            b'!' => {
                max_alignment = number_or(8)?;
                if !max_alignment.is_power_of_two() {
                    return Err(Error::runtime(format!(
                        "alignment {max_alignment} is not a power of 2"
                    )));
                }
                continue;
            }
            b'<' | b'>' => {
                is_big_endian = letter == b'>';
                continue;
            }
            b' ' => continue,
            _ => {
                return Err(args.bad(0, &format!("invalid format option '{}'", char::from(letter))));
            }
        };
        if fields.len() == MAX_RESULTS {
            return Err(args.bad(0, "the format is too long"));
        }
        let alignment = if letter == b'c' { 1 } else { size.clamp(1, max_alignment) };
        fields.push(PackedField { letter, size, is_big_endian, alignment });
    }
    Ok(fields)
}

fn pack(args: &Arguments) -> Result<Vec<Value>> {
    let mut out = Vec::new();
    let mut index = 0;
    for field in fields(args)? {
        out.resize(field.aligned(out.len()), 0);
        index += usize::from(field.letter != b'x');
        match field.letter {
            b'x' => out.push(0),
            b'c' | b's' => {
                let text = args.string(index)?;
                let bytes = text.as_bytes();
                let length = if field.size == 0 { bytes.len() } else { field.size };
                out.extend(
                    bytes.get(..length).ok_or_else(|| args.bad(index + 1, "string too short"))?,
                );
                out.extend((field.letter == b's').then_some(0));
            }
            _ => out.extend(field.encode(args.number(index)?)),
        }
        if out.len() > MAX_VALUE_BYTES {
            return Err(Error::runtime("the values are too large to pack"));
        }
    }
    args.one_string(out)
}

/// The last result is the position after what it has read.
fn unpack(args: &Arguments) -> Result<Vec<Value>> {
    let text = args.string(1)?;
    let data = text.as_bytes();
    let start =
        (args.number_or(2, 1.0)? as i64).checked_sub(1).and_then(|it| usize::try_from(it).ok());
    let mut at = start.ok_or_else(|| args.bad(2, "offset must be 1 or greater"))?;
    let too_short = || args.bad(1, "data string too short");
    let mut values = Vec::new();
    for field in fields(args)? {
        at = field.aligned(at);
        let rest = data.get(at..).ok_or_else(too_short)?;
        let length = match (field.letter, field.size) {
            (b's', _) => rest
                .iter()
                .position(|byte| *byte == 0)
                .ok_or_else(|| Error::runtime("unfinished string in data"))?,
            (b'c', 0) => {
                let previous = args.lua.coerce_number(values.pop().unwrap_or_default())?;
                previous.ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))?
                    as usize
            }
            (_, size) => size,
        };
        let bytes = rest.get(..length).ok_or_else(too_short)?;
        match field.letter {
            b'x' => {}
            b'c' | b's' => values.extend(args.one_string(bytes)?),
            _ => values.push(Value::Number(field.decode(bytes))),
        }
        at += length + usize::from(field.letter == b's');
    }
    values.push(Value::Number(at as f64 + 1.0));
    Ok(values)
}

fn size(args: &Arguments) -> Result<Vec<Value>> {
    let add = |offset, field: PackedField| match (field.letter, field.size) {
        (b's', _) => Err(args.bad(0, "option 's' has no fixed size")),
        (b'c', 0) => Err(args.bad(0, "option 'c0' has no fixed size")),
        _ => Ok(field.aligned(offset) + field.size),
    };
    Ok(vec![Value::Number(fields(args)?.into_iter().try_fold(0, add)? as f64)])
}
