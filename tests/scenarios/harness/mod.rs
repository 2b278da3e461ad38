//! What the stories run on. [`world::World`] is all that a test needs.

mod deployment;
mod notation;
mod observed_port;
mod transcript;
pub mod workload;
pub mod world;
