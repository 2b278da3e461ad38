//! One connection's requests in flight, from which replies leave in order.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use pando::node::Submission;
use pando::protocol::{Failure, Key};
use tokio::sync::oneshot;

use super::Server;
use super::action::{Action, Fallback, Order, Reach, Task};
use super::credit::{Answer, Credit, Held, Waiter};
use super::slowlog::{Ending, Subject};
use crate::resp::{Protocol, Reply};

/// What a command in flight costs beyond its own bytes.
const COMMAND_OVERHEAD_BYTES: usize = 1024;
const MAX_TASKS: usize = 64;
const OUT_OF_ORDER: &str = "TRYAGAIN the script must run as a transaction, and later commands on its \
                            key were already sent; it was not applied";

pub struct Pipeline<'a> {
    server: &'a Server,
    credit: Arc<Credit>,
    entries: VecDeque<Entry<'a>>,
    /// The number of the request at the front.
    pub answered: u64,
    /// The requests that are likely to need their fallback.
    in_doubt: Vec<(u64, Key)>,
    /// The requests whose tasks are running, oldest first.
    tasks: Vec<(u64, Task<'a>, Instant)>,
}

enum Entry<'a> {
    Ready(Bytes, Held),
    Submitted {
        subject: Subject,
        answer: oneshot::Receiver<Answer>,
        since: Instant,
        fallback: Option<Fallback<'a>>,
    },
    Running {
        _request: Held,
    },
}

impl<'a> Pipeline<'a> {
    pub fn new(server: &'a Server, credit: Arc<Credit>) -> Self {
        Self {
            server,
            credit,
            entries: VecDeque::new(),
            answered: 0,
            in_doubt: Vec::new(),
            tasks: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Whether a message to a subscriber may go out before the pending replies.
    pub fn lets_messages_pass(&self) -> bool {
        self.tasks.iter().all(|(_, task, _)| task.reach != Reach::Subscription)
            && !matches!(self.entries.front(), Some(Entry::Ready(..)))
    }

    fn submitted_keys(&self) -> impl Iterator<Item = &Key> {
        self.entries.iter().filter_map(|entry| match entry {
            Entry::Submitted { subject, .. } => subject.key.as_ref(),
            _ => None,
        })
    }

    pub fn may_start(&self, action: &Action) -> bool {
        let mut running = self.tasks.iter().map(|(_, task, _)| &task.reach);
        match action {
            Action::Reply(_) => true,
            // Until then the socket is still watched, for a client that leaves while it is blocked.
            Action::Close(_) => self.tasks.is_empty(),
            Action::Submit(Order { key, .. }) => {
                !running.any(|reach| reach.includes(key))
                    && self.in_doubt.iter().all(|(_, it)| it != key)
            }
            Action::Task(Task { reach, .. }) => {
                self.tasks.len() < MAX_TASKS
                    && !running.any(|earlier| reach.must_wait_for(earlier))
                    && !self
                        .submitted_keys()
                        .any(|key| *reach == Reach::Message || reach.includes(key))
            }
        }
    }

    fn next_number(&self) -> u64 {
        self.answered + self.entries.len() as u64
    }

    pub fn push_reply(&mut self, reply: Bytes) {
        let held = self.credit.hold(reply.len());
        self.entries.push_back(Entry::Ready(reply, held));
    }

    pub fn push_command(&mut self, order: Order<'a>) -> Submission<Waiter> {
        let Order { name, key, command, max_staleness, fallback } = order;
        let held = self.credit.hold(command.size() + COMMAND_OVERHEAD_BYTES);
        let (mut client, answer) = Waiter::new(self.next_number(), held);
        client.max_staleness = max_staleness;
        if fallback.as_ref().is_some_and(|it| it.is_likely) {
            self.in_doubt.push((self.next_number(), key.clone()));
        }
        let subject = Subject { name, key: Some(key.clone()), writes: command.writes };
        self.entries.push_back(Entry::Submitted {
            subject,
            answer,
            since: Instant::now(),
            fallback,
        });
        Submission { key, command, client }
    }

    pub fn push_task(&mut self, task: Task<'a>, request_bytes: usize) {
        self.tasks.push((self.next_number(), task, Instant::now()));
        self.entries.push_back(Entry::Running {
            _request: self.credit.hold(request_bytes + COMMAND_OVERHEAD_BYTES),
        });
    }

    /// Drives the tasks, and takes the oldest request's reply off the queue once it is there.
    pub fn poll_reply(&mut self, cx: &mut Context) -> Poll<Bytes> {
        if !matches!(self.entries.front(), Some(Entry::Ready(..))) {
            self.poll_tasks(cx);
        }
        let reply = match self.entries.front_mut() {
            None | Some(Entry::Running { .. }) => return Poll::Pending,
            Some(Entry::Ready(reply, _held)) => reply.clone(),
            Some(Entry::Submitted { subject, answer, since, fallback }) => {
                let (result, timeline) = ready!(Pin::new(answer).poll(cx))
                    .map_or((Err(Failure::Unconfirmed), None), |it| (it.result, Some(it.timeline)));
                let since = *since;
                self.in_doubt.retain(|(number, _)| *number != self.answered);
                let settled = fallback.take().zip(result.as_ref().ok());
                match settled.and_then(|(fallback, reply)| (fallback.settle)(reply.is_empty())) {
                    None => self.server.conclude(
                        Some(subject),
                        Ending { result, timeline, since },
                        self.credit.session,
                    ),
                    Some(task)
                        if self.submitted_keys().skip(1).any(|key| task.reach.includes(key)) =>
                    {
                        Reply::error(OUT_OF_ORDER).encode(Protocol::Resp2)
                    }
                    Some(task) => {
                        self.entries[0] =
                            Entry::Running { _request: self.credit.hold(COMMAND_OVERHEAD_BYTES) };
                        self.tasks.insert(0, (self.answered, task, since));
                        return self.poll_reply(cx);
                    }
                }
            }
        };
        self.entries.pop_front();
        self.answered += 1;
        Poll::Ready(reply)
    }

    fn poll_tasks(&mut self, cx: &mut Context) {
        self.tasks.retain_mut(|(number, task, since)| {
            let Poll::Ready(result) = task.work.as_mut().poll(cx) else { return true };
            let ending = Ending { result, timeline: None, since: *since };
            let reply = self.server.conclude(task.subject.as_ref(), ending, self.credit.session);
            let held = self.credit.hold(reply.len());
            self.entries[(*number - self.answered) as usize] = Entry::Ready(reply, held);
            false
        });
    }
}
