//! What a sidecar asks of sites apart from reading and writing keys: questions, and Pub/Sub.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::MAX_TOPICS;
use crate::mover::Answers;
use crate::plan::SiteId;
use crate::protocol::transaction::forward::{LeaderReply, LeaderRequest};
use crate::protocol::{Failure, GroupId, Message, Peer, SiteMessage, Uid};
use crate::transport::wire::{Frame, RelayRequest, Topic};
use crate::transport::{Local, Network, Sender};

const LINK_POLL: Duration = Duration::from_millis(50);

/// A site, in one of its groups.
type Seat = (GroupId, SiteId);

fn tag(number: u64) -> Uid {
    Uid { serial: number, ..Uid::default() }
}

/// Hears each message's topic, channel and content. It must not block.
pub type Listener = Arc<dyn Fn(&Topic, &Bytes, &Bytes) + Send + Sync>;

pub struct Queries {
    pub(super) network: Network,
    deadline: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    groups: BTreeMap<GroupId, Arc<Local>>,
    round_trips: BTreeMap<Seat, Duration>,
    /// Cancelled when the site goes out of reach.
    reachable: BTreeMap<Seat, CancellationToken>,
    /// Kept for as long as it is reachable, so that messages stay in order.
    relay: Option<Seat>,
    last_number: u64,
    /// Each gets at most one answer from each site.
    asked: HashMap<u64, mpsc::UnboundedSender<(Seat, Frame)>>,
    listeners: HashMap<Topic, BTreeMap<u64, Listener>>,
}

impl State {
    fn sender(&self, (group, site): Seat) -> Option<Sender> {
        self.groups.get(&group)?.sender(Peer::Site(site))
    }

    fn send(&self, seat: Seat, frame: &Frame) {
        self.sender(seat).inspect(|sender| sender.send_in_order(frame));
    }
}

/// A question that has gone out.
struct Asked<'a> {
    queries: &'a Queries,
    number: u64,
    answers: mpsc::UnboundedReceiver<(Seat, Frame)>,
    deadline: Instant,
}

impl Asked<'_> {
    async fn next(&mut self) -> Option<(Seat, Frame)> {
        timeout_at(self.deadline, self.answers.recv()).await.ok().flatten()
    }
}

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.queries.state().asked.remove(&self.number);
    }
}

/// A question for every voting site, also for one that comes within reach only later.
pub(super) struct Canvass<'a> {
    asked: Asked<'a>,
    question: Frame,
    seats: BTreeSet<Seat>,
}

impl Canvass<'_> {
    pub async fn next(&mut self) -> Option<(Seat, Frame)> {
        loop {
            self.ask_newcomers();
            if let Ok(answer) = timeout(LINK_POLL, self.asked.next()).await {
                return answer;
            }
        }
    }

    fn ask_newcomers(&mut self) {
        let state = self.asked.queries.state();
        let newcomers = state.round_trips.keys().filter(|seat| self.seats.insert(**seat));
        newcomers.for_each(|seat| state.send(*seat, &self.question));
    }
}

impl Queries {
    pub(super) fn new(network: Network, deadline: Duration) -> Self {
        Self { network, deadline, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    pub(super) fn join(&self, local: Arc<Local>) {
        self.state().groups.insert(local.group, local);
    }

    pub(super) fn leave(&self, group: GroupId) {
        self.state().groups.remove(&group);
        let mut state = self.state();
        state.round_trips.retain(|seat, _| seat.0 != group);
        state.reachable.extract_if(.., |seat, _| seat.0 == group).for_each(|(_, it)| it.cancel());
    }

    pub(super) fn set_link(&self, site: Seat, round_trip: Option<Duration>) {
        let mut state = self.state();
        let Some(round_trip) = round_trip else {
            state.round_trips.remove(&site);
            state.reachable.remove(&site).inspect(CancellationToken::cancel);
            state.relay.take_if(|relay| *relay == site);
            return;
        };
        state.reachable.entry(site).or_default();
        if state.round_trips.insert(site, round_trip).is_none() && !state.listeners.is_empty() {
            let all = state.listeners.iter().map(|(topic, it)| (topic.clone(), it.len() as u64));
            state.send(site, &Frame::Relay(0, RelayRequest::Listen(all.collect())));
        }
    }

    pub(super) fn receive(&self, site: Seat, frame: Frame) {
        let state = self.state();
        match &frame {
            Frame::Published(topic, channel, message) => {
                let listeners = state.listeners.get(topic).into_iter().flat_map(BTreeMap::values);
                listeners.for_each(|listener| listener(topic, channel, message));
            }
            Frame::Relayed(number, _)
            | Frame::Led(number, _)
            | Frame::Protocol(Message::Site(Uid { serial: number, .. }, _)) => {
                state.asked.get(number).and_then(|asker| asker.send((site, frame.clone())).ok());
            }
            _ => {}
        }
    }

    fn ask(
        &self,
        state: &mut State,
        sites: Vec<Seat>,
        question: impl FnOnce(u64) -> Frame,
    ) -> Asked<'_> {
        state.last_number += 1;
        let (number, (asker, answers)) = (state.last_number, mpsc::unbounded_channel());
        state.asked.insert(number, asker);
        let question = question(number);
        sites.iter().for_each(|site| state.send(*site, &question));
        Asked { queries: self, number, answers, deadline: Instant::now() + self.deadline }
    }

    /// Sends each question as soon as its site is connected, whether or not that votes.
    pub(super) async fn ask_each(
        &self,
        group: GroupId,
        mut questions: Vec<(SiteId, SiteMessage)>,
        enough: impl Fn(&Answers) -> bool,
    ) -> Answers {
        let mut asked = self.ask(&mut self.state(), Vec::new(), |_| Frame::Inquire);
        let (tag, mut answers) = (tag(asked.number), Answers::new());
        while !enough(&answers) && Instant::now() < asked.deadline {
            questions.retain(|(site, question)| {
                let Some(sender) = self.state().sender((group, *site)) else { return true };
                // The question may depend on a catalog that the link has yet to pass on.
                sender.send_catalog(&self.network);
                sender.send_in_order(&Frame::Protocol(Message::Site(tag, question.clone())));
                false
            });
            if let Ok(Some(((_, site), Frame::Protocol(Message::Site(_, answer))))) =
                timeout(LINK_POLL, asked.next()).await
            {
                answers.insert(site, answer);
            }
        }
        answers
    }

    pub(super) fn ask_all(&self, question: SiteMessage) -> Canvass<'_> {
        let asked = self.ask(&mut self.state(), Vec::new(), |_| Frame::Inquire);
        let question = Frame::Protocol(Message::Site(tag(asked.number), question));
        Canvass { asked, question, seats: BTreeSet::new() }
    }

