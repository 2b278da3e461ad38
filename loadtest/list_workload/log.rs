//! The history of each family of lists, and which families are still in use.

use std::collections::VecDeque;

use super::wire::{Outcome, Request};
use crate::failures::Failures;
use crate::lists::{Call, Element};

/// A family is retired after this many calls, or unknown outcomes, which keeps its check quick.
const CALLS_PER_FAMILY: usize = 60;
const UNKNOWNS_PER_FAMILY: usize = 4;
/// One fault can make all writes in flight unknown, so those are limited too.
const MOST_WRITES_IN_DOUBT: usize = 8;
/// A family is read and deleted once this many later ones exist, so that a long run keeps a steady
/// amount of data.
const FAMILIES_KEPT: usize = 200;

#[derive(Default)]
pub struct Log {
    pub families: Vec<History>,
    in_use: Vec<usize>,
    /// The oldest first.
    pub undeleted: VecDeque<usize>,
    pub last_element: Element,
    pub answered: u64,
    pub failures: Failures,
    pub surprises: Vec<String>,
}

#[derive(Default)]
pub struct History {
    pub calls: Vec<Call>,
    unknown_writes: usize,
    writes_in_flight: usize,
}

/// When, and where on which connection, a request was sent.
#[derive(Clone, Copy)]
pub struct Departure {
    pub began: i64,
    pub connection: u64,
    pub position: u64,
}

impl Log {
    /// The oldest family with room for the batch, so that clients meet as often as they can.
    pub fn choose_family(&mut self, batch: &[Request]) -> usize {
        let writes = batch.iter().filter(|request| request.is_write()).count();
        self.in_use.retain(|family| {
            let history = &self.families[*family];
            history.calls.len() < CALLS_PER_FAMILY && history.unknown_writes < UNKNOWNS_PER_FAMILY
        });
        let with_room = self.in_use.iter().copied().find(|family| {
            let history = &self.families[*family];
            history.unknown_writes + history.writes_in_flight + writes <= MOST_WRITES_IN_DOUBT
        });
        let family = with_room.unwrap_or_else(|| {
            self.in_use.push(self.families.len());
            self.undeleted.push_back(self.families.len());
            self.families.push(History::default());
            self.families.len() - 1
        });
        self.families[family].writes_in_flight += writes;
        family
    }

    pub fn take_family_to_delete(&mut self) -> Option<usize> {
        self.undeleted.pop_front_if(|it| *it + FAMILIES_KEPT < self.families.len())
    }

    /// Gives back the room that `choose_family` set aside.
    pub fn release(&mut self, family: usize, batch: &[Request]) {
        self.families[family].writes_in_flight -= batch.iter().filter(|it| it.is_write()).count();
    }

    pub fn record(
        &mut self,
        (family, request): (usize, &Request),
        Departure { began, connection, position }: Departure,
        (now, outcome): (i64, Outcome),
    ) {
        let (ended, replies) = match outcome {
            Outcome::Answered(replies) => {
                self.answered += 1;
                (Some(now), Some(replies))
            }
            Outcome::Refused => {
                self.failures.tryagain += 1;
                (Some(now), None)
            }
            Outcome::Unknown => {
                self.failures.unknown += 1;
                (None, None)
            }
            Outcome::Broken => {
                self.failures.broken += 1;
                (None, None)
            }
            Outcome::Surprise(reply) => {
                self.surprises.push(format!("{request:?} was answered with {reply:?}"));
                (None, None)
            }
        };
        let history = &mut self.families[family];
        history.unknown_writes += usize::from(ended.is_none() && request.is_write());
        let ops = request.ops.clone();
        history.calls.push(Call { ops, began, ended, replies, connection, position });
    }
}
