//! The library behind the `pando` binary: Paxos over Reed-Solomon splits.
//!
//! It serves this package's binaries and tests, and is not a stable API.
#![doc(hidden)]

pub mod coding;
pub mod glob;
pub mod input;
pub mod mover;
pub mod node;
pub mod plan;
pub mod planner;
pub mod protocol;
pub mod rtt;
pub mod storage;
pub mod transport;
pub mod usage;
