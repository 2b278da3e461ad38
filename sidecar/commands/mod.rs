//! What each Redis command does to the keys that it names, as a pure function.

mod args;
mod bitmaps;
mod collection;
mod compare;
mod db;
mod expiry;
mod hashes;
mod keyless;
mod keys;
mod lcs;
mod lists;
mod long_double;
mod program;
mod put_back;
mod script;
mod sets;
mod sort;
mod sorted_sets;
mod stopwatch;
mod strings;
mod table;
#[cfg(test)]
mod tests;

pub use args::{Error, Result, ScanOptions, excerpt, keyword};
pub use db::{DATABASES, Db, Kind, database, kind_name};
pub use keyless::topic;
pub use program::{Program, Redis, RoundReply, Setting};
pub use put_back::put_back;
pub use script::{compile, sha1};
pub use table::{FAMILIES, Keys, Run, Spec, find, lookup, timeout};
