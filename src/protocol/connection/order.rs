//! Keeps a connection's commands in order without a trip across the WAN for each.
//!
//! Under [`Order::Connection`], writes go in *write sets*, one at a time: all that are ready share one
//! batch if they have one key, and else one round. A write set waits for the reads before it. Reads go
//! out at once, and each is answered only if its [`ReadSpan`] shows that it can follow those before
//! it; otherwise the rest are read again as one snapshot. A read thus overtakes unanswered writes,
//! unless it may share a key with one, in which case it joins their write set.
//!
//! Invariant: a connection's writes take effect in the order sent, and so do its reads. A write
//! whose outcome is unknown is settled before the next starts, or else the connection is closed.
//! Not in the paper, which orders nothing across keys.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::command::batch::Command;
use crate::protocol::command::failure::Failure;
use crate::protocol::front_end::client::Answered;
use crate::protocol::ids::Key;
use crate::protocol::paxos::read_span::{ReadPosition, ReadSpan};
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::transaction::job::{Doubt, Failed, JobOutcome, ProgramReply};
use crate::protocol::transaction::program::Program;
use crate::protocol::transaction::routes::Routes;

/// A write set takes no further command once it holds this much.
const WRITE_SET_BYTES: usize = 8 << 20;
/// Writes wait this long for the reads among them, so as to go together. After that the first go
/// alone, since a large read can in turn be waiting for their replies to leave.
const READS_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Connection,
    /// Only commands that share a key keep their order.
    Key,
}

impl FromStr for Order {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_ascii_lowercase().as_str() {
            "connection" => Ok(Self::Connection),
            "key" => Ok(Self::Key),
            _ => Err("give connection or key"),
        }
    }
}

pub struct Request {
    pub program: Program,
    pub path: ProgramPath,
    /// It may touch keys that it does not declare.
    pub has_undeclared_keys: bool,
    /// It may return an old value, and so has no place in the order of reads.
    pub may_be_stale: bool,
}

/// Where a program that declares one key can run.
#[derive(Clone, Copy, PartialEq)]
pub enum ProgramPath {
    OneKey,
    /// If it turns out to need more keys or time, it does nothing there.
    OneKeyIfEnough,
    Coordinator,
}

/// What the driver is to do. It reports back with the number.
pub enum SequencerAction {
    /// To be given to the front-end, in this order. See [`Sequencer::key_answered`].
    Submit {
        number: u64,
        key: Key,
        command: Command,
    },
    /// See [`Sequencer::executed`].
    Execute {
        number: u64,
        programs: Vec<Program>,
    },
    /// See [`Sequencer::settled`].
    Settle(Vec<Doubt>),
    Finish {
        number: u64,
        result: Result<ProgramReply, Failure>,
    },
}

struct SequencedRequest {
    request: Request,
    state: RequestState,
    /// The one-key path has turned it away, or cannot place it in the order.
    needs_coordinator: bool,
}

enum RequestState {
    Unsent,
    /// A read on the one-key path, submitted at that time.
    Reading(Duration),
    /// Its answer, which waits for the reads before it.
    Read(Result<(Bytes, ReadSpan), Failure>),
    /// In the write set or job with that number.
    Started(u64),
}

/// How many commands have a key.
#[derive(Default)]
struct KeyUsers {
    all: usize,
    writes: usize,
}

struct WriteSet {
    members: Vec<u64>,
    /// How many of them have yet to be heard of.
    awaited: usize,
}

pub struct Sequencer {
    order: Order,
    pub actions: Vec<SequencerAction>,
    /// The commands that have not finished, by their number.
    requests: BTreeMap<u64, SequencedRequest>,

    /// The commands that wait for a write set.
    queue: VecDeque<u64>,
    /// By their first member.
    write_sets: BTreeMap<u64, WriteSet>,
    /// The keys of all queued and started commands.
    queued_keys: BTreeMap<Key, KeyUsers>,
    /// How many of those commands may write keys that they do not declare.
    open_ended_writes: usize,
    /// The last command that the next write set waits to take, and until when it waits.
    cut: Option<(u64, Duration)>,
    doubts: Vec<Doubt>,
    is_settling: bool,
    is_closed: bool,

