//! Transactions on lists that are stored as the product stores them, but in pages of a few bytes.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::{PageContext, PageResult, PageShape};
use pando::collections::entry::End;
use pando::collections::list::List;
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::pages::view::{PageError, PageView};
use pando::protocol::transaction::program::{PageCopy, ProgramResult};

use crate::lists::{self, Element, Op, Reply};

/// A leaf holds two entries, so that a list of ten elements is three pages deep.
const SHAPE: PageShape = PageShape { leaf_weight: 24, fanout: 4, piece_bytes: 4 };
/// Each element is followed by this many empty entries. Those make equal pages, which come and go.
const FILLERS: usize = 4;

pub fn open(key: &Key, value: Option<&Value>, pages: &PageView) -> PageResult<List> {
    let context = PageContext { pages: pages.under(key), shape: SHAPE };
    match Collection::open(Kind::List, value, context)? {
        Collection::List(list) => Ok(list),
        _ => unreachable!("it was opened as a list"),
    }
}

fn elements_among(entries: &[Bytes]) -> Vec<Element> {
    let element = |entries: &[Bytes]| {
        assert_eq!(entries[1..], [const { Bytes::new() }; FILLERS]);
        Element::from_le_bytes(entries[0][..].try_into().unwrap())
    };
    entries.chunks(1 + FILLERS).map(element).collect()
}

pub fn elements(list: &List) -> PageResult<Vec<Element>> {
    Ok(elements_among(&list.range(0..list.len())?))
}

#[derive(Clone)]
struct Slot {
    value: Option<Value>,
    /// The key under which its pages are stored.
    pages_under: Key,
    is_changed: bool,
}

impl Slot {
    fn open(&self, pages: &PageView) -> PageResult<List> {
        open(&self.pages_under, self.value.as_ref(), pages)
    }

    fn save(&mut self, list: List, pages: &PageView) -> PageResult<()> {
        let old = self.value.take();
        self.is_changed = true;
        if !list.is_empty() {
            let mut list = Collection::List(list);
            let new = match list.is_best_paged(old.as_ref().is_some_and(Value::is_paged), SHAPE) {
                true => list.to_paged(&mut |page| pages.add(page))?,
                false => list.to_whole()?,
            };
            self.value = Some(Value { expires_at: old.and_then(|old| old.expires_at), ..new });
        }
        Ok(())
    }
}

fn apply(
    op: &Op,
    slots: &mut BTreeMap<lists::Key, Slot>,
    expiry: WallTime,
    pages: &PageView,
) -> PageResult<Reply> {
    let existing = Vec::from_iter(op.keys().iter().filter(|it| slots[it].value.is_some()).copied());
    let first = slots.get_mut(existing.first().unwrap_or(&op.keys()[0])).unwrap();
    Ok(match op {
        Op::Append(_, element) => {
            let mut list = first.open(pages)?;
            list.push(End::Back, element.to_le_bytes().to_vec().into())?;
            (0..FILLERS).try_for_each(|_| list.push(End::Back, Bytes::new()))?;
            let length = list.len() / (1 + FILLERS);
            first.save(list, pages).map(|()| Reply::Count(length))?
        }
        Op::Read(_) => Reply::Elements(elements(&first.open(pages)?)?),
        Op::Exists(_) => Reply::Count(existing.len()),
        Op::Delete(_) => {
            for (_, slot) in slots.iter_mut().filter(|(list, _)| existing.contains(list)) {
                (slot.value, slot.is_changed) = (None, true);
            }
            Reply::Count(existing.len())
        }
        Op::Expire { .. } => {
            if let Some(value) = &mut first.value {
                (value.expires_at, first.is_changed) = (Some(expiry), true);
            }
            Reply::Count(existing.len())
        }
        Op::Pop(_) | Op::BlockingPop(_) if existing.is_empty() => Reply::Popped(None),
        Op::Pop(_) | Op::BlockingPop(_) => {
            let mut list = first.open(pages)?;
            let popped = elements_among(&list.pop(End::Front, 1 + FILLERS)?);
            first.save(list, pages).map(|()| Reply::Popped(Some((existing[0], popped[0]))))?
        }
        Op::Copy([from, _]) if !existing.contains(from) => Reply::Count(0),
        Op::Copy([from, to]) => {
            slots.insert(*to, Slot { is_changed: true, ..slots[from].clone() });
            Reply::Count(1)
        }
    })
}

/// `found` has each list that the operations name, with its key. A new expiry is at `expiry`.
pub fn run(
    ops: &[Op],
    found: BTreeMap<lists::Key, (Key, Option<Value>)>,
    expiry: WallTime,
    pages: &PageView,
) -> ProgramResult {
    let slot =
        |(key, value): (Key, Option<Value>)| Slot { value, pages_under: key, is_changed: false };
    let mut slots = found.iter().map(|(list, it)| (*list, slot(it.clone()))).collect();
    let mut result = ProgramResult {
        changes: Vec::new(),
        page_copies: Vec::new(),
        reply: Bytes::new(),
        spent: Duration::ZERO,
    };
    let replies = ops.iter().map(|op| apply(op, &mut slots, expiry, pages));
    match replies.collect::<PageResult<Vec<Reply>>>() {
        Ok(replies) => result.reply = postcard::to_stdvec(&replies).unwrap().into(),
        // This run does not count.
        Err(PageError::NotAtHand) => return result,
        Err(PageError::Unreadable) => panic!("a list is unreadable"),
    }
    for (list, Slot { value, pages_under, .. }) in slots.into_iter().filter(|it| it.1.is_changed) {
        let key = found[&list].0.clone();
        if pages_under != key && value.as_ref().is_some_and(Value::is_paged) {
            result.page_copies.push(PageCopy { from: pages_under, to: key.clone() });
        }
        result.changes.push((key, value));
    }
    result
}
