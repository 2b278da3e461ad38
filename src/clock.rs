//! The machine's clock, as the protocol counts time.

use std::time::SystemTime;

use crate::protocol::ids::WallTime;

pub fn wall_clock() -> WallTime {
    let since_1970 = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    WallTime(since_1970.as_micros() as u64)
}
