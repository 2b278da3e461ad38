//! One connection's requests in flight, from which replies leave in order.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::{Order, Request, Sequencer, SequencerAction};
use pando::protocol::front_end::request::KeyRequest;
use pando::protocol::transaction::job::{Failed, JobOutcome, ProgramReply};
use tokio::sync::mpsc;
use tokio::time::{Sleep, sleep};

use super::action::{Action, CommandSummary, Task, TaskKind};
use super::blocking::pop::is_nothing;
use super::completion::Completion;
use super::credit::{Credit, Held};
use super::state::Server;
use super::timeline::Timeline;
use super::waiter::{Answer, Waiter};

/// What a command in flight costs beyond its own bytes.
const COMMAND_OVERHEAD_BYTES: usize = 1024;
const MAX_TASKS: usize = 64;

pub struct Pipeline<'a> {
    server: &'a Server,
    credit: Arc<Credit>,
    slots: VecDeque<ReplySlot>,
    /// The number of the request at the front.
    pub answered: u64,
    /// It can no longer keep its writes in order, so the connection must end.
    pub is_broken: bool,
    /// The database that an `EXEC` has selected, for the connection to take over.
    pub selected: Option<u16>,
    sequencer: Sequencer,
    /// From the one-key path. No more are ever queued than the connection has submitted.
    answers: (mpsc::UnboundedSender<Answer>, mpsc::UnboundedReceiver<Answer>),
    running: FuturesUnordered<BoxFuture<'a, PipelineEvent>>,
    /// The kind of each task that is running, by the number of its request.
    tasks: Vec<(u64, TaskKind)>,
    written_in_round_at: Option<Instant>,
    alarm: Option<(Duration, Pin<Box<Sleep>>)>,
}

/// A request's place in the order of replies.
enum ReplySlot {
    Ready(Bytes, Held),
    Submitted(Box<PendingReply>),
    Task { _request: Held },
}

/// For a command that the sequencer has.
struct PendingReply {
    summary: CommandSummary,
    since: Instant,
    /// That of its latest try on the one-key path.
    timeline: Option<Timeline>,
    skipped_phase2: bool,
    _request: Held,
    /// For an answer that waits its turn.
    _answer: Option<Held>,
}

enum PipelineEvent {
    Executed(u64, JobOutcome),
    Settled(Result<(), Failure>),
    Task(u64, Result<Bytes, Failed>),
    /// The task did not start, since an earlier write could not be settled.
    Unsettled(u64, Failure),
}

