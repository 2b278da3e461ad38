//! Redis's own serialisation, RDB, which is the format of its snapshot files and of `DUMP`.
//!
//! A value is read as a sequence of [`part::Part`]s, so that it need not fit in memory.
//!
//! | module | job |
//! |---|---|
//! | [`payload`], [`mod@file`] | what surrounds values in a `DUMP` and in a snapshot |
//! | `read_value`, `read_stream` | turn a value in any encoding into parts |
//! | `input`, `lzf`, `packed` | lengths and strings, compressed strings, and strings that hold many elements |
//! | [`assemble`] | makes a collection of parts |
//! | `write_value`, `output` | write a collection in the oldest encoding that holds all of it |
//! | `format`, [`error`], [`part`] | what they all share |
//!
//! The input is not trusted. Nothing is allocated on the word of a count or a length in it, beyond
//! one string of up to `input::MAX_STRING_BYTES`.

pub mod assemble;
pub mod error;
pub mod file;
mod format;
mod input;
mod lzf;
mod output;
mod packed;
pub mod part;
pub mod payload;
mod read_stream;
mod read_value;
#[cfg(test)]
mod tests;
mod write_value;
