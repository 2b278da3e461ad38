//! What each Redis command does to the keys that it names, as a pure function.

pub mod args;
mod bitmaps;
mod collection;
mod compare;
pub mod db;
mod expiry;
mod hashes;
pub mod keyless;
mod keys;
mod lcs;
mod lists;
mod long_double;
pub mod program;
pub mod put_back;
pub mod script;
mod sets;
mod sort;
mod sorted_sets;
mod stopwatch;
mod strings;
pub mod table;
#[cfg(test)]
mod tests;
