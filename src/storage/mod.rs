//! A site's store for one group: records and short splits in sled, longer splits in files beside
//! it, and a write-ahead log in front of both.
//!
//! A change counts as durable once the log has been through `fdatasync`. Until a checkpoint has
//! applied it, reads find it in an overlay.

mod commit;
pub(crate) mod data_dir;
pub mod directory;
pub mod format;
pub mod log;
mod overlay;
mod pages;
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod pwrite;
mod record_cache;
mod recover;
pub mod slabs;
mod sled_files;
mod space;
pub mod store;
mod tables;
#[cfg(test)]
mod tests;
