//! Transfers between accounts, as transactions. An account lists the transfers that touched it, so
//! any half of one shows.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use pando::protocol::{Command, Effect, Failure, FrontEnd, Key, Now, Tuning, Value};
use pando::transaction::{Port, Snapshot, Transaction, Verdict, clear};

use crate::workload::{Caller, Reply};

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

/// Runs one front-end's transactions, and dies with it.
pub struct Teller {
    desk: Rc<Desk>,
    tasks: Vec<Pin<Box<dyn Future<Output = ()>>>>,
}

struct Desk {
    tuning: Tuning,
    now: Cell<Now>,
    sessions: Cell<u64>,
    calls: RefCell<Vec<(Key, Command, Caller)>>,
    cleared: RefCell<Vec<Key>>,
}

impl Port for Desk {
    async fn call(&self, key: Key, command: Command) -> Reply {
        let reply = Rc::new(Cell::new(None));
        let slot = reply.clone();
        let session = self.sessions.replace(self.sessions.get() + 1);
        self.calls.borrow_mut().push((
            key,
            command,
            Caller { session, refusals: 0, finish: Box::new(move |result| slot.set(Some(result))) },
        ));
        poll_fn(|_| reply.take().map_or(Poll::Pending, Poll::Ready)).await
    }

    async fn sleep(&self, span: Duration) {
        let until = self.now().monotonic + span;
        poll_fn(|_| if self.now().monotonic < until { Poll::Pending } else { Poll::Ready(()) })
            .await;
    }

    fn now(&self) -> Now {
        self.now.get()
    }

    fn tuning(&self) -> &Tuning {
        &self.tuning
    }
}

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

impl Teller {
    pub fn new(tuning: Tuning) -> Self {
        let (now, sessions, calls, cleared) = Default::default();
        Self { desk: Rc::new(Desk { tuning, now, sessions, calls, cleared }), tasks: Vec::new() }
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Starts the journal's last job.
    pub fn start(&mut self, journal: Journal) {
        let (desk, id) = (self.desk.clone(), journal.borrow().len() - 1);
        let (keys, written, look) = match journal.borrow()[id].job {
            Job::Transfer(accounts) => (vec![accounts[0]], accounts.to_vec(), None),
            Job::Audit => ((0..ACCOUNTS).collect(), Vec::new(), None),
            Job::Look(number) => (Vec::new(), Vec::new(), Some(number)),
        };
        self.tasks.push(Box::pin(async move {
            let mut transaction = Transaction::new(&*desk, id as u64);
            let result = match look {
                None => {
                    transaction
                        .run(keys.into_iter().map(account).collect(), |it| {
                            decide(id as u8, &written, it)
                        })
                        .await
                }
                Some(number) => {
                    let read =
                        Command { writes: false, needs_data: true, args: Vec::new(), step: None };
                    desk.call(account(number), read)
                        .await
                        .map(|data: Bytes| [(number, data.to_vec())].into())
                }
            };
            journal.borrow_mut()[id].result =
                Some((desk.now().monotonic.as_micros() as u64, result));
            transaction.clean_up().await;
        }));
    }

    /// Lets the transactions and the front-end take turns until neither has more to do.
    pub fn work(&mut self, front_end: &mut FrontEnd<Caller>) {
        self.desk.now.set(front_end.env.now);
        loop {
            front_end.flush();
            for key in front_end.obstacles.drain(..) {
                let desk = self.desk.clone();
                self.tasks.push(Box::pin(async move {
                    clear(&*desk, &key).await.ok();
                    desk.cleared.borrow_mut().push(key);
                }));
            }
            self.tasks.retain_mut(|task| {
                task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
            });
            let (calls, cleared) = (self.desk.calls.take(), self.desk.cleared.take());
            if calls.is_empty() && cleared.is_empty() {
                return;
            }
            calls
                .into_iter()
                .for_each(|(key, command, caller)| front_end.submit(key, command, caller));
            cleared.into_iter().for_each(|key| front_end.cleared(key));
        }
    }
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
