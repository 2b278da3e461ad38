//! Expands LZF, a chunk at a time. The crates for it need all of the input and output in memory,
//! and a string in a file may have 512 MiB.

use std::io::Read;

use super::error::{RdbResult, require};

/// How far back a reference can reach.
const WINDOW_BYTES: usize = 8 << 10;
/// A lower control byte starts a run of literal bytes.
const FIRST_REFERENCE: u8 = 32;
/// A reference with this length has a further byte of length.
const LONG_REFERENCE: usize = 7;

fn byte(input: &mut impl Read) -> RdbResult<u8> {
    let mut byte = [0];
    input.read_exact(&mut byte)?;
    Ok(byte[0])
}

/// Hands out `length` bytes, in chunks of about `chunk_bytes`.
pub fn expand(
    input: &mut impl Read,
    length: u64,
    chunk_bytes: usize,
    each: &mut dyn FnMut(Vec<u8>) -> RdbResult,
) -> RdbResult {
    let mut output = Vec::new();
    let mut remaining = length;
    while remaining > 0 {
        let start = output.len();
        let control = byte(input)?;
        if control < FIRST_REFERENCE {
            output.resize(start + usize::from(control) + 1, 0);
            input.read_exact(&mut output[start..])?;
        } else {
            let mut count = usize::from(control >> 5);
            if count == LONG_REFERENCE {
                count += usize::from(byte(input)?);
            }
            let distance = usize::from(u16::from_be_bytes([control % 32, byte(input)?])) + 1;
            require(distance <= start, "a compressed string refers to bytes before its start")?;
            // A reference may overlap the bytes that it makes.
            let end = start + count + 2;
            while output.len() < end {
                let available = output.len() - (start - distance);
                let wanted = available.min(end - output.len());
                output.extend_from_within(start - distance..start - distance + wanted);
            }
        }
        let made = (output.len() - start) as u64;
        require(made <= remaining, "a compressed string is longer than it says")?;
        remaining -= made;
        if output.len() >= chunk_bytes.saturating_add(WINDOW_BYTES) {
            let window = output.split_off(output.len() - WINDOW_BYTES);
            each(std::mem::replace(&mut output, window))?;
        }
    }
    each(output)
}
