//! A sidecar's connections and blocked clients, around the production sequencer and wait queue.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::port::Port;
use pando::protocol::connection::blocking::{AttemptReply, PopAttempt, WaitEvent, WaitQueue};
use pando::protocol::connection::order::{Order, ProgramPath, Request, Sequencer, SequencerAction};
use pando::protocol::ids::Key;
use pando::protocol::transaction::coordinator::Coordinator;
use pando::protocol::transaction::job::Failed;
use pando::protocol::transaction::port::CoordinatorPort;
use pando::protocol::transaction::program::Program;

use crate::list_machine::{LISTS, Transaction, key};
use crate::lists::{Call, Op, Reply};
use crate::runner::TaskRunner;

/// A call, and what the checks need to know of it.
#[derive(Debug)]
pub struct Entry {
    pub call: Call,
    pub family: usize,
    pub front_end: usize,
    /// A front-end's crash counts as `Unconfirmed`.
    pub result: Option<Result<(), Failure>>,
}

pub type Journal = Rc<RefCell<Vec<Entry>>>;

#[derive(Clone)]
pub struct Sidecar {
    coordinator: Rc<Coordinator<TaskRunner>>,
    journal: Journal,
    /// By number. A request's number is its place in the journal.
    connections: Rc<RefCell<BTreeMap<u64, Sequencer>>>,
    blocked: Rc<RefCell<Blocked>>,
    /// The connections that the sidecar has closed.
    pub closed: Rc<RefCell<BTreeSet<u64>>>,
}

#[derive(Default)]
struct Blocked {
    queue: WaitQueue,
    /// By waiter: its place in the journal, and its pop.
    pops: BTreeMap<u64, (usize, Transaction)>,
}

fn replies(reply: &Bytes) -> Vec<Reply> {
    postcard::from_bytes(reply).unwrap()
}

impl Sidecar {
    pub fn new(coordinator: Rc<Coordinator<TaskRunner>>, journal: Journal) -> Self {
        Self {
            coordinator,
            journal,
            connections: Rc::default(),
            blocked: Rc::default(),
            closed: Rc::default(),
        }
    }

    fn runner(&self) -> &TaskRunner {
        self.coordinator.port()
    }

    fn now(&self) -> Duration {
        self.runner().now().monotonic
    }

    fn finish(&self, place: usize, result: Result<Vec<Reply>, Failure>) {
        let Entry { call, result: known, .. } = &mut self.journal.borrow_mut()[place];
        let is_unknown = result.as_ref().is_err_and(|failure| failure.may_be_applied());
        call.ended = (!is_unknown).then_some(self.now().as_micros() as i64);
        assert!(known.replace(result.as_ref().map(drop).map_err(|it| *it)).is_none());
        call.replies = result.ok();
    }

    /// `requests` are places in the journal, each with its transaction and whether it leaves keys undeclared.
    pub fn send(&self, connection: u64, order: Order, requests: Vec<(usize, Transaction, bool)>) {
        self.change(connection, order, |sequencer| {
            for (place, transaction, has_undeclared_keys) in requests {
                let path = if has_undeclared_keys {
                    ProgramPath::OneKeyIfEnough
                } else {
                    ProgramPath::OneKey
                };
                let program = transaction.program(has_undeclared_keys);
                sequencer.push(
                    place as u64,
                    Request { program, path, has_undeclared_keys, may_be_stale: false },
                );
            }
        });
    }

    fn change(&self, connection: u64, order: Order, change: impl FnOnce(&mut Sequencer)) {
        let mut connections = self.connections.borrow_mut();
        let sequencer = connections.entry(connection).or_insert_with(|| Sequencer::new(order));
        change(sequencer);
        self.advance(connection, sequencer);
    }

