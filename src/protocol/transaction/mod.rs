//! Programs on several keys, made atomic out of one-key writes.
//!
//! A [`Coordinator`](coordinator::Coordinator), in a sidecar or in a site that acts as leader, takes all the programs that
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
//! | `page_inputs`, `page_copies` | the pages that programs need, and those that go to another key |
//! | [`coordinator`], `dispatch`, [`routes`] | which series or leader gets a job |
//! | `series`, `round`, `commit` | a series from its first round to its collection |
//! | `recovery` | deciding and cleaning up a series whose coordinator is gone or must give way |
//! | `forward`, `streams`, `receipts` | handing jobs to a leader, exactly once |
//! | [`lock`], `locking` | the protocol of wire version 2, for as long as such a node is or may be connected |
//!
//! All of it is written as futures over a [`CoordinatorPort`](port::CoordinatorPort), and does no I/O of its own.
//!
//! Invariant: transactions are strictly serializable, and atomic even if their coordinator dies.
//! The paper stops at one key (section 2.1).

mod commit;
pub mod coordinator;
mod dispatch;
mod execution;
mod forward;
pub mod inquiry;
pub mod intent;
pub mod job;
pub mod leader_messages;
pub(crate) mod lock;
mod locking;
mod page_copies;
mod page_inputs;
pub mod port;
pub mod program;
mod receipts;
mod recovery;
mod round;
mod round_memory;
pub mod routes;
mod series;
mod series_handle;
pub mod steps;
mod streams;
