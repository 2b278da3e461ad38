//! What a sidecar asks of sites apart from reading and writing keys: questions, and Pub/Sub.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::glob;
use crate::plan::SiteId;
use crate::protocol::command::failure::Failure;
use crate::protocol::ids::{GroupId, Peer, Uid};
use crate::protocol::message::{Message, SiteMessage};
use crate::protocol::reconfig::mover::Answers;
use crate::protocol::transaction::leader_messages::{LeaderReply, LeaderRequest};
use crate::transport::channel::Sender;
use crate::transport::local::Local;
use crate::transport::network::Network;
use crate::transport::wire::{Frame, MAX_TOPICS, RelayRequest, Topic};

const LINK_POLL: Duration = Duration::from_millis(50);

/// A site, in one of its groups.
type GroupSite = (GroupId, SiteId);

fn tag(number: u64) -> Uid {
    Uid { serial: number, ..Uid::default() }
}

/// Hears each message's topic, channel and content. It must not block.
pub type MessageHandler = Arc<dyn Fn(&Topic, &Bytes, &Bytes) + Send + Sync>;

pub struct Queries {
    pub(crate) network: Network,
    deadline: Duration,
    state: Mutex<QueryTable>,
    lost_links: watch::Sender<()>,
}

#[derive(Default)]
struct QueryTable {
    groups: BTreeMap<GroupId, Arc<Local>>,
    round_trips: BTreeMap<GroupSite, Duration>,
    /// Cancelled when the site goes out of reach.
    reachable: BTreeMap<GroupSite, CancellationToken>,
    /// Kept for as long as it is reachable, so that messages stay in order.
    relay: Option<GroupSite>,
    last_number: u64,
    /// Each gets at most one answer from each site.
    asked: HashMap<u64, mpsc::UnboundedSender<(GroupSite, Frame)>>,
    listeners: BTreeMap<Topic, BTreeMap<u64, MessageHandler>>,
}

impl QueryTable {
    fn sender(&self, (group, site): GroupSite) -> Option<Sender> {
        self.groups.get(&group)?.sender(Peer::Site(site))
    }

    fn send(&self, replica: GroupSite, frame: &Frame) {
        self.sender(replica).inspect(|sender| match frame {
            Frame::Relay(_, RelayRequest::Listen(_)) => sender.send_in_order_or_close(frame),
            _ => sender.send_in_order(frame),
        });
    }
}

/// A question that has gone out.
struct OpenQuery<'a> {
    queries: &'a Queries,
    number: u64,
    answers: mpsc::UnboundedReceiver<(GroupSite, Frame)>,
    deadline: Instant,
}

impl OpenQuery<'_> {
    async fn next(&mut self) -> Option<(GroupSite, Frame)> {
        timeout_at(self.deadline, self.answers.recv()).await.ok().flatten()
    }
}

impl Drop for OpenQuery<'_> {
    fn drop(&mut self) {
        self.queries.state().asked.remove(&self.number);
    }
}

/// A question for every voting site, also for one that comes within reach only later.
pub(crate) struct Broadcast<'a> {
    asked: OpenQuery<'a>,
    question: Frame,
    replicas: BTreeSet<GroupSite>,
}

impl Broadcast<'_> {
    pub async fn next(&mut self) -> Option<(GroupSite, Frame)> {
        loop {
            self.ask_newcomers();
            if let Ok(answer) = timeout(LINK_POLL, self.asked.next()).await {
                return answer;
            }
        }
    }

    fn ask_newcomers(&mut self) {
        let state = self.asked.queries.state();
        let newcomers = state.round_trips.keys().filter(|replica| self.replicas.insert(**replica));
        newcomers.for_each(|replica| state.send(*replica, &self.question));
    }
}

impl Queries {
    pub(crate) fn new(network: Network, deadline: Duration) -> Self {
        Self { network, deadline, state: Mutex::default(), lost_links: watch::Sender::default() }
    }

