//! The programs that one client hands to a coordinator at once, and what can become of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::intent::{LeaderId, SeriesId};
use super::program::{Copies, Program};
use super::receipts::Ticket;
use crate::protocol::command::failure::Failure;
use crate::protocol::ids::{Key, WallTime};

/// After this many lost races a job takes all its keys, not just those that it lost on.
const LOSSES_BEFORE_TAKING_ALL: u32 = 2;

/// The replies to a job's first programs, at least one. The others were not run, and never will be.
pub type JobOutcome = Result<Vec<ProgramReply>, Failed>;

#[derive(Clone)]
pub enum ProgramReply {
    /// From [`crate::protocol::command::machine::Machine::apply`].
    OnKey(Bytes),
    /// From [`crate::protocol::command::machine::Machine::run`].
    InRound(Bytes),
}

impl ProgramReply {
    /// For a step, or a machine that replies alike in both places.
    pub fn into_bytes(self) -> Bytes {
        let (Self::OnKey(bytes) | Self::InRound(bytes)) = self;
        bytes
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Failed {
    pub failure: Failure,
    /// Set if the job may yet take effect.
    pub doubt: Option<Doubt>,
}

impl From<Failure> for Failed {
    fn from(failure: Failure) -> Self {
        Self { failure, doubt: None }
    }
}

/// A write whose outcome is unknown. Once it is settled it has taken effect, or never will.
#[derive(Clone, Debug, PartialEq)]
pub enum Doubt {
    OnKey(Key),
    InSeries(SeriesId),
    Forwarded(Ticket),
}

/// They run in order, in one round.
pub(super) struct Job {
    pub programs: Arc<Vec<Program>>,
    /// Set if a sidecar has forwarded it and it may write.
    pub ticket: Option<Ticket>,
    pub arrived: Duration,
    /// What its programs take the time to be, from their first run on.
    pub time: Option<WallTime>,
    /// What was fetched while it waited.
    pub copies: Copies,
    /// Keys that others write too often for a conditional intent. A leader takes these first.
    pub hot_keys: BTreeSet<Key>,
    pub losses: u32,
    /// A leader that has failed the job's sidecar, and so is not given way to.
    pub suspect: Option<LeaderId>,
}

impl Job {
    pub fn new(programs: Arc<Vec<Program>>, arrived: Duration) -> Self {
        Self {
            programs,
            ticket: None,
            arrived,
            time: None,
            copies: Copies::new(),
            hot_keys: BTreeSet::new(),
            losses: 0,
            suspect: None,
        }
    }

    pub fn writes(&self) -> bool {
        self.ticket.is_some() || self.programs.iter().any(|program| program.command.writes)
    }

    /// With repeats, and each with whether its data is needed.
    pub fn needs(&self) -> impl Iterator<Item = (&Key, bool)> {
        let own = self
            .programs
            .iter()
            .flat_map(|program| program.keys.iter().map(|key| (key, program.command.needs_data)));
        own.chain(self.ticket.iter().map(|ticket| (&ticket.key, true)))
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.needs().map(|(key, _)| key)
    }

    /// Notes that its round came to nothing because others wrote these keys.
    pub fn lose(&mut self, contended: &BTreeSet<Key>) {
        self.losses += 1;
        let is_hot =
            |key: &&Key| self.losses > LOSSES_BEFORE_TAKING_ALL || contended.contains(*key);
        let hot: Vec<Key> = self.keys().filter(is_hot).cloned().collect();
        self.hot_keys.extend(hot);
    }
}

/// Why a job has left a series.
pub(super) enum JobEnding {
    Done(Vec<Bytes>),
    /// It did not run there, or its round did not commit. It may try again.
    Again,
    /// Others wrote its keys first.
    Lost,
    /// Another coordinator has one of its keys: that leader, or else a sidecar.
    Rival(Option<LeaderId>),
    Failed(Failed),
}
