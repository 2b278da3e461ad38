//! Whether a site votes, and the record of which sites have been rebuilt.
//!
//! Invariant: a site with an empty disk votes only after a rebuild, or after the operator has shown
//! that its group has never had traffic.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::plan::SiteId;
use crate::protocol::ids::WallTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Standing {
    Voting,
    /// It has an empty disk, and may have made promises that it no longer knows.
    Blank,
    Rebuilding,
}

/// For each site that was ever rebuilt, the fence under which that last happened.
pub type RebuildFences = BTreeMap<SiteId, WallTime>;
