//! One task serves all of the sidecar's blocked clients, in the order that its [`WaitQueue`] gives.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::port::Port;
use pando::protocol::connection::blocking::{AttemptReply, PopAttempt, WaitEvent, WaitQueue};
use pando::protocol::ids::Key;
use pando::protocol::transaction::job::Failed;
use pando::protocol::transaction::program::Program;
use pando::transport::wire::Topic;
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;
use tracing::warn;

use super::pop::{Pop, is_nothing};
use crate::commands::put_back::put_back;
use crate::resp::request::parse_integer;
use crate::server::state::Server;

/// The listener of all hints, among the clients that listen to topics.
const LISTENER: u64 = 0;
const PUT_BACK_TRIES: u32 = 20;

fn read_reply(reply: &Bytes) -> AttemptReply {
    match reply.strip_prefix(b":").and_then(|number| parse_integer(number.trim_ascii())) {
        Some(length) => AttemptReply::Elements(length as usize),
        None if is_nothing(reply) => AttemptReply::Elements(0),
        None => AttemptReply::Answer,
    }
}

/// The keys that sites have hinted at since the dispatcher last looked.
#[derive(Default)]
struct Hints {
    keys: Mutex<std::collections::BTreeSet<Key>>,
    arrived: Notify,
}

struct PopDispatcher {
    server: Arc<Server>,
    queue: WaitQueue,
    /// By waiter, each with what ends the wait for its client to leave.
    pops: BTreeMap<u64, (Pop, tokio_util::sync::DropGuard)>,
    hints: Arc<Hints>,
}

/// Serves the blocked clients for as long as the sidecar runs.
pub async fn serve_blocked_clients(
    server: Arc<Server>,
    mut arrivals: mpsc::UnboundedReceiver<Pop>,
) {
    let mut dispatcher = PopDispatcher {
        server: server.clone(),
        queue: WaitQueue::default(),
        pops: BTreeMap::new(),
        hints: Arc::default(),
    };
    let mut attempts = FuturesUnordered::new();
    let mut departures = FuturesUnordered::new();
    loop {
        let now = dispatcher.now();
        let started = dispatcher.queue.advance(now);
        // A hint that comes after the attempt's read must not be missed, so listening goes first.
        dispatcher.handle_events();
        for attempt in started {
            let programs = dispatcher.programs(&attempt);
            let server = &server;
            attempts.push(async move { (attempt, server.run_in_order(&programs).await) });
        }
        let alarm =
            dispatcher.queue.next_alarm().map_or(Duration::MAX, |due| due.saturating_sub(now));
        tokio::select! {
            biased;
            Some(waiter) = departures.next() => dispatcher.withdraw(waiter),
            Some(first) = arrivals.recv() => {
                for pop in std::iter::successors(Some(first), |_| arrivals.try_recv().ok()) {
                    departures.push(dispatcher.add(pop));
                }
            }
            Some((attempt, outcome)) = attempts.next() => dispatcher.conclude(&attempt, outcome),
            () = dispatcher.hints.arrived.notified() => dispatcher.take_hints(),
            () = sleep(alarm) => {}
        }
    }
}

impl PopDispatcher {
    fn now(&self) -> Duration {
        self.server.node.port.now().monotonic
    }

    /// The future ends when the waiter should no longer wait, or has been answered.
    fn add(&mut self, pop: Pop) -> impl Future<Output = u64> + use<> {
        let deadline = pop.limit.map(|limit| self.now().saturating_add(limit));
        let waiter = self.queue.add(pop.sources.clone(), deadline);
        let is_over = pop.stop.child_token();
        let stopping = self.server.stopping.clone();
        self.pops.insert(waiter, (pop, is_over.clone().drop_guard()));
        async move {
            stopping.run_until_cancelled(is_over.cancelled()).await;
            waiter
        }
    }

    /// One whose pop is under way is dealt with when that has ended.
    fn withdraw(&mut self, waiter: u64) {
        if self.queue.withdraw(waiter) {
            self.answer_nothing(waiter);
        }
    }

