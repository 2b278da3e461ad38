//! Which pages a value links to.
//!
//! Invariant: an intent or a lock links to the pages of both its outcomes, and a seal to those of
//! what it holds. So no commit, rollback or move has to free anything: the next version simply
//! links to less.

use std::collections::BTreeSet;

use super::page::PageId;
use super::root::Root;
use crate::protocol::command::step_reply::StepReply;
use crate::protocol::command::value::{Effect, SEAL_KIND, Value};
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::transaction::intent::Intent;
use crate::protocol::transaction::lock::Lock;

pub fn links_of(value: Option<&Value>) -> BTreeSet<PageId> {
    roots(value).into_iter().flat_map(|root| root.links).collect()
}

/// About the size of the value's pages, if it is paged or holds a value that is.
pub fn paged_bytes(value: Option<&Value>) -> Option<u64> {
    roots(value).into_iter().map(|root| root.bytes).max()
}

fn roots(value: Option<&Value>) -> Vec<Root> {
    match value {
        Some(seal) if seal.kind == SEAL_KIND => match postcard::from_bytes(&seal.data) {
            Ok(StepReply::Holds(Some(held), _)) => roots_of_unsealed(&held),
            _ => Vec::new(),
        },
        Some(value) => roots_of_unsealed(value),
        None => Vec::new(),
    }
}

fn roots_of_unsealed(value: &Value) -> Vec<Root> {
    if !value.is_intent() {
        return Vec::from_iter(Root::of(value));
    }
    let [old, new] = match Intent::of(value) {
        Some(Intent { old, new, .. }) => [old.value, new.and_then(|new| new.value)],
        None => match postcard::from_bytes(&value.data) {
            Ok(Lock { old, effect: Effect::Put(new), .. }) => [old, Some(new)],
            Ok(Lock { old, .. }) => [old, None],
            Err(_) => [None, None],
        },
    };
    let old = old.filter(|_| new.is_none() || !removed(Rule::IntentsKeepBothRoots));
    old.iter().chain(&new).filter_map(Root::of).collect()
}