    /// The other reads, of which the first `reads_sent` are under way.
    reads: VecDeque<u64>,
    reads_sent: usize,
    /// Reads in the queue that may touch a key without a pending write. Later reads must still follow them.
    queued_reads: BTreeSet<u64>,
    position: ReadPosition,
}

impl SequencedRequest {
    fn only_key(&self) -> Option<&Key> {
        match &self.request.program.keys[..] {
            [key] if self.request.path != ProgramPath::Coordinator && !self.needs_coordinator => {
                Some(key)
            }
            _ => None,
        }
    }

    fn writes(&self) -> bool {
        self.request.program.command.writes
    }

    fn is_open_ended_write(&self) -> bool {
        self.writes() && self.request.has_undeclared_keys
    }
}

impl Sequencer {
    pub fn new(order: Order) -> Self {
        Self {
            order,
            actions: Vec::new(),
            requests: BTreeMap::new(),
            queue: VecDeque::new(),
            write_sets: BTreeMap::new(),
            queued_keys: BTreeMap::new(),
            open_ended_writes: 0,
            cut: None,
            doubts: Vec::new(),
            is_settling: false,
            is_closed: false,
            reads: VecDeque::new(),
            reads_sent: 0,
            queued_reads: BTreeSet::new(),
            position: ReadPosition::default(),
        }
    }

    /// Whether an earlier write may still take effect, so that nothing more may start.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// Has no effect while any command is unfinished.
    pub fn set_order(&mut self, order: Order) {
        if self.is_idle() {
            self.order = order;
            self.doubts.retain(|_| order == Order::Connection);
        }
    }

    pub fn order(&self) -> Order {
        self.order
    }

    /// What the driver must settle before a write that it runs itself.
    pub fn doubts(&self) -> &[Doubt] {
        &self.doubts
    }

    pub fn forget_doubts(&mut self) {
        self.doubts.clear();
    }

    pub fn add_doubts(&mut self, doubts: impl IntoIterator<Item = Doubt>) {
        let is_ordered =
            self.order == Order::Connection && !removed(Rule::SettleBeforeTheNextWrite);
        for doubt in doubts.into_iter().filter(|_| is_ordered) {
            if !self.doubts.contains(&doubt) {
                self.doubts.push(doubt);
            }
        }
    }

    /// Numbers must rise. Nothing starts before [`Self::advance`].
    pub fn push(&mut self, number: u64, request: Request) {
        let entry =
            SequencedRequest { request, state: RequestState::Unsent, needs_coordinator: false };
        let keys = &entry.request.program.keys;
        let shares_a_key = keys.iter().any(|key| self.queued_keys.contains_key(key));
        let may_share_a_key = self.open_ended_writes > 0
            || entry.request.has_undeclared_keys && self.requests.len() > self.reads.len();
        if self.order == Order::Connection && !entry.writes() {
            if !shares_a_key && !may_share_a_key {
                self.reads.push_back(number);
                self.requests.insert(number, entry);
                return;
            }
            let is_written = |key| self.queued_keys.get(key).is_some_and(|it| it.writes > 0);
            if entry.request.has_undeclared_keys || !keys.iter().all(is_written) {
                self.queued_reads.insert(number);
            }
        }
        for key in keys {
            let users = self.queued_keys.entry(key.clone()).or_default();
            users.all += 1;
            users.writes += usize::from(entry.writes());
        }
        self.open_ended_writes += usize::from(entry.is_open_ended_write());
        self.queue.push_back(number);
        self.requests.insert(number, entry);
    }

    /// When [`Self::advance`] should be called at the latest.
    pub fn next_alarm(&self, now: Duration) -> Option<Duration> {
        self.cut.map(|(_, until)| until).filter(|until| *until > now)
    }

    /// Starts all that can start. To be called after any other change.
    pub fn advance(&mut self, now: Duration, routes: &Routes) {
        self.accept_reads();
        self.start_reads(now, routes);
        match self.order {
            Order::Connection => self.start_next_write_set(now, routes),
            Order::Key => self.start_independent_write_sets(routes),
        }
    }