    /// Sends the request at once, and waits for as long as the site is in reach.
    pub(super) fn ask_leader(
        &self,
        leader: Option<Seat>,
        request: LeaderRequest,
    ) -> impl Future<Output = Option<LeaderReply>> + use<'_> {
        let mut state = self.state();
        let mut asked = self.ask(&mut state, Vec::new(), |_| Frame::Inquire);
        let reachable = leader.and_then(|seat| state.reachable.get(&seat).cloned());
        let sender = leader.and_then(|seat| state.sender(seat));
        drop(state);
        sender.inspect(|sender| sender.send(&Frame::Lead(asked.number, request)));
        async move {
            let asked = &mut asked;
            match reachable?.run_until_cancelled(asked.answers.recv()).await?? {
                (_, Frame::Led(_, reply)) => Some(reply),
                _ => None,
            }
        }
    }

    /// Sends the request at once to one site, always the same if it can.
    pub fn relay(
        &self,
        request: RelayRequest,
    ) -> impl Future<Output = Result<Vec<(Bytes, u64)>, Failure>> {
        let mut state = self.state();
        // Listeners may not have reached a new group yet.
        let catalog = self.network.catalog();
        let is_known = |(group, site): &Seat| {
            catalog.group(*group).is_some_and(|it| !it.is_arriving && it.sites().contains(site))
        };
        state.relay = state
            .relay
            .filter(|seat| is_known(seat) && state.round_trips.contains_key(seat))
            .or_else(|| {
                let known = state.round_trips.iter().filter(|(seat, _)| is_known(seat));
                known.min_by_key(|(_, time)| **time).map(|(seat, _)| *seat)
            });
        let (sites, is_cut_off) = (state.relay.into_iter().collect(), state.relay.is_none());
        let mut asked = self.ask(&mut state, sites, |number| Frame::Relay(number, request));
        async move {
            if is_cut_off {
                return Err(Failure::NoQuorum);
            }
            match asked.next().await {
                Some((_, Frame::Relayed(_, counts))) => Ok(counts),
                _ => Err(Failure::Unconfirmed),
            }
        }
    }

    pub fn has_room_for(&self, topics: usize) -> bool {
        self.state().listeners.len() + topics <= MAX_TOPICS
    }

    /// Starts, or with `None` stops, a client's listening. The future ends once the sites in reach
    /// know of it, and need not be awaited.
    pub fn listen(
        &self,
        client: u64,
        topics: Vec<Topic>,
        listener: Option<Listener>,
    ) -> impl Future<Output = ()> {
        let mut state = self.state();
        let counts = topics.into_iter().map(|topic| {
            let clients = state.listeners.entry(topic.clone()).or_default();
            match &listener {
                Some(listener) => clients.insert(client, listener.clone()),
                None => clients.remove(&client),
            };
            let count = clients.len() as u64;
            if count == 0 {
                state.listeners.remove(&topic);
            }
            (topic, count)
        });
        let request = RelayRequest::Listen(counts.collect());
        // A silent site may only be slow, and must not go on counting a client that has left.
        let sites = state
            .groups
            .iter()
            .flat_map(|(id, it)| it.plan.site_ids().map(|site| (*id, site)))
            .collect();
        let mut asked = self.ask(&mut state, sites, |number| Frame::Relay(number, request));
        let mut awaited: Vec<Seat> = state.round_trips.keys().copied().collect();
        async move {
            while !awaited.is_empty()
                && let Some((site, _)) = asked.next().await
            {
                awaited.retain(|it| *it != site);
            }
        }
    }
}
