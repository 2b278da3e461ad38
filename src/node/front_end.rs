//! A running front-end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use metrics::gauge;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tracing::{Instrument, info, warn};

use super::coordinator::CoordinatorHandle;
use super::forecast::Forecast;
use super::gauges::Gauges;
use super::leaders::{Outlook, PeerVersions, rank};
use super::notes::Notes;
use super::{Driver, EVENTS, Observer, Queries, TICK, now};
use crate::mover::{Answers, Console, relocate};
use crate::plan::SiteId;
use crate::protocol::transaction::{self, Doubt, Failed, LeaderId, Outcome, Port, Program, Reply};
use crate::protocol::{
    Answered, Catalog, Client, Command, Failure, GroupId, Incarnation, Key, Machine, Message, Now,
    Peer, Relocation, Router, SiteMessage, Step, StepReply, Tuning,
};
use crate::transport::wire::{Frame, Vitals};
use crate::transport::{LinkEvent, LinkNews, Local, Network, Role};

const VITALS_INTERVAL: Duration = Duration::from_secs(1);

pub struct Submission<C> {
    pub key: Key,
    pub command: Command,
    pub client: C,
}

enum Event<C> {
    Link(LinkEvent),
    Submit(Vec<Submission<C>>),
    Finished(Relocation, bool),
}

impl<C> From<LinkEvent> for Event<C> {
    fn from(event: LinkEvent) -> Self {
        Self::Link(event)
    }
}

/// A client that the node can make for commands of its own.
pub trait Helper: Client + Sized + Send + 'static {
    /// With `after`, its command follows that client's on the same key.
    fn helper(after: Option<&Self>) -> (Self, impl Future<Output = Answered> + Send + use<Self>);
}

/// The way in to a running front-end.
pub struct Handle<C> {
    pub queries: Arc<Queries>,
    pub(super) outlook: watch::Receiver<Outlook>,
    events: mpsc::Sender<Event<C>>,
    tuning: Tuning,
    started: Instant,
}

impl<C> Clone for Handle<C> {
    fn clone(&self) -> Self {
        Self {
            queries: self.queries.clone(),
            outlook: self.outlook.clone(),
            events: self.events.clone(),
            tuning: self.tuning.clone(),
            started: self.started,
        }
    }
}

impl<C: Helper> Handle<C> {
    pub(super) fn peer_versions(&self) -> PeerVersions {
        self.outlook.borrow().peers
    }

    /// Whether a connected node is too old for rounds, and so for order across keys.
    pub fn has_outdated_node(&self) -> bool {
        self.peer_versions() == PeerVersions::SomeOutdated
    }

    /// Waits until it is known whether transactions go by rounds or by locks.
    pub(super) async fn learn_versions(&self) -> Result<(), Failure> {
        if self.peer_versions() != PeerVersions::Unknown {
            return Ok(());
        }
        let mut outlook = self.outlook.clone();
        let known = outlook.wait_for(|it| it.peers != PeerVersions::Unknown);
        let is_known = matches!(tokio::time::timeout(self.tuning.deadline, known).await, Ok(Ok(_)));
        if is_known { Ok(()) } else { Err(Failure::NoQuorum) }
    }

    /// How old a value a read of the key may return, unless its client says otherwise.
    pub fn keyspace_staleness(&self, key: &Key) -> Option<Duration> {
        self.queries.network.catalog().newest().layout(key.name()).max_staleness
    }

    pub(super) async fn submit_one(&self, key: Key, command: Command) -> Answered {
        let (client, reply) = C::helper(None);
        self.events.send(Event::Submit(vec![Submission { key, command, client }])).await.ok();
        reply.await
    }
}

impl<C: Helper> Port for Handle<C> {
    async fn call(&self, key: Key, command: Command) -> Result<Bytes, Failure> {
        self.submit_one(key, command).await.result
    }

    async fn sleep(&self, span: Duration) {
        tokio::time::sleep(span).await;
    }

    fn now(&self) -> Now {
        now(self.started)
    }

    fn tuning(&self) -> &Tuning {
        &self.tuning
    }
}

impl<C: Helper> Console for Handle<C> {
    fn catalog(&self) -> Arc<Catalog> {
        self.queries.network.catalog()
    }

    fn announce(&self, catalog: Arc<Catalog>) {
        self.queries.network.hear(catalog);
    }

    async fn ask(
        &self,
        group: GroupId,
        questions: Vec<(SiteId, SiteMessage)>,
        enough: impl Fn(&Answers) -> bool,
    ) -> Answers {
        self.queries.ask_each(group, questions, enough).await
    }
}