impl<'a> Pipeline<'a> {
    pub fn new(server: &'a Server, credit: Arc<Credit>) -> Self {
        Self {
            server,
            credit,
            slots: VecDeque::new(),
            answered: 0,
            is_broken: false,
            selected: None,
            sequencer: Sequencer::new(Order::Key),
            answers: mpsc::unbounded_channel(),
            running: FuturesUnordered::new(),
            tasks: Vec::new(),
            written_in_round_at: None,
            alarm: None,
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Whether a message to a subscriber may go out before the pending replies.
    pub fn lets_messages_pass(&self) -> bool {
        self.tasks.iter().all(|(_, kind)| *kind != TaskKind::Subscription)
    }

    pub fn may_start(&self, action: &Action) -> bool {
        let only_messages = self.tasks.iter().all(|(_, kind)| *kind == TaskKind::Message);
        match action {
            Action::Reply(_) => true,
            // Until then the socket is still watched, for a client that leaves while it is blocked.
            Action::Close(_) => self.tasks.is_empty(),
            Action::Submit { order, summary, .. } => {
                let order = self.possible_order(*order);
                let follows_messages = summary.writes && order == Order::Connection;
                (self.tasks.is_empty() || only_messages && !follows_messages)
                    && (self.sequencer.order() == order || self.sequencer.is_idle())
            }
            Action::Task(Task { kind, .. }) | Action::Prepare(Task { kind, .. }, _) => {
                let overlaps = *kind == TaskKind::Message && only_messages;
                self.sequencer.is_idle()
                    && (self.tasks.is_empty()
                        || overlaps
                            && self.tasks.len() < MAX_TASKS
                            && self.sequencer.doubts().is_empty())
            }
        }
    }

    /// Order across keys takes rounds, which an older node in the deployment rules out.
    fn possible_order(&self, wanted: Order) -> Order {
        if self.server.node.port.has_outdated_node() { Order::Key } else { wanted }
    }

    pub fn next_number(&self) -> u64 {
        self.answered + self.slots.len() as u64
    }

    pub fn push_reply(&mut self, reply: Bytes) {
        let held = self.credit.hold(reply.len());
        self.slots.push_back(ReplySlot::Ready(reply, held));
    }

    pub fn push_request(&mut self, request: Request, order: Order, summary: CommandSummary) {
        let held = self.credit.hold(request.program.size() + COMMAND_OVERHEAD_BYTES);
        self.sequencer.set_order(self.possible_order(order));
        self.sequencer.push(self.next_number(), request);
        self.slots.push_back(ReplySlot::Submitted(Box::new(PendingReply {
            summary,
            since: Instant::now(),
            timeline: None,
            skipped_phase2: false,
            _request: held,
            _answer: None,
        })));
    }

    pub fn push_task(&mut self, Task { kind, work }: Task<'a>, request_bytes: usize) {
        let number = self.next_number();
        let coordinator = &self.server.node.coordinator;
        let doubts = if kind.writes() { self.sequencer.doubts().to_vec() } else { Vec::new() };
        self.tasks.push((number, kind));
        self.running.push(Box::pin(async move {
            match coordinator.settle(doubts).await {
                Ok(()) => PipelineEvent::Task(number, work.await),
                Err(failure) => PipelineEvent::Unsettled(number, failure),
            }
        }));
        let _request = self.credit.hold(request_bytes + COMMAND_OVERHEAD_BYTES);
        self.slots.push_back(ReplySlot::Task { _request });
    }

    /// Takes the oldest request's reply off the queue, if it is there.
    pub fn pop_reply(&mut self) -> Option<Bytes> {
        let slot = self.slots.pop_front_if(|slot| matches!(slot, ReplySlot::Ready(..)))?;
        self.answered += 1;
        if let ReplySlot::Ready(reply, _held) = slot { Some(reply) } else { None }
    }

    /// Starts what can start, and turns what has ended into replies. Returns whether any did end.
    pub async fn advance(&mut self) -> bool {
        if self.sequencer.is_idle() && self.sequencer.actions.is_empty() {
            self.alarm = None;
            return false;
        }
        let node = &self.server.node;
        let now = node.port.monotonic();
        self.sequencer.advance(now, &node.coordinator.routes);
        let mut requests = Vec::new();
        let mut has_ended = false;
        for action in std::mem::take(&mut self.sequencer.actions) {
            match action {
                // One key: a read will run in this sidecar, and a write at the delegate.
                SequencerAction::Submit { number, key, command } => {
                    let max_staleness = self.max_staleness(number);
                    let held = self.credit.hold(0);
                    let answers = self.answers.0.clone();
                    let client = Waiter::new(number, held, max_staleness, answers);
                    requests.push(KeyRequest::new(key, command, client));
                }
                // Several keys: these will run at a coordinator.
                SequencerAction::Execute { number, programs } => {
                    let outcome = node.coordinator.execute(programs);
                    self.running.push(Box::pin(async move {
                        PipelineEvent::Executed(number, outcome.await)
                    }));
                }
                SequencerAction::Settle(doubts) => {
                    let settled = node.coordinator.settle(doubts);
                    self.running.push(Box::pin(async { PipelineEvent::Settled(settled.await) }));
                }
                SequencerAction::Finish { number, result } => {
                    self.finish_command(number, result);
                    has_ended = true;
                }
            }
        }
        let due = self.sequencer.next_alarm(now);
        if due != self.alarm.as_ref().map(|(due, _)| *due) {
            self.alarm = due.map(|due| (due, Box::pin(sleep(due - now))));
        }
        if !requests.is_empty() {
            node.submit(requests).await;
        }
        has_ended
    }

    /// A client reads its own writes, also those that went to a leader past the sidecar's memory.
    fn max_staleness(&mut self, number: u64) -> Duration {
        let allowed = self.pending(number).map_or(Duration::ZERO, |it| it.summary.max_staleness);
        let written_at = self.written_in_round_at.filter(|_| !allowed.is_zero());
        written_at.map_or(allowed, |time| allowed.min(time.elapsed()))
    }

    /// `None` once it has finished.
    fn pending(&mut self, number: u64) -> Option<&mut PendingReply> {
        match self.slots.get_mut(number.checked_sub(self.answered)? as usize)? {
            ReplySlot::Submitted(pending) => Some(pending),
            _ => None,
        }
    }

    fn finish_command(&mut self, number: u64, result: Result<ProgramReply, Failure>) {
        let server = self.server;
        let session = self.credit.session;
        let Some(pending) = self.pending(number) else { return };
        let is_round = matches!(result, Ok(ProgramReply::InRound(_)));
        let timeline = pending.timeline.filter(|_| !is_round);
        let result = result.map(|reply| server.unwrap_reply(reply, Some(&pending.summary)));
        // A round does not say whether it wrote, but a pop that found nothing shows it in its reply.
        let skipped_phase2 = match is_round {
            true => result.as_ref().is_ok_and(|reply| is_nothing(reply)),
            false => pending.skipped_phase2,
        };
        let completion = Completion { result, timeline, since: pending.since, skipped_phase2 };
        let reply = server.conclude(Some(&pending.summary), completion, session);
        let CommandSummary { writes, selects, .. } = pending.summary;
        if is_round && writes {
            self.written_in_round_at = Some(Instant::now());
        }
        if selects.is_some() && reply.starts_with(b"*") && !reply.starts_with(b"*-") {
            self.selected = selects;
        }
        self.set_reply(number, reply);
    }

    fn finish_task(&mut self, number: u64, result: Result<Bytes, Failure>) {
        self.tasks.retain(|(running, _)| *running != number);
        let completion =
            Completion { result, timeline: None, since: Instant::now(), skipped_phase2: false };
        self.set_reply(number, self.server.conclude(None, completion, self.credit.session));
    }

    fn set_reply(&mut self, number: u64, reply: Bytes) {
        let held = self.credit.hold(reply.len());
        self.slots[(number - self.answered) as usize] = ReplySlot::Ready(reply, held);
    }

    /// Ready once anything has happened that [`Self::advance`] should see.
    pub fn poll_progress(&mut self, cx: &mut Context) -> Poll<()> {
        let mut has_progressed = false;
        while let Poll::Ready(Some(answer)) = self.answers.1.poll_recv(cx) {
            let Answer { request, answered, timeline, held } = answer;
            if let Some(pending) = self.pending(request) {
                pending.timeline = Some(timeline);
                pending.skipped_phase2 = answered.evidence.skipped_phase2;
                pending._answer = Some(held);
            }
            let now = self.server.node.port.monotonic();
            self.sequencer.key_answered(request, answered, now);
            has_progressed = true;
        }
        while let Poll::Ready(Some(event)) = self.running.poll_next_unpin(cx) {
            self.handle_event(event);
            has_progressed = true;
        }
        let has_rung =
            self.alarm.take_if(|(_, sleep)| sleep.as_mut().poll(cx).is_ready()).is_some();
        if has_progressed || has_rung { Poll::Ready(()) } else { Poll::Pending }
    }

    fn handle_event(&mut self, event: PipelineEvent) {
        match event {
            PipelineEvent::Executed(number, outcome) => self.sequencer.executed(number, outcome),
            PipelineEvent::Settled(result) => self.sequencer.settled(result),
            PipelineEvent::Task(number, result) => {
                if self.tasks.iter().any(|(running, kind)| *running == number && kind.writes()) {
                    self.sequencer.forget_doubts();
                    self.written_in_round_at = Some(Instant::now());
                }
                // A flush has too many writes in doubt to settle them one by one.
                self.is_broken |= self.tasks.contains(&(number, TaskKind::WritesAnyKey))
                    && result
                        .as_ref()
                        .is_err_and(|it| it.failure.may_be_applied() && it.doubt.is_none());
                self.sequencer.add_doubts(result.as_ref().err().and_then(|it| it.doubt.clone()));
                self.finish_task(number, result.map_err(|failed| failed.failure));
            }
            PipelineEvent::Unsettled(number, failure) => {
                self.sequencer.settled(Err(failure));
                let is_cut_off = failure == Failure::NoQuorum;
                self.finish_task(number, Err(if is_cut_off { failure } else { Failure::TooSlow }));
            }
        }
        // At once, or a request that has waited for the sequencer to be idle would start.
        self.is_broken |= self.sequencer.is_closed();
    }
}