    fn answer_nothing(&mut self, waiter: u64) {
        if let Some((pop, _)) = self.pops.remove(&waiter) {
            let nothing = pop.nothing();
            pop.answer.send(Ok(nothing)).ok();
        }
    }

    fn take_hints(&mut self) {
        let keys = std::mem::take(&mut *self.hints.keys.lock().expect("no holder panics"));
        let now = self.now();
        keys.iter().for_each(|key| self.queue.hint(key, now));
    }

    fn handle_events(&mut self) {
        let mut wanted = Vec::new();
        let mut unwanted = Vec::new();
        for event in std::mem::take(&mut self.queue.events) {
            match event {
                WaitEvent::Listen(key) => wanted.push(Topic::Key(key)),
                WaitEvent::StopListening(key) => unwanted.push(Topic::Key(key)),
                WaitEvent::TimedOut(waiter) => self.answer_nothing(waiter),
            }
        }
        let queries = &self.server.node.queries;
        let hints = self.hints.clone();
        let listener = move |topic: &Topic, _: &Bytes, _: &Bytes| {
            if let Topic::Key(key) = topic {
                hints.keys.lock().expect("no holder panics").insert(key.clone());
                hints.arrived.notify_one();
            }
        };
        if !wanted.is_empty() {
            drop(queries.listen(LISTENER, wanted, Some(Arc::new(listener))));
        }
        if !unwanted.is_empty() {
            drop(queries.listen(LISTENER, unwanted, None));
        }
    }

    fn programs(&self, attempt: &PopAttempt) -> Vec<Program> {
        let pops = attempt.pops.iter().map(|waiter| self.pops[waiter].0.program.clone());
        let lengths = attempt.keys.iter().filter_map(|key| {
            Some(self.pops[&self.queue.waiters_on(key).next()?].0.length_of(key))
        });
        pops.chain(lengths).collect()
    }

    fn conclude(&mut self, attempt: &PopAttempt, outcome: (Vec<Bytes>, Option<Failed>)) {
        let results = self.queue.attempted(attempt, outcome, read_reply, self.now());
        self.deliver(results);
        for waiter in &attempt.pops {
            let is_over = |(pop, _): &(Pop, _)| {
                pop.stop.is_cancelled() || self.server.stopping.is_cancelled()
            };
            if self.pops.get(waiter).is_some_and(is_over) {
                self.withdraw(*waiter);
            }
        }
    }

    /// What was taken for a client that has left goes back, the last first.
    fn deliver(&mut self, results: Vec<(u64, std::result::Result<Bytes, Failed>)>) {
        let mut returns = Vec::new();
        let mut leavers = Vec::new();
        for (waiter, result) in results.into_iter().rev() {
            let Some((pop, _)) = self.pops.remove(&waiter) else { continue };
            let is_gone = pop.has_left.is_cancelled() || pop.answer.is_closed();
            let taken = result.as_ref().ok().filter(|_| is_gone);
            match taken.and_then(|reply| put_back(&pop.invocation, reply)) {
                Some(program) => {
                    returns.push(program);
                    leavers.push(pop);
                }
                None => _ = pop.answer.send(result),
            }
        }
        if !returns.is_empty() {
            let server = self.server.clone();
            self.server.tasks.spawn(async move {
                let result = return_elements(&server, returns).await;
                for pop in leavers {
                    let result = result.clone().map(|()| pop.nothing());
                    pop.answer.send(result).ok();
                }
            });
        }
    }
}

async fn return_elements(
    server: &Server,
    mut programs: Vec<Program>,
) -> std::result::Result<(), Failed> {
    for _ in 0..PUT_BACK_TRIES {
        let (replies, failed) = server.run_in_order(&programs).await;
        if replies.iter().any(|reply| reply.starts_with(b"-")) {
            warn!("a key refused the element that was popped for a client which has left");
        }
        programs.drain(..replies.len());
        match failed {
            None => return Ok(()),
            Some(failed) if failed.failure.may_be_applied() => break,
            Some(_) => {}
        }
    }
    warn!("an element that was popped for a client which has left may be lost");
    Err(Failure::Unconfirmed.into())
}