/// Dropping it stops the front-end.
pub struct FrontEndNode<C> {
    pub port: Handle<C>,
    pub queries: Arc<Queries>,
    pub observer: Arc<Observer>,
    pub coordinator: CoordinatorHandle,
    ready: watch::Receiver<bool>,
    _tasks: JoinSet<()>,
}

impl<C: Helper> FrontEndNode<C> {
    /// `role` is any but a site's.
    pub fn start(network: Network, role: Role, tuning: Tuning, machine: Arc<dyn Machine>) -> Self {
        let (catalog, region) = (network.catalog(), network.region.clone());
        let leader = (role == Role::Leader).then(|| LeaderId::of(&region));
        let (region, incarnation) =
            (leader.is_none().then_some(region), Incarnation(rand::random()));
        let router = Router::new(catalog, region, tuning.clone(), machine.clone(), incarnation);
        let (outlook, outlooks) = watch::channel(Outlook::default());
        let (events, inbox) = mpsc::channel(EVENTS);
        let (is_ready, ready) = watch::channel(false);
        let observer = Arc::new(Observer::default());
        let queries = Arc::new(Queries::new(network.clone(), tuning.deadline));
        let port = Handle {
            queries: queries.clone(),
            outlook: outlooks,
            events,
            tuning,
            started: Instant::now(),
        };
        let coordinator = CoordinatorHandle::start(
            port.clone(),
            machine,
            leader,
            Notes::new(&network.region, role),
        );
        let mut core = Core {
            port: port.clone(),
            gauges: Gauges::new(network.clone(), role),
            network,
            role,
            router,
            drivers: BTreeMap::new(),
            is_ready,
            outlook,
            outdated: BTreeSet::new(),
            forecast: Forecast::default(),
            observer: observer.clone(),
        };
        core.link_groups();
        let mut tasks = JoinSet::new();
        tasks.spawn(core.run(inbox).in_current_span());
        Self { port, queries, observer, coordinator, ready, _tasks: tasks }
    }

    /// Commands that are submitted together share their rounds where they can.
    pub async fn submit(&self, submissions: Vec<Submission<C>>) {
        self.port.events.send(Event::Submit(submissions)).await.ok();
    }

    /// Runs the programs in order, in one batch if they have one key and else in one round. Returns
    /// the replies to the first of them; the others were not run.
    pub async fn run_in_order(&self, programs: &[Program]) -> Outcome {
        let keys = &programs[0].keys;
        if let [key] = &keys[..]
            && programs.iter().all(|program| program.keys == *keys)
            && !self.coordinator.routes.has(key)
        {
            let (mut submissions, mut answers) = (Vec::<Submission<C>>::new(), Vec::new());
            for Program { command, .. } in programs {
                let (client, answer) = C::helper(submissions.first().map(|it| &it.client));
                submissions.push(Submission { key: key.clone(), command: command.clone(), client });
                answers.push(answer);
            }
            self.submit(submissions).await;
            let results = join_all(answers).await.into_iter().map(|it| it.result);
            let results: Vec<_> = results.collect();
            let failures = || results.iter().filter_map(|result| result.as_ref().err().copied());
            let replies = results.iter().map_while(|it| it.clone().ok()).map(Reply::OnKey);
            let replies: Vec<Reply> = replies.collect();
            // A reply that follows a failure cannot be passed on, so its effect is in doubt too.
            let unreported = programs.iter().zip(&results).skip(replies.len());
            let is_in_doubt = |(program, result): (&Program, &Result<Bytes, Failure>)| {
                program.command.writes
                    && result.as_ref().map_or_else(|it| it.may_be_applied(), |_| true)
            };
            if unreported.into_iter().any(is_in_doubt) {
                let doubt = Some(Doubt::OnKey(key.clone()));
                return Err(Failed { failure: Failure::Unconfirmed, doubt });
            }
            match failures().next().filter(|_| replies.is_empty()) {
                None => return Ok(replies),
                Some(Failure::NeedsCoordinator) => {}
                Some(failure) => return Err(failure.into()),
            }
        }
        self.coordinator.execute(programs.to_vec()).await
    }

