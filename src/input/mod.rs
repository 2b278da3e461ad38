//! Reading the files that people write.

pub mod fields;
pub mod text;