    pub fn key_answered(&mut self, number: u64, answered: Answered, now: Duration) {
        let Answered { result, evidence } = answered;
        let Some(entry) = self.requests.get_mut(&number) else { return };
        match entry.state {
            RequestState::Reading(began) => {
                let span = evidence.read_span.unwrap_or(ReadSpan::between(began, now));
                entry.state = RequestState::Read(result.map(|reply| (reply, span)));
            }
            RequestState::Started(write_set) if self.write_sets.contains_key(&write_set) => {
                match result {
                    Err(Failure::NeedsCoordinator) => entry.needs_coordinator = true,
                    result => {
                        let is_in_doubt = result.as_ref().is_err_and(|it| it.may_be_applied());
                        let key =
                            entry.request.program.keys.first().filter(|_| is_in_doubt).cloned();
                        self.add_doubts(key.map(Doubt::OnKey));
                        self.finish_queued(number, result.map(ProgramReply::OnKey));
                    }
                }
                self.heard_of(write_set, 1);
            }
            // A read that has since been given to the coordinator.
            _ => {}
        }
    }

    pub fn executed(&mut self, number: u64, outcome: JobOutcome) {
        let members = match self.write_sets.get(&number) {
            Some(write_set) => write_set.members.clone(),
            None => self.reads.iter().copied().take(self.reads_sent).collect(),
        };
        let results: Vec<Result<ProgramReply, Failure>> = match outcome {
            Ok(replies) => replies.into_iter().map(Ok).collect(),
            Err(Failed { failure, .. }) if failure.is_over_a_limit() => vec![Err(failure)],
            Err(Failed { failure, doubt }) => {
                // A transaction by locks leaves no doubt that could be settled.
                let is_write = members.iter().any(|it| self.requests[it].writes());
                if is_write
                    && failure.may_be_applied()
                    && doubt.is_none()
                    && self.order == Order::Connection
                {
                    self.is_closed = true;
                }
                self.add_doubts(doubt);
                // A read has no effect to be unsure of.
                let is_sure = |it: &u64| failure.may_be_applied() && !self.requests[it].writes();
                members
                    .iter()
                    .map(|it| Err(if is_sure(it) { Failure::TooSlow } else { failure }))
                    .collect()
            }
        };
        let is_write_set = self.write_sets.contains_key(&number);
        for (member, result) in members.iter().zip(results) {
            match is_write_set {
                true => self.finish_queued(*member, result),
                false => self.finish_read(result),
            }
        }
        if is_write_set {
            self.heard_of(number, members.len());
        } else {
            self.unsend_reads();
        }
    }

    pub fn settled(&mut self, result: Result<(), Failure>) {
        self.is_settling = false;
        let Err(failure) = result else { return self.doubts.clear() };
        // Without a quorum no later write gets through either, so this can be tried again then.
        if failure != Failure::NoQuorum {
            self.is_closed = true;
        }
        self.refuse_queue(if self.is_closed { Failure::TooSlow } else { failure });
    }

    fn refuse_queue(&mut self, failure: Failure) {
        self.cut = None;
        std::mem::take(&mut self.queue)
            .into_iter()
            .for_each(|it| self.finish_queued(it, Err(failure)));
    }

    fn finish_queued(&mut self, number: u64, result: Result<ProgramReply, Failure>) {
        let Some(entry) = self.requests.remove(&number) else { return };
        self.open_ended_writes -= usize::from(entry.is_open_ended_write());
        self.queued_reads.remove(&number);
        for key in &entry.request.program.keys {
            match self.queued_keys.get_mut(key) {
                Some(users) if users.all > 1 => {
                    users.all -= 1;
                    users.writes -= usize::from(entry.writes());
                }
                _ => _ = self.queued_keys.remove(key),
            }
        }
        self.actions.push(SequencerAction::Finish { number, result });
    }

    /// When a write set ends, those of its members that did not run go back to the queue.
    fn heard_of(&mut self, number: u64, members: usize) {
        let Some(write_set) = self.write_sets.get_mut(&number) else { return };
        write_set.awaited -= members;
        if write_set.awaited > 0 {
            return;
        }
        let members =
            self.write_sets.remove(&number).map(|write_set| write_set.members).unwrap_or_default();
        for member in members.into_iter().rev() {
            if let Some(entry) = self.requests.get_mut(&member) {
                entry.state = RequestState::Unsent;
                self.queue.insert(self.queue.partition_point(|it| *it < member), member);
            }
        }
    }

