//! The memory that a round has reserved for the data that it reads and makes.
//!
//! Invariant: a round holds no reservation while it waits for one, so rounds cannot deadlock.

use std::any::Any;

use super::port::CoordinatorPort;
use crate::protocol::command::failure::Failure;

/// A round with less data needs no reservation.
const FREE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct RoundMemory {
    bytes: usize,
    reservation: Option<Box<dyn Any>>,
}

impl RoundMemory {
    /// Makes room for that much data in all.
    pub async fn cover(
        &mut self,
        port: &impl CoordinatorPort,
        bytes: usize,
    ) -> Result<(), Failure> {
        if !self.covers(port, bytes) {
            *self = Self::default();
            self.reservation = Some(port.reserve(bytes).await?);
            self.bytes = bytes;
        }
        Ok(())
    }

    pub fn covers(&self, port: &impl CoordinatorPort, bytes: usize) -> bool {
        // A reply is a little larger than the values in it, which is no reason to start over.
        bytes <= FREE_BYTES + self.bytes + self.bytes / 4 || port.max_reserved_bytes() == usize::MAX
    }
}
