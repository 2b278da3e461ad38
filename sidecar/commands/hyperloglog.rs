//! HyperLogLog, in Redis's own string format, so that a value can be exchanged with Redis.
//!
//! The estimator is that of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog
//! sketches" (2017), which Redis uses too.

use bytes::Bytes;

use super::args::{Error, Result};
use super::db::Db;
use super::events::EventClasses;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    write("pfadd", -2, add),
    read("pfcount", -2, |db, args| Ok(Reply::Integer(Sketch::of_all(db, &args[1..])?.estimate())))
        .keys(Keys::ALL),
    write("pfmerge", -2, |db, args| {
        let merged = Sketch::of_all(db, &args[1..])?;
        db.update_string(&args[1], merged.encode())?;
        db.notify(EventClasses::STRING, "pfadd", &args[1]);
        Ok(Reply::OK)
    })
    .keys(Keys::ALL),
];

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
const RANK_BITS: usize = 64 - INDEX_BITS as usize;
const MAGIC: &[u8] = b"HYLL";
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// The magic, the encoding, three unused bytes, and a cached estimate.
const HEADER_BYTES: usize = 16;
/// In the cached estimate's last byte. `PFCOUNT` is a read here, so it never fills the cache.
const STALE: u8 = 0x80;
const DENSE_BYTES: usize = REGISTERS * 6 / 8;
/// The default of Redis's `hll-sparse-max-bytes`.
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_RANK: u8 = 32;

struct Sketch {
    ranks: Vec<u8>,
    /// One that has been dense stays so.
    is_dense: bool,
}

/// MurmurHash64A, by Austin Appleby, with Redis's seed.
fn hash(element: &[u8]) -> u64 {
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let scramble = |word: u64| word ^ word >> 47;
    let (words, tail) = element.as_chunks();
    let mut state = 0xadc8_3b19 ^ (element.len() as u64).wrapping_mul(MULTIPLIER);
    for word in words {
        state ^=
            scramble(u64::from_le_bytes(*word).wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER);
        state = state.wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        state ^= tail.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
        state = state.wrapping_mul(MULTIPLIER);
    }
    scramble(scramble(state).wrapping_mul(MULTIPLIER))
}

/// Four ranks of six bits are in each three bytes, the lowest first.
fn unpack_dense(body: &[u8]) -> Vec<u8> {
    let words = body.chunks(3).map(|it| u32::from_le_bytes([it[0], it[1], it[2], 0]));
    words.flat_map(|word| [0, 6, 12, 18].map(|shift| (word >> shift & 63) as u8)).collect()
}

/// `00xxxxxx` and `01xxxxxx yyyyyyyy` are runs of zeros, and `1vvvvvxx` is a run of one rank.
fn unpack_sparse(mut body: &[u8]) -> Option<Vec<u8>> {
    let mut ranks = Vec::with_capacity(REGISTERS);
    while let Some(&byte) = body.split_off_first().filter(|_| ranks.len() <= REGISTERS) {
        let (rank, run) = match byte {
            ..0x40 => (0, usize::from(byte)),
            0x40..0x80 => (0, usize::from(byte & 63) << 8 | usize::from(*body.split_off_first()?)),
            0x80.. => ((byte >> 2 & 31) + 1, usize::from(byte & 3)),
        };
        ranks.resize(ranks.len() + run + 1, rank);
    }
    (ranks.len() == REGISTERS).then_some(ranks)
}

impl Sketch {
    /// The union of them all. A missing key counts as empty.
    fn of_all(db: &mut Db, keys: &[Bytes]) -> Result<Self> {
        let mut union = Self { ranks: vec![0; REGISTERS], is_dense: false };
        for key in indexmap::IndexSet::<_>::from_iter(keys) {
            let Some(string) = db.string(key)? else { continue };
            let ranks =
                match string.split_at_checked(HEADER_BYTES).filter(|it| it.0.starts_with(MAGIC)) {
                    Some((header, body))
                        if header[MAGIC.len()] == DENSE && body.len() == DENSE_BYTES =>
                    {
                        union.is_dense = true;
                        unpack_dense(body)
                    }
                    Some((header, body)) if header[MAGIC.len()] == SPARSE => unpack_sparse(body)
                        .ok_or(Error::fixed("INVALIDOBJ Corrupted HLL object detected"))?,
                    _ => {
                        return Err(Error::fixed(
                            "WRONGTYPE Key is not a valid HyperLogLog string value.",
                        ));
                    }
                };
            union.ranks.iter_mut().zip(ranks).for_each(|(own, other)| *own = other.max(*own));
        }
        Ok(union)
    }

