//! The Redis wire protocol.

mod inline;
pub mod reply;
pub mod request;
#[cfg(test)]
mod tests;
