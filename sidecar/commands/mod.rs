//! What each Redis command does to the keys that it names, as a pure function.

mod args;
mod compare;
mod db;
mod expiry;
mod keys;
mod machine;
mod strings;
mod table;
#[cfg(test)]
mod tests;

pub use args::Error;
pub use machine::{Redis, Setting};
pub use table::{Run, SessionCommand, lookup};