    /// Runs a step on one key, by way of the coordinator if an intent is on it.
    pub async fn step(&self, key: &Key, step: Step) -> Result<StepReply, Failure> {
        let is_stopped = |reply: &StepReply| match step {
            Step::Peek { .. } => !matches!(reply, StepReply::Holds(..)),
            _ => false,
        };
        if !self.coordinator.routes.has(key) {
            match transaction::step(&self.port, key, step.clone()).await {
                Err(Failure::NeedsCoordinator) => {}
                Ok(reply) if is_stopped(&reply) => {}
                result => return result,
            }
        }
        let program = Program { keys: vec![key.clone()], command: step.into() };
        let replies = self.coordinator.execute(vec![program]).await.map_err(|it| it.failure)?;
        replies
            .into_iter()
            .next()
            .and_then(|it| postcard::from_bytes(&it.into_bytes()).ok())
            .ok_or(Failure::Unconfirmed)
    }

    /// Whether the front-end reaches its quorums.
    pub fn ready(&self) -> watch::Receiver<bool> {
        self.ready.clone()
    }
}

struct Core<C> {
    port: Handle<C>,
    network: Network,
    role: Role,
    router: Router<C>,
    drivers: BTreeMap<GroupId, Driver>,
    is_ready: watch::Sender<bool>,
    outlook: watch::Sender<Outlook>,
    /// The sites that are too old for rounds, or have a guest that is.
    outdated: BTreeSet<(GroupId, SiteId)>,
    gauges: Gauges,
    forecast: Forecast,
    observer: Arc<Observer>,
}

impl<C: Helper> Core<C> {
    async fn run(mut self, mut inbox: mpsc::Receiver<Event<C>>) {
        let [mut ticks, mut vitals] = [TICK, VITALS_INTERVAL].map(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        vitals.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut events, mut catalogs) = (Vec::new(), self.network.catalog_changes());
        loop {
            let mut is_tick = false;
            let alarm = self.router.next_alarm().map(|due| self.port.started + due);
            tokio::select! {
                _ = inbox.recv_many(&mut events, EVENTS) => {}
                _ = ticks.tick(), if !self.router.is_idle() => is_tick = true,
                _ = vitals.tick() => {
                    self.send_vitals();
                    self.update_outlook();
                }
                _ = catalogs.changed() => {}
                () = async { sleep_until(alarm.unwrap_or_else(Instant::now).into()).await }, if alarm.is_some() => {}
            }
            self.router.set_time(self.port.now());
            let catalog = self.network.catalog();
            if catalog.revision > self.router.catalog().revision {
                if self.role == Role::Sidecar {
                    info!(epoch = catalog.newest().epoch.0, stage = ?catalog.stage, "following the agreed plan");
                }
                self.router.adopt(catalog);
                self.link_groups();
            }
            events.drain(..).for_each(|event| self.handle(event));
            if is_tick {
                self.router.tick();
            }
            self.flush();
        }
    }

    fn link_groups(&mut self) {
        for group in self.router.catalog().clone().groups() {
            let driver = self.drivers.entry(group.id).or_insert_with(|| {
                let incarnation = self.router.groups[&group.id].env.incarnation();
                let local = Local::new(self.network.clone(), self.role, group, incarnation);
                self.port.queries.join(local.clone());
                Driver::new(local)
            });
            for site in driver.link(group, &self.port.events) {
                self.on_link(LinkEvent { group: group.id, site, news: LinkNews::State(None) });
            }
        }
        self.assess();
    }

    fn flush(&mut self) {
        self.router.flush();
        self.drivers.retain(|group, driver| {
            let front_end = self.router.groups.get_mut(group);
            let is_kept = front_end.map(|front_end| driver.deliver(&mut front_end.env)).is_some();
            if !is_kept {
                self.port.queries.leave(*group);
            }
            is_kept
        });
        for relocation in self.router.relocations.drain(..) {
            let port = self.port.clone();
            tokio::spawn(async move {
                let succeeded = relocate(&port, &relocation.key, relocation.journey).await.is_ok();
                port.events.send(Event::Finished(relocation, succeeded)).await.ok();
            });
        }
    }

    fn handle(&mut self, event: Event<C>) {
        match event {
            Event::Submit(submissions) => {
                for Submission { key, command, client } in submissions {
                    self.router.submit(key, command, client);
                }
            }
            Event::Finished(relocation, succeeded) => self.router.finished(relocation, succeeded),
            Event::Link(event) => self.on_link(event),
        }
    }

