//! How proposals and versions are ordered.
//!
//! Invariant: no two proposers ever use the same ballot. Paper: the proposal numbers of appendix A.

use serde::{Deserialize, Serialize};

use crate::protocol::ids::{Uid, WallTime};

/// The clock reading only helps a later proposer to win. The id makes the ballot unique.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Ballot {
    pub time: WallTime,
    pub id: Uid,
}

/// Names one proposed version, under whichever ballots it is proposed.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ValueId(pub Uid);

/// A position in a key's chain. A key that is created after its tombstone was erased is born
/// later, and so outranks any copy of that tombstone that lingers.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Version {
    pub born: WallTime,
    pub number: u64,
}

impl Ballot {
    /// Above every ballot of an earlier time, and below every real one of this time.
    pub fn at(time: WallTime) -> Self {
        Self { time, id: Uid::default() }
    }
}
