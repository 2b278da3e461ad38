//! Who a node is, and how it proves that: certificates and mutual TLS.

pub mod authority;
mod certificate;
pub mod credentials;
pub mod identity;
pub mod revoked;
