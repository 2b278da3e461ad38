//! The protocol, told as stories. Each test runs the real state machines in virtual time, and
//! asserts every message that they send.
//!
//! | module | story |
//! |---|---|
//! | [`reads`] | a Phase 1a quorum, and the paper's figure 5 |
//! | [`writes`] | a write with and without a delegate: the paper's figure 4 |
//! | [`unfinished_writes`] | Phase 1b of a write, and write-backs |
//! | [`conflicts`] | two writers and the key's leader: the paper's section 3.5 |
//! | [`durability`] | a vote waits for the disk |
//! | [`retries`] | a command takes effect once |
//! | [`transactions`] | a commit, and recovery from a coordinator that has gone |
//! | [`moves`] | a key goes to a new plan |
//!
//! # The deployment
//!
//! Four sites, `a` to `d`, hold one split each, and any two splits give a value back. A Phase 1a
//! quorum is two sites, and a Phase 1b or Phase 2 quorum is three. There are two front-ends. `west`
//! has `b` as its delegate, and `east` has none. The one-way delays, in milliseconds, are:
//!
//! ```text
//!         a    b    c    d
//! west   10   20   30   50
//! east   45   35   20   10
//! a           10   25   40
//! b                15   30
//! c                     20
//! ```
//!
//! # Reading a transcript
//!
//! ```text
//! 20ms  b -> a, c, d  Propose b1 v2="new"
//! ```
//!
//! At 20 ms `b` *sent* this to three sites, and it reaches each after that link's delay. `b1` is
//! the first ballot that the story shows. `v2` is the key's second version, and `v2'` would be a
//! rival for the same place. A site reports a version as `chosen` if it knows that, and otherwise
//! as `accepted`. The messages are those of `pando::protocol::message::KeyMessage`.
//!
//! What a site sends to itself is not shown, nor are the sites' periodic comparisons. Computing
//! takes no time, and nor does a disk unless the story stalls it.

mod conflicts;
mod durability;
mod harness;
mod moves;
mod reads;
mod retries;
mod transactions;
mod unfinished_writes;
mod writes;

#[allow(dead_code, reason = "only the simulator damages disks")]
#[path = "../simulator/disk.rs"]
mod disk;
#[allow(dead_code, reason = "only the simulator restarts nodes")]
#[path = "../simulator/process.rs"]
mod process;
#[allow(dead_code, reason = "only the simulator changes plans through an operator")]
#[path = "../simulator/runner.rs"]
mod runner;

// The simulator's modules look for their `Caller` here.
use harness::workload;
