//! The handlers that `dispatch` calls, mostly as methods of the connection's `Session`.

mod blocking;
mod caching;
mod client;
pub mod command;
pub mod config;
mod data;
mod functions;
mod handshake;
mod info;
mod keyspace;
mod multi;
mod pubsub;
mod stream_wait;
