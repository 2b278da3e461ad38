//! A cursor of `SCAN` is the upper bits of a key's hash.

/// JavaScript clients round a larger number, and would skip keys.
const CURSOR_BITS: u32 = 53;
const HASHES_PER_CURSOR: u64 = 1 << (u64::BITS - CURSOR_BITS);

pub fn cursor_at(hash: u64) -> u64 {
    hash / HASHES_PER_CURSOR
}

/// `None` if the cursor is past all keys.
pub fn first_hash(cursor: u64) -> Option<u64> {
    // A longer cursor is from a sidecar of wire version 2, where it had 63 bits.
    let cursor = if cursor >> CURSOR_BITS == 0 { cursor } else { cursor >> (63 - CURSOR_BITS) };
    cursor.checked_mul(HASHES_PER_CURSOR)
}
