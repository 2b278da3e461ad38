//! Transactions on lists, as programs.

use std::time::Duration;

use bytes::Bytes;
use pando::protocol::command::batch::Command;
use pando::protocol::command::reply::{Applied, CommandReply};
use pando::protocol::command::value::{CurrentValue, Effect, Value};
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::pages::view::PageView;
use pando::protocol::transaction::program::{Program, ProgramResult, View};
use serde::{Deserialize, Serialize};

use crate::lists::{self, Family, List, Op, Reply};
use crate::paged_lists;

pub const LISTS: usize = 4;
/// Registers have the other.
pub const DATABASE: u16 = 1;
const TIME_TO_LIVE: Duration = Duration::from_millis(300);

/// Those that start with `b` may be in a keyspace of their own.
pub fn key(family: usize, list: lists::Key) -> Key {
    Key::new(DATABASE, format!("{}{family}", ["a", "b", "c", "bb"][list]).into())
}

#[derive(Serialize, Deserialize)]
pub struct Transaction {
    pub family: usize,
    pub ops: Vec<Op>,
    /// Pads the new values, so that some are coded.
    pub padding: usize,
    pub is_paged: bool,
}

impl Transaction {
    fn lists(&self) -> Vec<lists::Key> {
        let mut lists: Vec<_> = self.ops.iter().flat_map(Op::keys).copied().collect();
        lists.sort_unstable();
        lists.dedup();
        lists
    }

    /// With `hides_keys` it declares only its first key, as a script may.
    pub fn program(&self, hides_keys: bool) -> Program {
        let mut keys: Vec<Key> = self.lists().into_iter().map(|it| key(self.family, it)).collect();
        keys.truncate(if hides_keys { 1 } else { LISTS });
        let command = Command {
            writes: self.ops.iter().any(Op::is_write),
            needs_data: !self.ops.iter().all(|op| matches!(op, Op::Exists(_) | Op::Delete(_))),
            args: vec![postcard::to_stdvec(self).unwrap().into()],
            step: None,
        };
        Program { keys, command }
    }

    fn run(
        &self,
        now: WallTime,
        pages: &PageView,
        get: impl Fn(&Key) -> Option<Value>,
    ) -> ProgramResult {
        if self.is_paged {
            let keys = self.lists().into_iter().map(|list| (list, key(self.family, list)));
            let found = keys.map(|(list, key)| (list, (key.clone(), get(&key)))).collect();
            return paged_lists::run(&self.ops, found, now.plus(TIME_TO_LIVE), pages);
        }
        let load = |list| {
            let value = get(&key(self.family, list))?;
            // Data that was not fetched is shown as empty, and must not matter.
            let elements = postcard::from_bytes(&value.data).unwrap_or(vec![0]);
            Some((list, List { elements, expiry: value.expires_at.map(|time| time.0 as i64) }))
        };
        let before: Family = self.lists().into_iter().filter_map(load).collect();
        let (mut after, expiry) = (before.clone(), now.plus(TIME_TO_LIVE).0 as i64);
        // The shortest life that the checker is told of is none, since clocks jump.
        let replies: Vec<Reply> = self.ops.iter().map(|op| op.apply(&mut after, expiry)).collect();
        let changed = self.lists().into_iter().filter(|it| before.get(it) != after.get(it));
        let store = |list: &List| {
            let mut data = postcard::to_stdvec(&list.elements).unwrap();
            data.resize(data.len() + self.padding, 0);
            let expires_at = list.expiry.map(|time| WallTime(time as u64));
            Value { kind: 1, expires_at, data: data.into() }
        };
        ProgramResult {
            changes: changed.map(|it| (key(self.family, it), after.get(&it).map(store))).collect(),
            page_copies: Vec::new(),
            reply: postcard::to_stdvec(&replies).unwrap().into(),
            spent: Duration::ZERO,
        }
    }
}

pub fn apply(args: &[Bytes], found: CurrentValue) -> Applied {
    let transaction: Transaction = postcard::from_bytes(&args[0]).unwrap();
    if transaction.lists().len() > 1 {
        return Applied::needs_coordinator(Duration::ZERO);
    }
    let ProgramResult { mut changes, reply, spent, .. } =
        transaction.run(found.now, found.pages, |_| found.value.cloned());
    if found.pages.is_over_allowance() {
        return Applied::needs_coordinator(spent);
    }
    let effect = changes.pop().map(|(_, value)| value.map_or(Effect::Delete, Effect::Put));
    Applied { effect: effect.unwrap_or(Effect::Keep), reply: CommandReply::Answer(reply), spent }
}

pub fn run(program: &Program, view: &View) -> ProgramResult {
    let transaction: Transaction = postcard::from_bytes(&program.command.args[0]).unwrap();
    transaction.run(view.now(), &view.pages(), |key| view.get(key).value)
}
