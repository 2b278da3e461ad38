//! Moves one key to its new group: seals it in the old, and seeds the new with its last value.
//!
//! A large value's pages are staged in the new group first, while the old one still takes commands,
//! and again for as long as much has changed meanwhile. So the key is out of use only for the time
//! that it takes to copy its last changes.
//!
//! Invariant: any node can finish a move from wherever another has left it.

use super::catalog::KeyHomes;
use super::seal::Move;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::{Port, decode, step};
use crate::protocol::command::step::Step;
use crate::protocol::command::step_reply::StepReply;
use crate::protocol::ids::Key;
use crate::protocol::pages::links::links_of;
use crate::protocol::pages::staging::Stager;
use crate::protocol::pages::walk::PageSource;

/// A value that changes faster than it is copied is sealed all the same after this many copies.
const MAX_COPIES_BEFORE_THE_SEAL: usize = 8;

/// Brings a key to its new group, unless it is there.
pub async fn relocate(port: &impl Port, key: &Key, homes: KeyHomes) -> Result<(), Failure> {
    match relocate_unless_paged(port, key, homes).await? {
        Some(bytes) => relocate_paged(port, key, homes, bytes, u64::MAX).await,
        None => Ok(()),
    }
}

/// Returns the size of the key's pages, if it has any and has yet to arrive.
pub(super) async fn relocate_unless_paged(
    port: &impl Port,
    key: &Key,
    KeyHomes { from, to }: KeyHomes,
) -> Result<Option<u64>, Failure> {
    if step(port, key, Step::Move(to, Move::Probe)).await? == StepReply::Done {
        return Ok(None);
    }
    let sealed = match step(port, key, Step::Move(from, Move::Seal)).await? {
        StepReply::Done => step(port, key, Step::Move(from, Move::Unpack)).await?,
        other => other,
    };
    match sealed {
        StepReply::HasPages(bytes) => Ok(Some(bytes)),
        StepReply::Holds(value, revision) => {
            step(port, key, Step::Move(to, Move::Seed(value, revision))).await.map(|_| None)
        }
        _ => Err(Failure::Unconfirmed),
    }
}

pub(super) async fn relocate_paged(
    port: &impl Port,
    key: &Key,
    KeyHomes { from, to }: KeyHomes,
    bytes: u64,
    bytes_per_second: u64,
) -> Result<(), Failure> {
    let window_bytes = port.tuning().page_window_bytes;
    let mut stager = Stager::open(port, key, Some(to)).await?.at_most(bytes_per_second);
    let mut copied = bytes as usize;
    for _ in 0..MAX_COPIES_BEFORE_THE_SEAL {
        if copied <= window_bytes {
            break;
        }
        if step(port, key, Step::Move(to, Move::Probe)).await? == StepReply::Done {
            return Ok(());
        }
        let before = stager.bytes;
        stager.catch_up(key, Some(from)).await?;
        copied = stager.bytes - before;
    }

    let began = port.now().monotonic;
    step(port, key, Step::Move(from, Move::SealPaged)).await?;
    let (value, revision) = match step(port, key, Step::Move(from, Move::Unpack)).await? {
        StepReply::HoldsPaged(value, revision, _) => (Some(value), revision),
        StepReply::Holds(value, revision) => (value, revision),
        _ => return Err(Failure::Unconfirmed),
    };
    // Commands wait for the key from here on.
    let mut stager = stager.at_most(u64::MAX);
    let links = Vec::from_iter(links_of(value.as_ref()));
    let last = stager.copy(&PageSource::new(port, key.clone(), from, began), &links).await?;
    let seed = stager.attach(last).to_command(Step::Move(to, Move::Seed(value, revision)));
    match decode(&port.call(key.clone(), seed).await?)? {
        StepReply::Done => Ok(()),
        _ => Err(Failure::TooSlow),
    }
}
