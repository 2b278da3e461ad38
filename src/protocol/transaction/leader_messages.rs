//! What a sidecar and a leader say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::intent::LeaderId;
use super::program::Program;
use super::receipts::Ticket;
use crate::protocol::command::failure::Failure;
use crate::protocol::ids::Key;

/// These shapes are part of the wire format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum LeaderRequest {
    /// Has a site connect to the others as a front-end, before it is needed as a leader.
    Wake,
    Run(Forwarded),
    /// Asks whether the job with that id is in hand.
    Inquire(u64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forwarded {
    /// The same for every attempt.
    pub id: u64,
    pub programs: Vec<Program>,
    pub ticket: Option<Ticket>,
    /// Those on which the sidecar has lost a race.
    pub hot_keys: Vec<Key>,
    /// A leader that the sidecar cannot reach, or that has failed it.
    pub suspect: Option<LeaderId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum LeaderReply {
    /// With `holds_keys`, the job's keys are best sent here again.
    Done {
        replies: Vec<Bytes>,
        holds_keys: bool,
    },
    /// A leader that outranks this one has the keys.
    Redirect(LeaderId),
    Failed(Failure),
    InHand,
    /// The job is not in hand, or there is no room for it just now.
    SendAgain,
}
