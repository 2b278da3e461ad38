//! A command that a client waits for.

use std::time::Duration;

use bytes::Bytes;

use super::{Client, Failure};
use crate::protocol::transaction::steps::SeriesStep;
use crate::protocol::{Applied, Command, SMALL_BODY_BYTES};

pub struct Request<C> {
    pub command: Command,
    pub client: C,
    pub deadline: Duration,
    /// Added to the deadline for large transfers on the key, as long as a quorum is reachable.
    grace: Duration,
    /// A read that the read path could not settle.
    pub needs_write_path: bool,
    pub room: Room,
}

/// Whether the client has room for a large reply.
#[derive(Clone, Copy, PartialEq)]
pub enum Room {
    Unasked,
    Wanted(usize),
    Granted,
}

impl<C: Client> Request<C> {
    pub fn new(command: Command, client: C, deadline: Duration) -> Self {
        Self {
            room: if client.is_next() { Room::Granted } else { Room::Unasked },
            deadline,
            grace: Duration::ZERO,
            needs_write_path: command.prepares_write(),
            command,
            client,
        }
    }

    pub fn follows_its_key(&self) -> bool {
        self.command.group().is_none()
    }

    pub fn body_limit(&self) -> usize {
        match self.room {
            _ if let Some(SeriesStep::Look { data_limit, .. }) = self.command.series_step() => {
                *data_limit as usize
            }
            _ if !self.command.needs_data => 0,
            Room::Granted => usize::MAX,
            _ => SMALL_BODY_BYTES,
        }
    }

    /// Whether it cannot run without a body of this length.
    pub fn needs_body(&self, bytes: usize) -> bool {
        self.command.needs_data
            && (self.command.series_step().is_none() || bytes <= self.body_limit())
    }

    pub fn answer(self, reply: Bytes) {
        let is_unrun = reply == Applied::NEEDS_COORDINATOR;
        self.client.finish(if is_unrun { Err(Failure::NeedsCoordinator) } else { Ok(reply) });
    }

    pub fn find_room(&mut self, bytes: usize) -> bool {
        let found = bytes <= self.body_limit() || self.client.reserve(bytes);
        self.room = if found { Room::Granted } else { Room::Wanted(bytes) };
        found
    }

    /// Returns whether the request is past its deadline.
    pub fn age(&mut self, grace: Option<Duration>, now: Duration) -> bool {
        self.grace = grace.map_or(Duration::ZERO, |grace| grace.max(self.grace));
        now >= self.deadline + self.grace
    }
}