    fn state(&self) -> MutexGuard<'_, QueryTable> {
        self.state.lock().expect("no holder panics")
    }

    pub(crate) fn join(&self, local: Arc<Local>) {
        self.state().groups.insert(local.group, local);
    }

    pub(crate) fn leave(&self, group: GroupId) {
        self.state().groups.remove(&group);
        let mut state = self.state();
        state.round_trips.retain(|replica, _| replica.0 != group);
        state
            .reachable
            .extract_if(.., |replica, _| replica.0 == group)
            .for_each(|(_, it)| it.cancel());
    }

    pub(crate) fn set_link(&self, site: GroupSite, round_trip: Option<Duration>) {
        let mut state = self.state();
        let Some(round_trip) = round_trip else {
            if state.round_trips.remove(&site).is_some() {
                self.lost_links.send_replace(());
            }
            state.reachable.remove(&site).inspect(CancellationToken::cancel);
            state.relay.take_if(|relay| *relay == site);
            return;
        };
        state.reachable.entry(site).or_default();
        if state.round_trips.insert(site, round_trip).is_none() && !state.listeners.is_empty() {
            let all = state.listeners.iter().map(|(topic, it)| (topic.clone(), it.len() as u64));
            // An older site takes no frame that has a topic of changes in it.
            let parts: (Vec<_>, _) = all.partition(|(topic, _)| topic.is_for_changes());
            for topics in <[_; 2]>::from(parts).into_iter().filter(|it| !it.is_empty()) {
                state.send(site, &Frame::Relay(0, RelayRequest::Listen(topics)));
            }
        }
    }

    /// Changes when a site goes out of reach, so that its reports of changes may have been missed.
    pub fn lost_links(&self) -> watch::Receiver<()> {
        self.lost_links.subscribe()
    }

    /// Gives a message to this sidecar's subscribers alone.
    pub fn deliver_locally(&self, channel: &Bytes, message: &Bytes) {
        let listeners = &self.state().listeners;
        let exact = listeners.get_key_value(&Topic::Channel(channel.clone()));
        let patterns = listeners.range(Topic::patterns());
        let patterns = patterns.filter(|(pattern, _)| glob::matches(pattern.name(), channel));
        for (topic, clients) in exact.into_iter().chain(patterns) {
            clients.values().for_each(|listener| listener(topic, channel, message));
        }
    }

    pub(crate) fn reaches_any_site(&self) -> bool {
        !self.state().round_trips.is_empty()
    }

    pub(crate) fn receive(&self, site: GroupSite, frame: Frame) {
        let state = self.state();
        match &frame {
            Frame::Published(topic, channel, message) => {
                let listeners = state.listeners.get(topic).into_iter().flat_map(BTreeMap::values);
                listeners.for_each(|listener| listener(topic, channel, message));
            }
            Frame::Relayed(number, _)
            | Frame::LeaderReply(number, _)
            | Frame::Protocol(Message::Site(Uid { serial: number, .. }, _)) => {
                state.asked.get(number).and_then(|asker| asker.send((site, frame.clone())).ok());
            }
            _ => {}
        }
    }

    fn ask(
        &self,
        state: &mut QueryTable,
        sites: Vec<GroupSite>,
        question: impl FnOnce(u64) -> Frame,
    ) -> OpenQuery<'_> {
        state.last_number += 1;
        let (number, (asker, answers)) = (state.last_number, mpsc::unbounded_channel());
        state.asked.insert(number, asker);
        let question = question(number);
        sites.iter().for_each(|site| state.send(*site, &question));
        OpenQuery { queries: self, number, answers, deadline: Instant::now() + self.deadline }
    }

    /// Sends each question as soon as its site is connected, whether or not that votes.
    pub(crate) async fn ask_each(
        &self,
        group: GroupId,
        mut questions: Vec<(SiteId, SiteMessage)>,
        enough: impl Fn(&Answers) -> bool,
    ) -> Answers {
        let mut asked = self.ask(&mut self.state(), Vec::new(), |_| Frame::Inquire);
        let tag = tag(asked.number);
        let mut answers = Answers::new();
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

    pub(crate) fn ask_all(&self, question: SiteMessage) -> Broadcast<'_> {
        let asked = self.ask(&mut self.state(), Vec::new(), |_| Frame::Inquire);
        let question = Frame::Protocol(Message::Site(tag(asked.number), question));
        Broadcast { asked, question, replicas: BTreeSet::new() }
    }

    /// Sends the request at once, and waits for as long as the site is in reach.
    pub(crate) fn ask_leader(
        &self,
        leader: Option<GroupSite>,
        request: LeaderRequest,
    ) -> impl Future<Output = Option<LeaderReply>> + use<'_> {
        let mut state = self.state();
        let mut asked = self.ask(&mut state, Vec::new(), |_| Frame::Inquire);
        let reachable = leader.and_then(|replica| state.reachable.get(&replica).cloned());
        let sender = leader.and_then(|replica| state.sender(replica));
        drop(state);
        sender.inspect(|sender| sender.send(&Frame::Lead(asked.number, request)));
        async move {
            let asked = &mut asked;
            match reachable?.run_until_cancelled(asked.answers.recv()).await?? {
                (_, Frame::LeaderReply(_, reply)) => Some(reply),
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
        let is_known = |(group, site): &GroupSite| {
            catalog.group(*group).is_some_and(|it| !it.is_arriving && it.sites().contains(site))
        };
        state.relay = state
            .relay
            .filter(|replica| is_known(replica) && state.round_trips.contains_key(replica))
            .or_else(|| {
                let known = state.round_trips.iter().filter(|(replica, _)| is_known(replica));
                known.min_by_key(|(_, time)| **time).map(|(replica, _)| *replica)
            });
        let sites = state.relay.into_iter().collect();
        let is_cut_off = state.relay.is_none();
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
        listener: Option<MessageHandler>,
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
        let mut awaited: Vec<GroupSite> = state.round_trips.keys().copied().collect();
        async move {
            while !awaited.is_empty()
                && let Some((site, _)) = asked.next().await
            {
                awaited.retain(|it| *it != site);
            }
        }
    }
}