    fn start_next_write_set(&mut self, now: Duration, routes: &Routes) {
        let Some(&last) = self.queue.back() else { return };
        if self.is_closed {
            return self.refuse_queue(Failure::TooSlow);
        }
        if !self.write_sets.is_empty() || self.is_settling {
            return;
        }
        if !self.doubts.is_empty() {
            self.is_settling = true;
            return self.actions.push(SequencerAction::Settle(self.doubts.clone()));
        }
        let (cut, until) = *self.cut.get_or_insert((last, now + READS_PATIENCE));
        let first_read = self.reads.front().copied().unwrap_or(u64::MAX);
        if first_read < cut && now < until || first_read < self.queue[0] {
            return;
        }
        self.cut = None;
        let mut members = Vec::new();
        let mut bytes = 0;
        while let Some(number) =
            self.queue.pop_front_if(|it| *it < first_read && bytes < WRITE_SET_BYTES)
        {
            bytes += self.requests[&number].request.program.size();
            members.push(number);
        }
        self.start_write_set(members, routes);
    }

    /// Starts each command that shares no key with an earlier one, and those on one key together.
    fn start_independent_write_sets(&mut self, routes: &Routes) {
        if self.queue.is_empty() {
            return;
        }
        let started = self.write_sets.values().flat_map(|write_set| &write_set.members);
        let started = started.filter_map(|number| self.requests.get(number));
        let mut busy: BTreeSet<&Key> = started.flat_map(|it| &it.request.program.keys).collect();
        let mut by_key = BTreeMap::<&Key, Vec<u64>>::new();
        let mut write_sets = Vec::new();
        self.queue.retain(|number| {
            let keys = &self.requests[number].request.program.keys;
            match &keys[..] {
                [key] if !busy.contains(key) => by_key.entry(key).or_default().push(*number),
                _ => {
                    let waits = keys.iter().any(|it| busy.contains(it) || by_key.contains_key(it));
                    busy.extend(keys);
                    write_sets.extend((!waits).then(|| vec![*number]));
                    return waits;
                }
            }
            false
        });
        write_sets.extend(by_key.into_values());
        write_sets.into_iter().for_each(|members| self.start_write_set(members, routes));
    }

    fn start_write_set(&mut self, members: Vec<u64>, routes: &Routes) {
        let number = members[0];
        let last = members[members.len() - 1];
        let key = self.requests[&number].only_key().filter(|key| !routes.has(key)).cloned();
        // Those after a program that turns out to need more would overtake it in a batch.
        let key = key.filter(|key| {
            members.iter().all(|member| {
                let entry = &self.requests[member];
                entry.only_key() == Some(key)
                    && (entry.request.path == ProgramPath::OneKey || *member == last)
            })
        });
        let mut programs = Vec::new();
        for member in &members {
            let Some(SequencedRequest { request, state, .. }) = self.requests.get_mut(member)
            else {
                continue;
            };
            *state = RequestState::Started(number);
            match &key {
                Some(key) => {
                    let key = key.clone();
                    let command = request.program.command.clone();
                    self.actions.push(SequencerAction::Submit { number: *member, key, command });
                }
                None => programs.push(request.program.clone()),
            }
        }
        self.actions.extend(key.is_none().then_some(SequencerAction::Execute { number, programs }));
        self.write_sets.insert(number, WriteSet { awaited: members.len(), members });
    }

    fn start_reads(&mut self, now: Duration, routes: &Routes) {
        let is_in_job = |number| matches!(self.requests[number].state, RequestState::Started(_));
        if self.reads.front().is_some_and(is_in_job) {
            return;
        }
        let end = self.queued_reads.first().copied().unwrap_or(u64::MAX);
        while let Some(&number) = self.reads.get(self.reads_sent).filter(|it| **it < end) {
            let Some(entry) = self.requests.get_mut(&number) else { return };
            let may_be_stale = entry.request.may_be_stale;
            match entry.only_key().filter(|key| may_be_stale || !routes.has(key)).cloned() {
                Some(key) => {
                    entry.state = RequestState::Reading(now);
                    let command = entry.request.program.command.clone();
                    self.actions.push(SequencerAction::Submit { number, key, command });
                    self.reads_sent += 1;
                }
                None if self.reads_sent == 0 => return self.start_read_job(number, end),
                None => return,
            }
        }
    }

