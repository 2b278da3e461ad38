//! What a sidecar asks of sites apart from reading and writing keys: listings, and Pub/Sub.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::MAX_TOPICS;
use crate::plan::SiteId;
use crate::protocol::{Cursor, Failure, Listed, Message, Peer, SiteMessage, SiteSet, Uid};
use crate::transport::Local;
use crate::transport::wire::{Frame, RelayRequest, Topic};

/// Hears each message's topic, channel and content. It must not block.
pub type Listener = Arc<dyn Fn(&Topic, &Bytes, &Bytes) + Send + Sync>;

pub struct Queries {
    local: Arc<Local>,
    deadline: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    round_trips: BTreeMap<SiteId, Duration>,
    /// Kept for as long as it is reachable, so that messages stay in order.
    relay: Option<SiteId>,
    last_number: u64,
    /// Each gets at most one answer from each site.
    asked: HashMap<u64, mpsc::UnboundedSender<(SiteId, Frame)>>,
    listeners: HashMap<Topic, BTreeMap<u64, Listener>>,
}

/// A question that has gone out.
struct Asked<'a> {
    queries: &'a Queries,
    number: u64,
    sites: SiteSet,
    answers: mpsc::UnboundedReceiver<(SiteId, Frame)>,
    deadline: Instant,
}

impl Asked<'_> {
    async fn next(&mut self) -> Option<(SiteId, Frame)> {
        timeout_at(self.deadline, self.answers.recv()).await.ok().flatten()
    }
}

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.queries.state().asked.remove(&self.number);
    }
}

impl Queries {
    pub(super) fn new(local: Arc<Local>, deadline: Duration) -> Self {
        Self { local, deadline, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    fn send(&self, site: SiteId, frame: &Frame) {
        self.local.sender(Peer::Site(site)).inspect(|sender| sender.send_in_order(frame));
    }

    pub(super) fn set_link(&self, site: SiteId, round_trip: Option<Duration>) {
        let mut state = self.state();
        let Some(round_trip) = round_trip else {
            state.round_trips.remove(&site);
            state.relay.take_if(|relay| *relay == site);
            return;
        };
        if state.round_trips.insert(site, round_trip).is_none() && !state.listeners.is_empty() {
            let all = state.listeners.iter().map(|(topic, it)| (topic.clone(), it.len() as u64));
            self.send(site, &Frame::Relay(0, RelayRequest::Listen(all.collect())));
        }
    }

    pub(super) fn receive(&self, site: SiteId, frame: Frame) {
        let state = self.state();
        match &frame {
            Frame::Published(topic, channel, message) => {
                let listeners = state.listeners.get(topic).into_iter().flat_map(BTreeMap::values);
                listeners.for_each(|listener| listener(topic, channel, message));
            }
            Frame::Relayed(number, _)
            | Frame::Protocol(Message::Site(Uid { serial: number, .. }, _)) => {
                state.asked.get(number).and_then(|asker| asker.send((site, frame.clone())).ok());
            }
            _ => {}
        }
    }

    fn ask(
        &self,
        state: &mut State,
        sites: Vec<SiteId>,
        question: impl FnOnce(u64) -> Frame,
    ) -> Asked<'_> {
        state.last_number += 1;
        let (number, (asker, answers)) = (state.last_number, mpsc::unbounded_channel());
        state.asked.insert(number, asker);
        let question = question(number);
        sites.iter().for_each(|site| self.send(*site, &question));
        let (sites, deadline) = (sites.into_iter().collect(), Instant::now() + self.deadline);
        Asked { queries: self, number, sites, answers, deadline }
    }

    /// Pages of keys from enough sites that every key with a chosen version is in one of them, and
    /// the hash before which all of them are complete. `None` for that means to the end.
    pub async fn list(&self, first_hash: u64) -> Result<(Vec<Vec<Listed>>, Option<u64>), Failure> {
        let mut asked = {
            let mut state = self.state();
            let sites = state.round_trips.keys().copied().collect();
            self.ask(&mut state, sites, |serial| {
                let list = SiteMessage::List { within: None, from: Cursor::Hash(first_hash) };
                Frame::Protocol(Message::Site(Uid { origin: self.local.incarnation, serial }, list))
            })
        };
        let (mut answered, mut pages, mut ends) = (SiteSet::default(), Vec::new(), Vec::new());
        while !self.local.network.plan.layouts().iter().all(|layout| {
            layout.sites.iter().filter(|site| answered.contains(**site)).count()
                >= layout.blocking_set()
        }) {
            if let (
                site,
                Frame::Protocol(Message::Site(_, SiteMessage::Listing { keys, next, .. })),
            ) = asked.next().await.ok_or(Failure::NoQuorum)?
            {
                answered.insert(site);
                pages.push(keys);
                ends.extend(next.as_ref().map(Cursor::hash));
            }
        }
        Ok((pages, ends.into_iter().min()))
    }

    /// Sends the request at once to one site, always the same if it can.
    pub fn relay(
        &self,
        request: RelayRequest,
    ) -> impl Future<Output = Result<Vec<(Bytes, u64)>, Failure>> {
        let mut state = self.state();
        let nearest =
            state.round_trips.iter().min_by_key(|(_, time)| **time).map(|(site, _)| *site);
        state.relay = state.relay.or(nearest);
        let sites = state.relay.into_iter().collect();
        let mut asked = self.ask(&mut state, sites, |number| Frame::Relay(number, request));
        async move {
            if asked.sites.is_empty() {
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
        let sites = self.local.network.plan.site_ids().collect();
        let mut asked = self.ask(&mut state, sites, |number| Frame::Relay(number, request));
        let mut awaited: Vec<SiteId> = state.round_trips.keys().copied().collect();
        async move {
            while !awaited.is_empty()
                && let Some((site, _)) = asked.next().await
            {
                awaited.retain(|it| *it != site);
            }
        }
    }
}
