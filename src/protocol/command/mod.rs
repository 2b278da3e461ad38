//! What the protocol runs on a key: commands, and the values that they read and write.
//!
//! A [`batch::Command`] is a client's, which only the [`machine::Machine`] understands, or a
//! [`step::Step`] of the protocol's own. The paper's writes are plain conditional puts (section
//! 2.1). Here a write is a function of the old value, so the proposer runs it, after Phase 1 has
//! shown that value.

pub mod batch;
pub mod failure;
pub mod machine;
pub mod port;
pub mod reply;
pub mod step;
pub mod step_reply;
pub mod value;
