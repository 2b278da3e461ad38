//! An emulated WAN beneath QUIC, for `pando dev`, tests and benchmarks.

pub mod impairments;
pub(crate) mod socket;
