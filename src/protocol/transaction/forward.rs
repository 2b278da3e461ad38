//! Handing jobs to a leader, and a leader's side of that.
//!
//! Invariant: a job takes effect at most once, however many leaders get it. One that writes carries
//! a ticket, by which any leader finds out whether another has applied it.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::coordinator::Coordinator;
use super::intent::{LeaderId, internal_key};
use super::job::{Doubt, Failed, Job, JobEnding};
use super::leader_messages::{Forwarded, LeaderReply, LeaderRequest};
use super::port::{CoordinatorPort, within};
use super::program::Program;
use super::receipts::Ticket;
use super::routes::KeyRoute;
use super::streams::{ForwardStream, Forwarding};
use crate::protocol::command::failure::Failure;
use crate::protocol::env::transfer_time;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::Key;

/// A leader that has this much in hand turns further jobs back, to be sent again.
const MAX_LED_JOBS: usize = 1 << 16;
const MAX_LED_BYTES: usize = 256 << 20;

impl<P: CoordinatorPort> Coordinator<P> {
    /// The stream that any of the job's keys goes through.
    pub(super) fn stream_of(&self, job: &Job) -> Option<u64> {
        let routes = self.routes.lock();
        let of_key = |key| match routes.get(key)? {
            KeyRoute::Leader { stream, .. } => Some(*stream),
            KeyRoute::Series(_) => None,
        };
        job.keys().filter_map(of_key).min()
    }

    /// The best leader and its stand-in connect ahead of need, which takes three round trips.
    pub(super) fn wake_leaders(self: &Rc<Self>) {
        let now = self.port.now().monotonic;
        if self.forwarding.woken_at.get().is_some_and(|at| now < at + self.port.tuning().deadline) {
            return;
        }
        self.forwarding.woken_at.set(Some(now));
        for leader in self.port.leaders().into_iter().take(2) {
            drop(self.port.ask(leader, LeaderRequest::Wake));
        }
    }

