//! Reading the files that people write.

pub mod fields;
pub mod syntax;
pub mod text;
