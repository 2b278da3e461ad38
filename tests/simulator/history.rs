//! Holds what clients saw against what was chosen.
//!
//! The chosen versions fix the order of the writes, so linearizability needs no search here: each
//! other command goes to the earliest state that explains it and that nothing before it rules out.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use pando::protocol::command::failure::Failure;
use pando::protocol::ids::Key;

use crate::register::{Content, Op};
use crate::workload::Receipt;

/// What a client saw of one command.
#[derive(Debug)]
pub struct Seen {
    pub key: Key,
    pub op: Op,
    pub front_end: usize,
    pub session: u64,
    pub began: i64,
    /// A read may return what was current this long before it began.
    pub staleness: i64,
    /// A front-end's crash counts as `Unconfirmed`.
    pub result: Option<(i64, Result<Receipt, Failure>)>,
}

/// The states that the key went through, and for each command that changed it the state it made.
type Timeline = (Vec<Option<Content>>, BTreeMap<usize, (usize, Receipt)>);

fn timeline(seen: &[Seen], changes: &[Receipt]) -> Result<Timeline> {
    let (mut states, mut made) = (vec![None::<Content>], BTreeMap::new());
    let may_expire =
        |states: &[Option<Content>]| states[states.len() - 1].is_some_and(|it| it.expires);
    for change in changes {
        let seen = &seen[change.id];
        if !change.found_value && may_expire(&states) {
            states.push(None);
        }
        let (state, reply) = seen.op.apply(states[states.len() - 1]);
        ensure!(
            made.insert(change.id, (states.len(), *change)).is_none(),
            "a command was applied twice\n{seen:?}"
        );
        ensure!(reply == change.reply, "a version does not build on the one before\n{seen:?}");
        states.push(state);
    }
    if may_expire(&states) {
        states.push(None);
    }
    Ok((states, made))
}

pub fn check_history(key: &Key, seen: &[Seen], changes: &[Receipt]) -> Result<()> {
    let (states, made) = timeline(seen, changes)?;
    // A look at state `i` has the position 2i + 1, and the write that made that state 2i.
    let mut placed: Vec<(&Seen, i64, usize)> = Vec::new();
    for (id, seen) in seen.iter().enumerate().filter(|(_, seen)| seen.key == *key) {
        let (ended, result) =
            seen.result.with_context(|| format!("a command never ended\n{seen:?}"))?;
        let applied = made.get(&id);
        match result {
            Ok(answer) => ensure!(
                answer.id == id && applied.map(|(_, it)| *it) == answer.changed.then_some(answer),
                "a client was told other than what happened\n{seen:?}\n{applied:?}"
            ),
            Err(_) if applied.is_none() => continue,
            Err(failure) => {
                ensure!(failure.may_be_applied(), "a command was applied after TRYAGAIN\n{seen:?}")
            }
        }
        let before = placed.iter().filter(|(other, ended, _)| {
            // A stale read still sees its own connection's writes.
            let is_bound =
                other.session == seen.session && (seen.staleness == 0 || other.op != Op::Get);
            *ended < seen.began - seen.staleness || is_bound
        });
        let earliest = before.map(|(.., position)| *position).max().unwrap_or(0);
        let explains = |state: &usize| {
            result.is_ok_and(|it| seen.op.apply(states[*state]) == (states[*state], it.reply))
        };
        let position = match applied {
            Some((state, _)) => Some(2 * state).filter(|position| *position >= earliest),
            None => (earliest / 2..states.len()).find(explains).map(|state| 2 * state + 1),
        };
        let position = position.with_context(|| {
            format!("the history is not linearizable\n{id}: {seen:?}\n{states:?}")
        })?;
        if result.is_ok() && seen.staleness == 0 {
            placed.push((seen, ended, position));
        }
    }
    Ok(())
}