    /// Sends the jobs on these keys to a leader for now.
    pub(super) fn divert<'a>(self: &Rc<Self>, keys: impl Iterator<Item = &'a Key>) {
        let until = self.port.now().monotonic + self.port.tuning().leader_linger;
        self.routes.set(keys, KeyRoute::Leader { stream: self.open_stream(None).number, until });
    }

    /// `rival` is the leader whose intent the job has met.
    pub(super) async fn forward(
        self: &Rc<Self>,
        job: Job,
        rival: Option<LeaderId>,
    ) -> Result<Vec<Bytes>, Failed> {
        self.port.count(ProtocolEvent::JobForwarded);
        let stream = self.open_stream(self.stream_of(&job));
        if stream.leader.get().is_none() {
            stream.leader.set(rival.filter(|it| Some(*it) != stream.suspect(job.arrived)));
        }
        let route_for = |span| KeyRoute::Leader {
            stream: stream.number,
            until: self.port.now().monotonic + span,
        };
        self.routes.set(job.keys(), route_for(self.port.tuning().deadline));
        let ticket = job.writes().then(|| {
            let number = stream.next_ticket.replace(stream.next_ticket.get() + 1);
            stream.unanswered.borrow_mut().insert(number);
            let oldest_awaited = stream.unanswered.borrow().first().copied().unwrap_or(number);
            let key = internal_key(b'r', stream.number);
            let stamp = self.port.now().ordering();
            Ticket { key, number, oldest_awaited, stamp }
        });
        let forwarded = Forwarded {
            id: self.port.random(),
            programs: job.programs.to_vec(),
            ticket: ticket.clone(),
            hot_keys: job.hot_keys.iter().cloned().collect(),
            suspect: None,
        };
        let result = self.deliver(&stream, forwarded).await;
        ticket.inspect(|ticket| _ = stream.unanswered.borrow_mut().remove(&ticket.number));
        match result {
            Ok((_, true)) => {
                self.routes.set(job.keys(), route_for(self.port.tuning().leader_linger))
            }
            _ => self.routes.remove(job.keys(), |route| matches!(route, KeyRoute::Leader { .. })),
        }
        result.map(|(replies, _)| replies)
    }

    /// Has a leader record that the ticket's job ran no program, unless it has run already.
    pub(super) async fn withdraw(self: &Rc<Self>, ticket: Ticket) -> Result<(), Failure> {
        let forwarded = Forwarded {
            id: self.port.random(),
            programs: Vec::new(),
            // One that is too old to run would be turned away without the write that this is for.
            ticket: Some(Ticket { stamp: self.port.now().ordering(), ..ticket }),
            hot_keys: Vec::new(),
            suspect: None,
        };
        match self.deliver(&self.open_stream(None), forwarded).await {
            Ok(_) | Err(Failed { failure: Failure::Forgotten, .. }) => Ok(()),
            Err(Failed { failure, .. }) => Err(failure),
        }
    }

    fn open_stream(self: &Rc<Self>, number: Option<u64>) -> Rc<ForwardStream> {
        let mut streams = self.forwarding.streams.borrow_mut();
        // The number of a stream that has ended is not used again, since its tickets would be.
        let number =
            number.filter(|it| streams.contains_key(it)).unwrap_or_else(|| self.port.random());
        if !self.forwarding.is_tidying.replace(true) {
            self.port.spawn(Box::pin(self.clone().tidy_streams()));
        }
        streams.entry(number).or_insert_with(|| Rc::new(ForwardStream::new(number))).clone()
    }

    /// Forgets the routes that have run out, and then the streams that nothing uses.
    async fn tidy_streams(self: Rc<Self>) {
        while !self.forwarding.streams.borrow().is_empty() {
            self.port.sleep(self.port.tuning().leader_linger / 4).await;
            let now = self.port.now().monotonic;
            let mut in_use = BTreeSet::new();
            self.routes.lock().retain(|_, route| match *route {
                KeyRoute::Leader { until, .. } if until <= now => false,
                KeyRoute::Leader { stream, .. } => {
                    in_use.insert(stream);
                    true
                }
                KeyRoute::Series(_) => true,
            });
            let mut streams = self.forwarding.streams.borrow_mut();
            streams
                .retain(|number, stream| in_use.contains(number) || Rc::strong_count(stream) > 1);
        }
        self.forwarding.is_tidying.set(false);
    }

    /// Sends the job to one leader after another until one answers. Also returns whether that
    /// leader holds its keys.
    async fn deliver(
        &self,
        stream: &ForwardStream,
        mut forwarded: Forwarded,
    ) -> Result<(Vec<Bytes>, bool), Failed> {
        let port = &self.port;
        let tuning = self.port.tuning();
        let bytes = forwarded.programs.iter().map(Program::size).sum();
        let mut progressed_at = port.now().monotonic;
        let mut attempts = 0;
        // An answer to an earlier attempt is as good as one to the latest.
        let mut answers = FuturesUnordered::new();
        let mut redirects = 0;
        let failure = 'attempts: loop {
            let now = port.now().monotonic;
            let Some(leader) = stream.choose(&port.leaders(), now) else {
                if now >= progressed_at + tuning.deadline {
                    break Failure::NoQuorum;
                }
                port.sleep(tuning.slack / 4).await;
                continue;
            };
            let transfer = transfer_time(bytes) + port.queueing_time();
            if now >= progressed_at + tuning.transaction_deadline() + transfer {
                break Failure::TooSlow;
            }
            forwarded.suspect = stream.suspect(now);
            let answer = port.ask(leader, LeaderRequest::Run(forwarded.clone()));
            attempts += 1;
            let attempt = attempts;
            answers.push(async move { (attempt, answer.await) });
            // Each attempt waits longer, in case it is a large reply that takes the time.
            let patience = port.patience() * attempts.min(4) + transfer_time(bytes);
            let reply = loop {
                let answer = answers.next().then(async |answer| match answer {
                    Some(answer) => answer,
                    None => std::future::pending().await,
                });
                match within(port, 2 * patience, answer).await {
                    Some((_, Some(LeaderReply::Done { replies, holds_keys }))) => {
                        stream.heard_at.set(port.now().monotonic);
                        return Ok((replies, holds_keys));
                    }
                    Some((number, reply))
                        if number == attempt && reply != Some(LeaderReply::InHand) =>
                    {
                        break reply;
                    }
                    Some(_) => {}
                    // The job, or its reply, may still be on its way.
                    None if port.now().monotonic < now + port.queueing_time() => {}
                    None => {
                        let asked_at = port.now().monotonic;
                        let inquiry = port.ask(leader, LeaderRequest::Inquire(forwarded.id));
                        match within(port, patience, inquiry).await.flatten() {
                            Some(LeaderReply::InHand) => {
                                progressed_at = port.now().monotonic;
                                stream.heard_at.set(progressed_at);
                            }
                            // A leader that serves other jobs is only busy, and a second would fight it.
                            None if stream.heard_at.get() + 2 * patience > asked_at => {
                                break Some(LeaderReply::SendAgain);
                            }
                            other => break other,
                        }
                    }
                }
            };
            redirects += u32::from(matches!(reply, Some(LeaderReply::Redirect(_))));
            let suspect = match reply {
                Some(LeaderReply::Failed(Failure::Forgotten)) => {
                    break 'attempts Failure::Forgotten;
                }
                Some(LeaderReply::Failed(failure))
                    if failure.is_over_a_limit() && attempts == 1 + redirects =>
                {
                    return Err(failure.into());
                }
                Some(LeaderReply::Failed(failure)) if failure.is_over_a_limit() => {
                    break 'attempts failure;
                }
                Some(LeaderReply::Redirect(other)) if port.leaders().contains(&other) => {
                    stream.leader.set(Some(other));
                    continue;
                }
                Some(LeaderReply::Redirect(other)) => other,
                Some(LeaderReply::SendAgain) => {
                    port.sleep(tuning.slack / 4).await;
                    continue;
                }
                _ => leader,
            };
            let until = port.now().monotonic + tuning.deadline;
            stream.suspect.set(Some((suspect, until)));
            stream.leader.set(stream.leader.get().filter(|it| *it != suspect));
            if reply.is_some() {
                port.sleep(tuning.slack / 4).await;
            }
        };
        Err(match forwarded.ticket.filter(|_| attempts > 0) {
            Some(ticket) => Failed {
                failure: if failure == Failure::Forgotten { failure } else { Failure::Unconfirmed },
                doubt: Some(Doubt::Forwarded(ticket)),
            },
            None => failure.into(),
        })
    }

    /// Answers a sidecar, as a leader.
    pub async fn lead(self: &Rc<Self>, request: LeaderRequest) -> LeaderReply {
        let Forwarding { led, led_bytes, .. } = &self.forwarding;
        let forwarded = match request {
            LeaderRequest::Run(forwarded) => forwarded,
            LeaderRequest::Inquire(id) if led.borrow().contains(&id) => return LeaderReply::InHand,
            LeaderRequest::Inquire(_) | LeaderRequest::Wake => return LeaderReply::SendAgain,
        };
        let Forwarded { id, programs, ticket, hot_keys, suspect } = forwarded;
        if led.borrow().len() >= MAX_LED_JOBS || led_bytes.get() >= MAX_LED_BYTES {
            return LeaderReply::SendAgain;
        }
        if !led.borrow_mut().insert(id) {
            return LeaderReply::InHand;
        }
        let bytes: usize = programs.iter().map(Program::size).sum();
        led_bytes.set(led_bytes.get() + bytes);
        let job = Job {
            ticket,
            hot_keys: hot_keys.into_iter().collect(),
            suspect,
            ..Job::new(Arc::new(programs), self.port.now().monotonic)
        };
        let (job, ending) = self.coordinate(job).await;
        led.borrow_mut().remove(&id);
        led_bytes.set(led_bytes.get() - bytes);
        match ending {
            JobEnding::Done(replies) => {
                LeaderReply::Done { replies, holds_keys: self.holds_any(&job) }
            }
            JobEnding::Rival(Some(leader)) => LeaderReply::Redirect(leader),
            JobEnding::Failed(Failed { failure, .. }) => LeaderReply::Failed(failure),
            JobEnding::Rival(None) | JobEnding::Lost | JobEnding::Again => LeaderReply::SendAgain,
        }
    }

    fn holds_any(&self, job: &Job) -> bool {
        let routes = self.routes.lock();
        let series = self.series.borrow();
        job.programs.iter().flat_map(|program| &program.keys).any(|key| {
            matches!(routes.get(key), Some(KeyRoute::Series(number))
                if series.get(number).is_some_and(|series| series.holds(key)))
        })
    }
}
