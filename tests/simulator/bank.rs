//! Transfers between accounts, as transactions. An account lists the transfers that touched it, so
//! any half of one shows.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use pando::protocol::{Command, Effect, Failure, Key, Value};
use pando::transaction::{Port, Snapshot, Transaction, Verdict};

use crate::desk::Desk;

pub const ACCOUNTS: usize = 3;
/// Transfers by account, each in the order of its effect.
type Books = BTreeMap<usize, Vec<u8>>;

pub fn account(number: usize) -> Key {
    Key::new(1, ["a", "b", "c"][number].into())
}

#[derive(Debug)]
pub enum Job {
    Transfer([usize; 2]),
    /// Reads all accounts in one transaction.
    Audit,
    /// Reads one account by an ordinary command.
    Look(usize),
}

#[derive(Debug)]
pub struct Entry {
    pub job: Job,
    pub front_end: usize,
    pub began: u64,
    pub result: Option<(u64, Result<Books, Failure>)>,
}

pub type Journal = Rc<RefCell<Vec<Entry>>>;

fn books(snapshot: &Snapshot) -> Books {
    let entries = (0..ACCOUNTS)
        .filter_map(|number| Some((number, snapshot.get(&account(number))?.0.clone())));
    entries
        .map(|(number, value)| (number, value.map(|it| it.data.to_vec()).unwrap_or_default()))
        .collect()
}

fn decide(id: u8, written: &[usize], snapshot: &Snapshot) -> Verdict<Books> {
    let books = books(snapshot);
    // A transfer finds its second account only as it runs, as a script would.
    if let Some(missing) = written.iter().find(|number| !books.contains_key(number)) {
        return Verdict::Needs(vec![account(*missing)]);
    }
    let effects = written.iter().map(|number| {
        let data = [&books[number][..], &[id]].concat().into();
        (account(*number), Effect::Put(Value { kind: 0, expires_at: None, data }))
    });
    Verdict::Done { effects: effects.collect(), result: books }
}

/// Does the journal's job with that number.
pub async fn run(desk: &Desk, journal: Journal, id: usize) {
    let (keys, written, look) = match journal.borrow()[id].job {
        Job::Transfer(accounts) => (vec![accounts[0]], accounts.to_vec(), None),
        Job::Audit => ((0..ACCOUNTS).collect(), Vec::new(), None),
        Job::Look(number) => (Vec::new(), Vec::new(), Some(number)),
    };
    let mut transaction = Transaction::new(desk, id as u64);
    let result = match look {
        None => {
            let keys = keys.into_iter().map(account).collect();
            transaction.run(keys, |snapshot| decide(id as u8, &written, snapshot)).await
        }
        Some(number) => {
            let read = Command { writes: false, needs_data: true, args: Vec::new(), step: None };
            desk.call(account(number), read)
                .await
                .map(|data: Bytes| [(number, data.to_vec())].into())
        }
    };
    journal.borrow_mut()[id].result = Some((desk.now().monotonic.as_micros() as u64, result));
    transaction.clean_up().await;
}

/// The journal must end with an audit that began after all else had ended.
pub fn check(journal: &[Entry]) -> Result<()> {
    let Some(Entry { result: Some((_, Ok(last))), .. }) = journal.last() else {
        anyhow::bail!("an audit failed after the faults had healed\n{:?}", journal.last());
    };
    for (id, entry) in journal.iter().enumerate() {
        let (_, result) = entry.result.as_ref().expect("every job has ended");
        let times = |books: &Books, number: &usize| {
            books.get(number).map(|book| book.iter().filter(|it| **it == id as u8).count())
        };
        if let Job::Transfer([from, to]) = &entry.job {
            let applied = times(last, from) == Some(1);
            ensure!(times(last, from) <= Some(1), "a transfer was applied twice\n{entry:?}");
            ensure!(
                result.as_ref().map_or_else(|it| it.may_be_applied() || !applied, |_| applied),
                "a transaction's client was told other than what happened\n{entry:?}"
            );
            for other in journal {
                let Some((_, Ok(seen))) = &other.result else { continue };
                let halves: Vec<usize> =
                    [from, to].into_iter().filter_map(|number| times(seen, number)).collect();
                ensure!(
                    halves.iter().all(|it| *it == halves[0]),
                    "half a transfer was seen\n{entry:?}\n{other:?}"
                );
                let ended_before =
                    matches!(entry.result, Some((ended, Ok(_))) if ended < other.began);
                ensure!(
                    !ended_before || !halves.contains(&0),
                    "a finished transfer was missed\n{entry:?}\n{other:?}"
                );
            }
        }
        let is_history =
            result.iter().flatten().all(|(number, book)| last[number].starts_with(book));
        ensure!(is_history, "a state was seen that never was\n{entry:?}\n{last:?}");
    }
    Ok(())
}