    fn advance(&self, connection: u64, sequencer: &mut Sequencer) {
        let order = sequencer.order();
        sequencer.advance(self.now(), &self.runner().routes);
        for action in sequencer.actions.drain(..) {
            let sidecar = self.clone();
            match action {
                SequencerAction::Submit { number, key, command } => {
                    let answer = self.runner().enqueue(connection, key, command);
                    self.runner().spawn(Box::pin(async move {
                        let (answered, now) = (answer.await, sidecar.now());
                        sidecar
                            .change(connection, order, |it| it.key_answered(number, answered, now));
                    }));
                }
                SequencerAction::Execute { number, programs } => {
                    self.runner().spawn(Box::pin(async move {
                        let outcome = sidecar.coordinator.execute(programs).await;
                        sidecar.change(connection, order, |it| it.executed(number, outcome));
                    }))
                }
                SequencerAction::Settle(doubts) => self.runner().spawn(Box::pin(async move {
                    let result = sidecar.coordinator.settle(doubts).await;
                    sidecar.change(connection, order, |it| it.settled(result));
                })),
                SequencerAction::Finish { number, result } => {
                    self.finish(number as usize, result.map(|it| replies(&it.into_bytes())));
                }
            }
        }
        if sequencer.is_closed() {
            self.closed.borrow_mut().insert(connection);
        }
    }

    /// Acts on timeouts.
    pub fn tick(&self) {
        let busy = self
            .connections
            .borrow()
            .iter()
            .filter(|(_, it)| !it.is_idle())
            .map(|(number, it)| (*number, it.order()))
            .collect::<Vec<_>>();
        busy.into_iter().for_each(|(connection, order)| self.change(connection, order, |_| {}));
        self.serve_blocked();
    }

    pub fn block(&self, place: usize, pop: Transaction, limit: Duration) {
        let (mut blocked, deadline) = (self.blocked.borrow_mut(), self.now() + limit);
        let waiter = blocked.queue.add(pop.program(false).keys, Some(deadline));
        blocked.pops.insert(waiter, (place, pop));
        drop(blocked);
        self.serve_blocked();
    }

    pub fn hint(&self, key: &Key) {
        self.blocked.borrow_mut().queue.hint(key, self.now());
    }

    fn serve_blocked(&self) {
        let Blocked { queue, pops } = &mut *self.blocked.borrow_mut();
        for attempt in queue.advance(self.now()) {
            let lengths = attempt.keys.iter().map(|source| {
                let Transaction { family, is_paged, .. } =
                    pops[&queue.waiters_on(source).next().unwrap()].1;
                let list = (0..LISTS).find(|list| key(family, *list) == *source).unwrap();
                Transaction { family, ops: vec![Op::Read(list)], padding: 0, is_paged }
                    .program(false)
            });
            let programs = attempt.pops.iter().map(|waiter| pops[waiter].1.program(false));
            let (programs, sidecar) = (programs.chain(lengths).collect(), self.clone());
            self.runner().spawn(Box::pin(async move {
                let outcome = sidecar.run_in_order(programs).await;
                sidecar.conclude(&attempt, outcome);
                sidecar.serve_blocked();
            }));
        }
        for event in queue.events.drain(..) {
            if let WaitEvent::TimedOut(waiter) = event {
                self.finish(pops.remove(&waiter).unwrap().0, Ok(vec![Reply::Popped(None)]));
            }
        }
    }

    async fn run_in_order(&self, programs: Vec<Program>) -> (Vec<Bytes>, Option<Failed>) {
        let mut replies = Vec::new();
        while replies.len() < programs.len() {
            match self.coordinator.execute(programs[replies.len()..].to_vec()).await {
                Ok(more) => replies.extend(more.into_iter().map(|it| it.into_bytes())),
                Err(failed) => return (replies, Some(failed)),
            }
        }
        (replies, None)
    }

    fn conclude(&self, attempt: &PopAttempt, outcome: (Vec<Bytes>, Option<Failed>)) {
        let Blocked { queue, pops } = &mut *self.blocked.borrow_mut();
        let read = |reply: &Bytes| match &replies(reply)[..] {
            [Reply::Popped(None)] => AttemptReply::Elements(0),
            [Reply::Elements(elements)] => AttemptReply::Elements(elements.len()),
            _ => AttemptReply::Answer,
        };
        for (waiter, outcome) in queue.attempted(attempt, outcome, read, self.now()) {
            let result = outcome.map(|reply| replies(&reply)).map_err(|failed| failed.failure);
            self.finish(pops.remove(&waiter).unwrap().0, result);
        }
    }
}
