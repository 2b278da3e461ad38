//! RESP, the Redis wire protocol, on top of the redis-protocol crate.
//!
//! [`request`] turns a socket's bytes into arguments. A command answers with a [`reply::Reply`],
//! which [`encode`] turns back into bytes.

mod encode;
mod grisu;
mod inline;
pub mod reply;
pub mod request;
#[cfg(test)]
mod tests;