    /// Returns whether that has changed it.
    fn insert(&mut self, element: &[u8]) -> bool {
        let hash = hash(element);
        let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1;
        let register = &mut self.ranks[hash as usize % REGISTERS];
        std::mem::replace(register, rank.max(*register)) < rank
    }

    fn pack_sparse(&self) -> Option<Vec<u8>> {
        let mut body = Vec::new();
        for run in self.ranks.chunk_by(|a, b| a == b) {
            match (run[0], run.len() - 1) {
                (0, more @ ..64) => body.push(more as u8),
                (0, more) => body.extend((0x4000 | more as u16).to_be_bytes()),
                (rank @ ..=MAX_SPARSE_RANK, _) => body.extend(
                    run.chunks(4).map(|part| 0x80 | (rank - 1) << 2 | (part.len() as u8 - 1)),
                ),
                _ => return None,
            }
        }
        (HEADER_BYTES + body.len() <= MAX_SPARSE_BYTES).then_some(body)
    }

    fn pack_dense(&self) -> Vec<u8> {
        let word =
            |four: &[u8]| four.iter().rev().fold(0, |word, rank| word << 6 | u32::from(*rank));
        self.ranks.chunks(4).flat_map(|four| word(four).to_le_bytes().into_iter().take(3)).collect()
    }

    fn encode(&self) -> Bytes {
        let sparse = if self.is_dense { None } else { self.pack_sparse() };
        let encoding = if sparse.is_some() { SPARSE } else { DENSE };
        [MAGIC, &[encoding], &[0; 10], &[STALE], &sparse.unwrap_or_else(|| self.pack_dense())]
            .concat()
            .into()
    }

    fn estimate(&self) -> i64 {
        let registers = REGISTERS as f64;
        let mut counts = [0.0; 64];
        self.ranks.iter().for_each(|rank| counts[usize::from(*rank)] += 1.0);
        let saturated = registers * tau((registers - counts[RANK_BITS + 1]) / registers);
        let sum =
            counts[1..=RANK_BITS].iter().rev().fold(saturated, |sum, count| (sum + count) * 0.5);
        let alpha = 0.5 / std::f64::consts::LN_2;
        (alpha * registers * registers / (sum + registers * sigma(counts[0] / registers))).round()
            as i64
    }
}

/// The correction for empty registers, whose share is `x`.
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let mut weight = 1.0;
    let mut sum = x;
    loop {
        x *= x;
        let next = sum + x * weight;
        weight *= 2.0;
        if std::mem::replace(&mut sum, next) == next {
            return sum;
        }
    }
}

/// The correction for saturated registers, whose share is `1 - x`.
fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let mut weight = 1.0;
    let mut sum = 1.0 - x;
    loop {
        x = x.sqrt();
        weight *= 0.5;
        let next = sum - (1.0 - x).powi(2) * weight;
        if std::mem::replace(&mut sum, next) == next {
            return sum / 3.0;
        }
    }
}

fn add(db: &mut Db, args: &[Bytes]) -> Result {
    let mut sketch = Sketch::of_all(db, &args[1..2])?;
    let mut has_changed = db.info(&args[1])?.is_none();
    for element in &args[2..] {
        has_changed |= sketch.insert(element);
    }
    if has_changed {
        db.update_string(&args[1], sketch.encode())?;
        db.notify(EventClasses::STRING, "pfadd", &args[1]);
    }
    Ok(has_changed.into())
}
