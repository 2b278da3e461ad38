//! Which shard of a site holds a key.

use xxhash_rust::xxh3::xxh3_64;

pub const MAX_SHARDS: usize = 64;

/// One of 4,096 equal shares of the keys. It is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySlot(u16);

impl KeySlot {
    const COUNT: u16 = 4096;

    /// Not the hash's first bits, so that each shard's keys spread over all of a listing's order.
    pub fn of(hash: u64) -> Self {
        Self((hash >> 32) as u16 % Self::COUNT)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    /// Each added shard takes an even share from all before it, and no slot moves between those.
    /// This is the jump consistent hash of Lamping and Veach, in whole numbers.
    pub fn shard(self, shards: usize) -> u8 {
        let mut shard = 0;
        let mut next = 0;
        while shards > 1 && next < shards as u64 {
            shard = next;
            let draw = xxh3_64(&(u64::from(self.0) << 8 | shard).to_le_bytes()) >> 32;
            next = ((shard + 1) << 32) / (draw + 1);
        }
        shard as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_shard_takes_its_share_and_nothing_else_moves() {
        for shards in 2..=MAX_SHARDS {
            let moved = KeySlot::all().filter(|slot| slot.shard(shards) != slot.shard(shards - 1));
            let moved: Vec<u8> = moved.map(|slot| slot.shard(shards)).collect();
            assert!(moved.iter().all(|shard| usize::from(*shard) == shards - 1));
            let fair = f64::from(KeySlot::COUNT) / shards as f64;
            assert!((moved.len() as f64 - fair).abs() < 4.0 * fair.sqrt(), "{shards} shards");
        }
    }
}