    fn on_link(&mut self, LinkEvent { group, site, news }: LinkEvent) {
        let (Some(front_end), Some(driver)) =
            (self.router.groups.get_mut(&group), self.drivers.get_mut(&group))
        else {
            return;
        };
        match news {
            LinkNews::Frames(delivery) => {
                let mut has_news = false;
                for frame in delivery.frames {
                    match frame {
                        Frame::Protocol(message @ Message::Key(..)) => {
                            front_end.receive(Peer::Site(site), message)
                        }
                        Frame::Pulse(pulse) => {
                            let plan = &driver.local.plan;
                            self.forecast.note(plan.region(site), plan, &pulse.round_trips);
                        }
                        Frame::HasOutdatedGuests(has_any) => {
                            has_news |= match has_any {
                                true => self.outdated.insert((group, site)),
                                false => self.outdated.remove(&(group, site)),
                            };
                        }
                        Frame::Measure { seconds } => {
                            if let Some(asker) = driver.local.sender(Peer::Site(site)) {
                                self.observer.measure(seconds, asker, &self.network);
                            }
                        }
                        other => self.port.queries.receive((group, site), other),
                    }
                }
                if has_news {
                    self.update_outlook();
                }
            }
            LinkNews::State(round_trip) => {
                // A link that has been ended may still have news in the queue.
                let round_trip = round_trip.filter(|_| driver.links.contains_key(&site));
                let before = std::mem::replace(&mut driver.round_trips[site.index()], round_trip);
                front_end.set_link(site, round_trip);
                if driver.local.sender(Peer::Site(site)).is_some_and(|it| !it.reads_rounds()) {
                    self.outdated.insert((group, site));
                }
                self.port.queries.set_link((group, site), round_trip);
                if before.is_some() != round_trip.is_some() {
                    self.assess();
                }
            }
        }
    }

    /// To be called whenever the sites that are needed or reachable have changed.
    fn assess(&mut self) {
        let spare = self.router.spare_sites();
        let links = self.drivers.iter().map(|(group, driver)| (*group, &driver.round_trips));
        if self.role != Role::Leader {
            self.gauges.publish(self.router.catalog(), Some(spare), links);
        }
        self.update_outlook();
        match (self.is_ready.send_replace(spare >= 0), spare >= 0) {
            _ if self.role != Role::Sidecar => {}
            (false, true) => info!("the quorums are in reach"),
            (true, false) => warn!("too few sites are reachable for a quorum"),
            _ => {}
        }
    }

    fn update_outlook(&mut self) {
        let reaches = |(group, site): (GroupId, SiteId)| {
            self.drivers.get(&group).is_some_and(|it| it.round_trips[site.index()].is_some())
        };
        let has_quorums = self.router.spare_sites() >= 0;
        // Older nodes that are out of reach cannot harm an intent. To decide one they would need
        // quorums of older sites, and these overlap the ones that are in reach.
        let peers = if self.outdated.iter().any(|seat| reaches(*seat)) {
            PeerVersions::SomeOutdated
        } else if has_quorums || self.outlook.borrow().peers == PeerVersions::AllHaveRounds {
            PeerVersions::AllHaveRounds
        } else {
            PeerVersions::Unknown
        };
        let mut leaders = rank(self.router.catalog(), &self.forecast, reaches);
        leaders.retain(|_| has_quorums);
        self.outlook.send_replace(Outlook { peers, patience: self.router.patience(), leaders });
        if self.role == Role::Sidecar {
            gauge!("pando_rounds_enabled", "region" => self.network.region.to_string())
                .set(u8::from(peers == PeerVersions::AllHaveRounds));
        }
    }

    fn send_vitals(&mut self) {
        if self.role == Role::Leader {
            return;
        }
        let [read, write] = self.observer.medians();
        let region = &self.network.region;
        for Driver { local, round_trips, .. } in
            self.drivers.values().filter(|_| self.role == Role::Sidecar)
        {
            let vitals = Frame::Vitals(Vitals { round_trips: round_trips.clone(), read, write });
            let senders = local.plan.site_ids().filter_map(|site| local.sender(Peer::Site(site)));
            senders.for_each(|sender| sender.send(&vitals));
            if self.router.catalog().group(local.group).is_some_and(|group| !group.is_arriving) {
                self.forecast.note(region, &local.plan, round_trips);
            }
        }
        let latency = self.forecast.predict(self.router.catalog().settled(), region);
        let classes =
            [("read", latency.map(|it| it.read_ms)), ("write", latency.map(|it| it.write_ms))];
        for (class, ms) in classes {
            gauge!("pando_predicted_latency_seconds", "region" => region.to_string(), "class" => class)
                .set(ms.map_or(f64::NAN, |ms| ms / 1000.0));
        }
    }
}
