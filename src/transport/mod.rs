//! QUIC between nodes, with mutual TLS.
//!
//! In each of its groups a node dials every site, and sends over that connection. A site answers a sidecar over
//! the connection that the sidecar opened. Delivery is best effort: the protocol retries.

pub(crate) mod backlog;
mod backoff;
mod capacity;
pub mod channel;
mod congestion;
pub mod dial;
pub mod emulator;
mod frame_queue;
mod history;
pub(crate) mod listen;
pub mod local;
pub(crate) mod meter;
pub mod network;
mod ports;
mod queue_limit;
pub mod tls;
mod udp;
pub mod vetting;
pub mod wire;
