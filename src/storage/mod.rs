//! A site's store for one group: records in sled, splits in files beside it, and a write-ahead log
//! in front of both.
//!
//! sled's `flush` does not survive a power cut, so a change counts as durable only once the log has
//! been through `fdatasync`. Until a checkpoint has applied it, reads find it in an overlay.

mod commit;
pub(crate) mod data_dir;
pub mod directory;
pub mod format;
pub mod log;
mod overlay;
mod pages;
mod recover;
pub mod slabs;
pub mod store;
mod tables;
#[cfg(test)]
mod tests;
