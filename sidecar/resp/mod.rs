//! The Redis wire protocol.

mod inline;
mod reply;
mod request;
#[cfg(test)]
mod tests;

pub use reply::{Protocol, Reply, format_double};
pub use request::{RequestParser, parse_integer};
