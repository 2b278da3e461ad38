//! Reading the files that people write.

mod fields;
mod text;

pub use fields::{Fields, Problems, variable_for};
pub use text::{decode, nearest, read_text};
