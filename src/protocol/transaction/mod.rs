//! Programs on several keys, made atomic out of one-key writes.
//!
//! A [`Coordinator`], in a sidecar or in a site that acts as leader, takes all the programs that
//! wait for overlapping keys, runs them one after another on its copy of those keys, and commits
//! their combined effect as one *round*. What arrives meanwhile forms the next round of the same
//! *series*. A round is committed once the series' record lists it and each of its keys holds its
//! *intent*, and all of these are written at once, as in CockroachDB's parallel commit. A sidecar
//! that meets a rival hands its programs to a leader, so that rivals share rounds instead of
//! undoing each other's.
//!
//! | module | job |
//! |---|---|
//! | [`intent`], [`steps`] | what is stored, and the one-key commands that change it |
//! | [`program`], `execution` | what a program sees, and running a round's programs in order |
//! | `coordinator`, [`routes`] | which series or leader gets a job |
//! | `series`, `round`, `commit` | a series from its first round to its collection |
//! | `recovery` | deciding and cleaning up a series whose coordinator is gone or must give way |
//! | [`forward`], `receipts` | handing jobs to a leader, exactly once |
//! | `locking` | the protocol of wire version 2, for as long as such a node is connected |
//!
//! All of it is written as futures over a [`Port`], and does no I/O of its own.

mod commit;
mod coordinator;
mod execution;
pub mod forward;
pub mod intent;
mod job;
mod locking;
mod port;
pub mod program;
mod receipts;
mod recovery;
mod round;
pub mod routes;
mod series;
pub mod steps;

pub use coordinator::Coordinator;
pub use intent::{LeaderId, RECORD_DATABASE};
pub use job::{Doubt, Failed, Outcome, Reply};
pub use port::{CoordinatorPort, Port, step};
pub use program::{Channel, Program};
pub use routes::Routes;