    fn start_read_job(&mut self, number: u64, end: u64) {
        let mut programs = Vec::new();
        let mut bytes = 0;
        for member in self.reads.iter().take_while(|it| **it < end) {
            let Some(entry) = self.requests.get_mut(member).filter(|_| bytes < WRITE_SET_BYTES)
            else {
                break;
            };
            entry.state = RequestState::Started(number);
            bytes += entry.request.program.size();
            programs.push(entry.request.program.clone());
        }
        self.reads_sent = programs.len();
        self.actions.push(SequencerAction::Execute { number, programs });
    }

    /// Answers the reads at the front for as long as each can follow those before it.
    fn accept_reads(&mut self) {
        while let Some(entry) = self.reads.front().and_then(|number| self.requests.get_mut(number))
            && matches!(entry.state, RequestState::Read(_))
        {
            let RequestState::Read(result) =
                std::mem::replace(&mut entry.state, RequestState::Unsent)
            else {
                return;
            };
            let key = &entry.request.program.keys[0];
            let result = match result {
                Ok((reply, _)) if entry.request.may_be_stale => Ok(reply),
                Ok((reply, span))
                    if self.position.allows(key, &span)
                        || removed(Rule::ReadsTakeEffectInOrder) =>
                {
                    if self.reads_sent > 1 {
                        self.position.advance(key, span);
                    }
                    Ok(reply)
                }
                Ok(_) | Err(Failure::NeedsCoordinator) => {
                    entry.needs_coordinator = true;
                    return self.unsend_reads();
                }
                Err(failure) => Err(failure),
            };
            self.finish_read(result.map(ProgramReply::OnKey));
        }
    }

    fn finish_read(&mut self, result: Result<ProgramReply, Failure>) {
        let Some(number) = self.reads.pop_front() else { return };
        self.requests.remove(&number);
        self.reads_sent -= 1;
        if self.reads_sent == 0 {
            // Any later read begins after all of these have ended.
            self.position.clear();
        }
        self.actions.push(SequencerAction::Finish { number, result });
    }

    fn unsend_reads(&mut self) {
        for number in self.reads.iter().take(std::mem::take(&mut self.reads_sent)) {
            if let Some(entry) = self.requests.get_mut(number) {
                // A late answer from the one-key path must not pass for that of a new read.
                entry.needs_coordinator |= matches!(entry.state, RequestState::Reading(_));
                entry.state = RequestState::Unsent;
            }
        }
        self.position.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_in_doubt_is_settled_before_the_next_or_else_ends_the_connection() {
        let key = Key::new(0, "k".into());
        for doubt in [Some(Doubt::OnKey(key.clone())), None] {
            let (mut sequencer, routes) = (Sequencer::new(Order::Connection), Routes::default());
            let write = |sequencer: &mut Sequencer, number| {
                let command = Command { writes: true, needs_data: true, args: vec![], step: None };
                let program = Program { keys: vec![key.clone()], command };
                let path = ProgramPath::Coordinator;
                sequencer.push(
                    number,
                    Request { program, path, has_undeclared_keys: false, may_be_stale: false },
                );
                sequencer.advance(Duration::ZERO, &routes);
            };
            write(&mut sequencer, 0);
            sequencer.actions.clear();
            let can_settle = doubt.is_some();
            sequencer.executed(0, Err(Failed { failure: Failure::Unconfirmed, doubt }));
            write(&mut sequencer, 1);
            let has = |is_it: fn(&SequencerAction) -> bool| sequencer.actions.iter().any(is_it);
            assert!(!has(|it| matches!(it, SequencerAction::Execute { .. })));
            assert_eq!(has(|it| matches!(it, SequencerAction::Settle(_))), can_settle);
            assert_eq!(sequencer.is_closed(), !can_settle);
        }
    }
}
