//! The handlers that `dispatch` calls, mostly as methods of the connection's `Session`.

mod blocking;
mod client;
mod data;
mod handshake;
pub mod introspection;
mod keyspace;
mod multi;
mod pubsub;
mod stream_wait;
