//! A running front-end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use metrics::gauge;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tracing::{Instrument, info, warn};

use super::forecast::Forecast;
use super::gauges::Gauges;
use super::{Driver, EVENTS, Observer, Queries, TICK, now};
use crate::mover::{Answers, Console, run_errand};
use crate::plan::SiteId;
use crate::protocol::{
    Catalog, Client, Command, Errand, Failure, GroupId, Incarnation, Key, Machine, Message, Now,
    Peer, Router, SiteMessage, Tuning,
};
use crate::transaction::Port;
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
    Finished(Errand, bool),
}

impl<C> From<LinkEvent> for Event<C> {
    fn from(event: LinkEvent) -> Self {
        Self::Link(event)
    }
}

/// A client that the node can make for commands of its own.
pub trait Helper: Client + Sized + Send + 'static {
    fn helper() -> (Self, impl Future<Output = Result<Bytes, Failure>> + Send);
}

/// The way in to a running front-end.
pub struct Handle<C> {
    pub queries: Arc<Queries>,
    events: mpsc::Sender<Event<C>>,
    tuning: Tuning,
    started: Instant,
}

impl<C> Clone for Handle<C> {
    fn clone(&self) -> Self {
        Self {
            queries: self.queries.clone(),
            events: self.events.clone(),
            tuning: self.tuning.clone(),
            started: self.started,
        }
    }
}

impl<C: Helper> Port for Handle<C> {
    async fn call(&self, key: Key, command: Command) -> Result<Bytes, Failure> {
        let (client, reply) = C::helper();
        self.events.send(Event::Submit(vec![Submission { key, command, client }])).await.ok();
        reply.await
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
    ready: watch::Receiver<bool>,
    _tasks: JoinSet<()>,
}

impl<C: Helper> FrontEndNode<C> {
    /// `role` is that of a sidecar or of the operator.
    pub fn start(network: Network, role: Role, tuning: Tuning, machine: Arc<dyn Machine>) -> Self {
        let (catalog, region) = (network.catalog(), network.region.clone());
        let router =
            Router::new(catalog, region, tuning.clone(), machine, Incarnation(rand::random()));
        let (events, inbox) = mpsc::channel(EVENTS);
        let (is_ready, ready) = watch::channel(false);
        let observer = Arc::new(Observer::default());
        let queries = Arc::new(Queries::new(network.clone(), tuning.deadline));
        let port = Handle { queries: queries.clone(), events, tuning, started: Instant::now() };
        let mut core = Core {
            port: port.clone(),
            gauges: Gauges::new(network.clone(), role),
            network,
            role,
            router,
            drivers: BTreeMap::new(),
            is_ready,
            forecast: Forecast::default(),
            observer: observer.clone(),
        };
        core.link_groups();
        let mut tasks = JoinSet::new();
        tasks.spawn(core.run(inbox).in_current_span());
        Self { port, queries, observer, ready, _tasks: tasks }
    }

    /// Commands that are submitted together share their rounds where they can.
    pub async fn submit(&self, submissions: Vec<Submission<C>>) {
        self.port.events.send(Event::Submit(submissions)).await.ok();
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
                _ = vitals.tick() => self.send_vitals(),
                _ = catalogs.changed() => {}
                () = async { sleep_until(alarm.unwrap_or_else(Instant::now).into()).await }, if alarm.is_some() => {}
            }
            self.router.set_time(self.port.now());
            let catalog = self.network.catalog();
            if catalog.revision > self.router.catalog().revision {
                if self.role != Role::Admin {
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
        for errand in self.router.errands.drain(..) {
            let port = self.port.clone();
            tokio::spawn(async move {
                let succeeded = run_errand(&port, &errand).await;
                port.events.send(Event::Finished(errand, succeeded)).await.ok();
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
            Event::Finished(errand, succeeded) => self.router.finished(errand, succeeded),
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
                for frame in delivery.frames {
                    match frame {
                        Frame::Protocol(message @ Message::Key(..)) => {
                            front_end.receive(Peer::Site(site), message)
                        }
                        Frame::Pulse(pulse) => {
                            let plan = &driver.local.plan;
                            self.forecast.note(plan.region(site), plan, &pulse.round_trips);
                        }
                        Frame::Measure { seconds } => {
                            if let Some(asker) = driver.local.sender(Peer::Site(site)) {
                                self.observer.measure(seconds, asker, &self.network);
                            }
                        }
                        other => self.port.queries.receive((group, site), other),
                    }
                }
            }
            LinkNews::State(round_trip) => {
                // A link that has been ended may still have news in the queue.
                let round_trip = round_trip.filter(|_| driver.links.contains_key(&site));
                let before = std::mem::replace(&mut driver.round_trips[site.index()], round_trip);
                front_end.set_link(site, round_trip);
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
        self.gauges.publish(self.router.catalog(), Some(spare), links);
        match (self.is_ready.send_replace(spare >= 0), spare >= 0) {
            _ if self.role == Role::Admin => {}
            (false, true) => info!("the quorums are in reach"),
            (true, false) => warn!("too few sites are reachable for a quorum"),
            _ => {}
        }
    }

    fn send_vitals(&mut self) {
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
