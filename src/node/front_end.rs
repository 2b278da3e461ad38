//! A running front-end.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};
use tracing::{Instrument, info, warn};

use metrics::gauge;

use super::forecast::Forecast;
use super::{Driver, EVENTS, Queries, TICK, wall_clock};
use crate::protocol::{
    Client, Command, Failure, FrontEnd, Key, Machine, Message, Now, Peer, Tuning,
};
use crate::transaction::{Port, clear};
use crate::transport::wire::{Frame, Vitals};
use crate::transport::{LinkEvent, Local, Network, Role};

const VITALS_INTERVAL: Duration = Duration::from_secs(1);
const LATENCY_SAMPLES: usize = 101;

pub struct Submission<C> {
    pub key: Key,
    pub command: Command,
    pub client: C,
}

enum Event<C> {
    Link(LinkEvent),
    Submit(Vec<Submission<C>>),
    Cleared(Key),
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
    events: mpsc::Sender<Event<C>>,
    tuning: Tuning,
    started: Instant,
}

impl<C> Clone for Handle<C> {
    fn clone(&self) -> Self {
        Self { events: self.events.clone(), tuning: self.tuning.clone(), started: self.started }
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
        Now { monotonic: self.started.elapsed(), wall: wall_clock() }
    }

    fn tuning(&self) -> &Tuning {
        &self.tuning
    }
}

/// The latest latencies of reads, then of writes.
type Samples = Arc<Mutex<[VecDeque<Duration>; 2]>>;

/// Dropping it stops the front-end.
pub struct FrontEndNode<C> {
    pub port: Handle<C>,
    pub queries: Arc<Queries>,
    ready: watch::Receiver<bool>,
    samples: Samples,
    _tasks: JoinSet<()>,
}

impl<C: Helper> FrontEndNode<C> {
    pub fn start(network: Network, tuning: Tuning, machine: Arc<dyn Machine>) -> Self {
        let region = network.region.clone();
        let mut driver = Driver::new(Local::new(network, Role::Sidecar));
        let front_end = FrontEnd::new(driver.env(tuning.clone(), machine, None), region);
        let (events, inbox) = mpsc::channel(EVENTS);
        let (is_ready, ready) = watch::channel(false);
        let samples = Samples::default();
        let mut tasks = driver.dial_sites(None, &events);
        let queries = Arc::new(Queries::new(driver.local.clone(), tuning.deadline));
        let port = Handle { events, tuning, started: driver.started };
        let core = Core {
            port: port.clone(),
            queries: queries.clone(),
            driver,
            front_end,
            is_ready,
            forecast: Forecast::default(),
            samples: samples.clone(),
        };
        tasks.spawn(core.run(inbox).in_current_span());
        Self { port, queries, ready, samples, _tasks: tasks }
    }

    /// Commands that are submitted together share their rounds where they can.
    pub async fn submit(&self, submissions: Vec<Submission<C>>) {
        self.port.events.send(Event::Submit(submissions)).await.ok();
    }

    /// Whether the front-end reaches its quorums.
    pub fn ready(&self) -> watch::Receiver<bool> {
        self.ready.clone()
    }

    /// Feeds the medians that `pando status` shows.
    pub fn observe(&self, is_write: bool, latency: Duration) {
        let samples = &mut self.samples.lock().expect("no holder panics")[usize::from(is_write)];
        samples.truncate(LATENCY_SAMPLES - 1);
        samples.push_front(latency);
    }
}

struct Core<C> {
    port: Handle<C>,
    queries: Arc<Queries>,
    driver: Driver,
    front_end: FrontEnd<C>,
    is_ready: watch::Sender<bool>,
    forecast: Forecast,
    samples: Samples,
}

impl<C: Helper> Core<C> {
    async fn run(mut self, mut inbox: mpsc::Receiver<Event<C>>) {
        let [mut ticks, mut vitals] = [TICK, VITALS_INTERVAL].map(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        vitals.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut events = Vec::new();
        loop {
            let mut is_tick = false;
            tokio::select! {
                _ = inbox.recv_many(&mut events, EVENTS) => {}
                _ = ticks.tick(), if !self.front_end.is_idle() => is_tick = true,
                _ = vitals.tick() => {
                    self.send_vitals();
                    self.publish();
                }
            }
            self.front_end.env.now = self.driver.now();
            events.drain(..).for_each(|event| self.handle(event));
            if is_tick {
                self.front_end.tick();
            }
            self.front_end.flush();
            self.driver.deliver(&mut self.front_end.env);
            for key in self.front_end.obstacles.drain(..) {
                let port = self.port.clone();
                tokio::spawn(async move {
                    // If it fails, the commands meet the intent again, until their deadline.
                    clear(&port, &key).await.ok();
                    port.events.send(Event::Cleared(key)).await.ok();
                });
            }
        }
    }

    fn handle(&mut self, event: Event<C>) {
        match event {
            Event::Submit(submissions) => {
                for Submission { key, command, client } in submissions {
                    self.front_end.submit(key, command, client);
                }
            }
            Event::Cleared(key) => self.front_end.cleared(key),
            Event::Link(LinkEvent::Frames(site, delivery)) => {
                for frame in delivery.frames {
                    match frame {
                        Frame::Protocol(message @ Message::Key(..)) => {
                            self.front_end.receive(Peer::Site(site), message)
                        }
                        Frame::Pulse(pulse) => {
                            self.forecast.of_sites.insert(site, pulse.round_trips);
                        }
                        other => self.queries.receive(site, other),
                    }
                }
            }
            Event::Link(LinkEvent::State(site, round_trip)) => {
                self.driver.note_link(site, round_trip);
                self.front_end.set_link(site, round_trip);
                self.queries.set_link(site, round_trip);
                let ready = self.front_end.reaches_quorums();
                match (self.is_ready.send_replace(ready), ready) {
                    (false, true) => info!("the quorums are in reach"),
                    (true, false) => warn!("too few sites are reachable for a quorum"),
                    _ => {}
                }
            }
        }
    }

    fn publish(&self) {
        self.driver.publish(&self.front_end.env);
        let Network { plan, region, .. } = &self.driver.local.network;
        let latency = self.forecast.predict(plan, region, &self.driver.round_trips);
        let classes =
            [("read", latency.map(|it| it.read_ms)), ("write", latency.map(|it| it.write_ms))];
        for (class, ms) in classes {
            gauge!("pando_predicted_latency_seconds", "region" => region.to_string(), "class" => class)
                .set(ms.map_or(f64::NAN, |ms| ms / 1000.0));
        }
    }

    fn send_vitals(&self) {
        let [read, write] =
            self.samples.lock().expect("no holder panics").each_ref().map(|samples| {
                let mut sorted: Vec<Duration> = samples.iter().copied().collect();
                sorted.sort();
                sorted.get(sorted.len() / 2).copied()
            });
        let vitals =
            Frame::Vitals(Vitals { round_trips: self.driver.round_trips.clone(), read, write });
        let local = &self.driver.local;
        let senders =
            local.network.plan.site_ids().filter_map(|site| local.sender(Peer::Site(site)));
        senders.for_each(|sender| sender.send(&vitals));
    }
}
