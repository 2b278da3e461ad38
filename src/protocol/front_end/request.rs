//! A command that a client waits for, from its submission to its reply.

use std::time::Duration;

use super::client::Client;
use crate::protocol::command::batch::Command;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::reply::CommandReply;
use crate::protocol::ids::Key;
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::transaction::steps::SeriesStep;

pub struct KeyRequest<C> {
    pub key: Key,
    pub command: Command,
    pub client: C,
    pub(super) deadline: Duration,
    /// Added to the deadline for large transfers on the key, as long as a quorum is reachable.
    grace: Duration,
    /// A read that the read path could not settle.
    pub(super) needs_write_path: bool,
    pub(super) room: ReplyRoom,
    /// What the client has made room for since.
    reserved_bytes: usize,
}

/// Whether the client has room for a large reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReplyRoom {
    Unasked,
    Wanted(usize),
    Granted,
}

impl<C: Client> KeyRequest<C> {
    pub fn new(key: Key, command: Command, client: C) -> Self {
        Self {
            key,
            needs_write_path: command.prepares_write(),
            command,
            client,
            deadline: Duration::MAX,
            grace: Duration::ZERO,
            room: ReplyRoom::Unasked,
            reserved_bytes: 0,
        }
    }

    /// Starts its clock, once the router has it.
    pub(super) fn start(&mut self, deadline: Duration) {
        self.deadline = deadline;
        if self.client.is_next() {
            self.room = ReplyRoom::Granted;
        }
    }

    pub(super) fn follows_its_key(&self) -> bool {
        self.command.group().is_none()
    }

    pub(super) fn body_limit(&self) -> usize {
        match self.room {
            _ if let Some(SeriesStep::Look { data_limit, .. }) = self.command.series_step() => {
                *data_limit as usize
            }
            _ if !self.command.needs_data => 0,
            ReplyRoom::Granted => usize::MAX,
            _ => SMALL_BODY_BYTES,
        }
    }

    /// Whether it cannot run without a body of this length.
    pub(super) fn needs_body(&self, bytes: usize) -> bool {
        self.command.needs_data
            && (self.command.series_step().is_none() || bytes <= self.body_limit())
    }

    pub(super) fn answer(self, reply: CommandReply) {
        self.client.finish(match reply {
            CommandReply::Answer(bytes) => Ok(bytes),
            CommandReply::NeedsCoordinator => Err(Failure::NeedsCoordinator),
            // The queue sends such a command after its key, and does not answer it.
            CommandReply::Moved => Err(Failure::TooSlow),
        });
    }

    pub(super) fn find_room(&mut self, bytes: usize) -> bool {
        let found = bytes <= self.body_limit() || self.reserve(bytes);
        self.room = if found { ReplyRoom::Granted } else { ReplyRoom::Wanted(bytes) };
        found
    }

    /// A reply is no larger than the pages that it is made from.
    pub(super) fn find_room_for_pages(&mut self, bytes: usize) -> bool {
        let found = bytes <= SMALL_BODY_BYTES || self.reserve(bytes);
        if !found {
            self.room = ReplyRoom::Wanted(bytes);
        }
        found
    }

    fn reserve(&mut self, bytes: usize) -> bool {
        let found =
            bytes <= self.reserved_bytes || self.client.reserve(bytes - self.reserved_bytes);
        if found {
            self.reserved_bytes = self.reserved_bytes.max(bytes);
        }
        found
    }

    /// Returns whether the request is past its deadline.
    pub(super) fn age(&mut self, grace: Option<Duration>, now: Duration) -> bool {
        self.grace = grace.map_or(Duration::ZERO, |grace| grace.max(self.grace));
        now >= self.deadline + self.grace
    }
}
