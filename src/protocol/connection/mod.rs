//! What a sidecar decides about its clients' commands before they reach a key: when each of a
//! connection's may start, and which blocked client tries next. Both are state machines without
//! I/O. The paper has neither, since it orders nothing across keys.

pub mod blocking;
pub mod order;
