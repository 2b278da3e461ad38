//! The numbers of the RDB format.

use crc::{CRC_64_REDIS, Crc, Table};

use super::error::{RdbError, RdbResult};

pub static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

// The first byte of a value.
pub const STRING: u8 = 0;
pub const LIST: u8 = 1;
pub const SET: u8 = 2;
pub const SORTED_SET_TEXT_SCORES: u8 = 3;
pub const HASH: u8 = 4;
pub const SORTED_SET: u8 = 5;
pub const MODULE: u8 = 7;
pub const HASH_ZIPMAP: u8 = 9;
pub const LIST_ZIPLIST: u8 = 10;
pub const SET_INTSET: u8 = 11;
pub const SORTED_SET_ZIPLIST: u8 = 12;
pub const HASH_ZIPLIST: u8 = 13;
pub const LIST_OF_ZIPLISTS: u8 = 14;
pub const STREAM_1: u8 = 15;
pub const HASH_LISTPACK: u8 = 16;
pub const SORTED_SET_LISTPACK: u8 = 17;
pub const LIST_OF_LISTPACKS: u8 = 18;
/// Adds the counts from which a group's lag follows.
pub const STREAM_2: u8 = 19;
pub const SET_LISTPACK: u8 = 20;
/// Adds when each consumer was last active.
pub const STREAM_3: u8 = 21;
/// Valkey and the release candidates of Redis 7.4 each have their own layout for it.
pub const EXPIRING_HASH_EARLY: u8 = 22;
pub const EXPIRING_HASH_LISTPACK_EARLY: u8 = 23;
pub const EXPIRING_HASH: u8 = 24;
pub const EXPIRING_HASH_LISTPACK: u8 = 25;
/// Adds what `XADD IDMP` remembers.
pub const STREAM_4: u8 = 26;
/// Adds the messages that `XNACK` has released.
pub const STREAM_5: u8 = 27;
pub const ARRAY: u8 = 28;
/// Redis puts it ahead of a value to which modules have attached data.
pub const KEY_METADATA: u8 = 243;
/// It stands where a value could, in a file and in what `FUNCTION DUMP` gives.
pub const FUNCTION_LIBRARY: u8 = 245;

// The flags of a message in a stream's listpack.
pub const MESSAGE_IS_DELETED: i64 = 1;
pub const MESSAGE_HAS_COMMON_NAMES: i64 = 2;

/// That of Redis 8.8.
const NEWEST_REDIS_VERSION: u16 = 14;
/// That of Valkey 9.0 and 9.1. Earlier releases write Redis's version 11.
const VALKEY_VERSION: u16 = 80;

/// Redis and Valkey have each given their own meanings to the types from 22 on.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Redis,
    Valkey,
}

impl Dialect {
    pub fn of_version(version: u16) -> RdbResult<Self> {
        match version {
            ..=NEWEST_REDIS_VERSION => Ok(Self::Redis),
            VALKEY_VERSION => Ok(Self::Valkey),
            _ => Err(RdbError::UnknownVersion(version)),
        }
    }
}
