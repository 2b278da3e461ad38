//! A site's part in one group. Its state machine has a thread of its own, because sled's calls block.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::Span;

use super::guests::Host;
use super::leaders::Leadership;
use super::{Driver, EVENTS, RoundTrips, TICK, now};
use crate::protocol::{
    Catalog, Env, Group, Incarnation, Inventory, Machine, Peer, Site, StoreError, Tuning,
};
use crate::storage::{DiskStore, Estate, StoreOptions};
use crate::transport::wire::{Frame, Status};
use crate::transport::{Delivery, LinkEvent, LinkNews, Local, Network, Role};

/// How long a stopping site goes on serving what its peers had already sent its way.
const DRAIN: Duration = Duration::from_millis(500);

pub(super) enum Event {
    Link(LinkEvent),
    Frames(Peer, Delivery),
    /// The store has news, which waits in a slot of its own so that it is never dropped.
    Synced,
    Tick,
    Inquire {
        rebuild: bool,
        reply: oneshot::Sender<Status>,
    },
    Stop,
}

impl From<LinkEvent> for Event {
    fn from(event: LinkEvent) -> Self {
        Self::Link(event)
    }
}

type SyncNews = Arc<Mutex<Option<Result<u64, StoreError>>>>;

/// What all of a site's seats share.
pub(super) struct Premises {
    pub network: Network,
    pub tuning: Tuning,
    pub machine: Arc<dyn Machine>,
    pub options: StoreOptions,
    pub estate: Estate,
    pub leadership: Arc<Leadership>,
}

#[derive(Clone, PartialEq)]
pub(super) struct Summary {
    pub status: Status,
    pub is_voting: bool,
    pub is_unborn: bool,
    pub spare_sites: i32,
    pub room_bytes: u64,
}

impl Summary {
    fn of(site: &mut Site<DiskStore>, round_trips: &RoundTrips) -> Self {
        let status = Status {
            site: site.status(),
            disk_is_full: site.store().is_full(),
            round_trips: round_trips.clone(),
            sidecars: Vec::new(),
        };
        Self {
            status,
            is_voting: site.is_voting(),
            is_unborn: site.is_unborn(),
            spare_sites: site.env.spare_sites(),
            room_bytes: site.store().room_bytes(),
        }
    }
}

pub(super) struct Seat {
    pub host: Arc<Host>,
    events: mpsc::Sender<Event>,
    thread: std::thread::JoinHandle<()>,
    _ticks: JoinSet<()>,
}

impl Seat {
    /// The catalog must be durable, unless it is the config's.
    pub async fn open(
        premises: Arc<Premises>,
        catalog: &Arc<Catalog>,
        group: &Group,
    ) -> Result<Self> {
        let Premises { network, tuning, machine, .. } = &*premises;
        let id = group.seat(&network.member()).context("the site is not in the group")?;
        let local = Local::new(network.clone(), Role::Site, group, Incarnation(rand::random()));
        let env = Env::in_group(
            catalog,
            group,
            tuning.clone(),
            machine.clone(),
            Some(id),
            local.incarnation,
        );
        let (events, inbox) = mpsc::channel(EVENTS);
        let news = SyncNews::default();
        let (slot, wake, shared) = (news.clone(), events.clone(), premises.clone());
        let on_sync = move |result| {
            *slot.lock().expect("no holder panics") = Some(result);
            // A full queue wakes the site anyway.
            wake.try_send(Event::Synced).ok();
        };
        let open = move || {
            let options =
                StoreOptions { data_dir: shared.estate.directory_of(env.group)?, ..shared.options };
            let (owner, mut inventory) =
                (shared.estate.owner(env.group.fingerprint), Inventory::default());
            let on_record = |key: &_, record: &_| inventory.add(key, record, &env.plan);
            let store = DiskStore::open(&options, &owner, on_record, on_sync)?;
            anyhow::Ok(Site::new(id, store, inventory, env))
        };
        let mut site = tokio::task::spawn_blocking(open).await??;

        let (mut driver, started) = (Driver::new(local.clone()), Instant::now());
        driver.link(group, &events);
        site.env.now = now(started);
        let (summary, summaries) = watch::channel(Summary::of(&mut site, &driver.round_trips));
        let host = Host::new(local, events.clone(), summaries, premises.leadership.clone());
        let core = Core {
            premises,
            driver,
            site,
            started,
            news,
            summary,
            events: events.clone(),
            host: host.clone(),
        };
        let span = Span::current();
        let thread = std::thread::Builder::new().name("site".into());
        let thread = thread.spawn(move || span.in_scope(|| core.run(inbox)))?;
        let mut ticks = JoinSet::new();
        ticks.spawn(send_ticks(events.clone()));
        Ok(Self { host, events, thread, _ticks: ticks })
    }

    /// Steers the peers away, finishes what is under way, and checkpoints the store.
    pub async fn close(self) {
        self.host.turn_away();
        sleep(DRAIN).await;
        self.host.closed.cancel();
        self.events.send(Event::Stop).await.ok();
        tokio::task::spawn_blocking(|| self.thread.join()).await.ok();
    }
}

async fn send_ticks(events: mpsc::Sender<Event>) {
    let mut ticks = interval(2 * TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while events.send(Event::Tick).await.is_ok() {
        ticks.tick().await;
    }
}

struct Core {
    premises: Arc<Premises>,
    driver: Driver,
    site: Site<DiskStore>,
    started: Instant,
    news: SyncNews,
    summary: watch::Sender<Summary>,
    events: mpsc::Sender<Event>,
    host: Arc<Host>,
}

impl Core {
    fn run(mut self, mut inbox: mpsc::Receiver<Event>) {
        let mut events = Vec::new();
        while inbox.blocking_recv_many(&mut events, EVENTS) > 0 {
            // Whatever came after a catalog is handled under it.
            self.follow_catalog();
            let mut is_tick = false;
            for event in events.drain(..) {
                self.site.env.now = now(self.started);
                let news = self.news.lock().expect("no holder panics").take();
                match news {
                    Some(Ok(through)) => self.site.synced(through),
                    Some(Err(error)) => self.site.fail(error),
                    None => {}
                }
                match event {
                    Event::Stop => return self.site.store().commit(),
                    Event::Tick => is_tick = true,
                    event => self.handle(event),
                }
                self.driver.deliver(&mut self.site.env);
            }
            if is_tick || self.site.awaits_sync() {
                self.site.store().commit();
            }
            if is_tick {
                self.site.store().tidy();
                self.site.tick();
                self.driver.deliver(&mut self.site.env);
                self.summarise();
            }
        }
    }

    fn follow_catalog(&mut self) {
        let catalog = self.premises.network.catalog();
        if catalog.revision > self.site.env.catalog().revision {
            if let Err(error) = self.premises.estate.save(&catalog) {
                self.site.fail(StoreError(format!("{error:#}")));
            }
            if let Some(group) = catalog.group(self.site.env.group) {
                for gone in self.driver.link(group, &self.events) {
                    self.site.set_link(gone, None);
                }
            }
            self.site.adopt(catalog);
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Frames(from, delivery) => {
                for frame in delivery.frames {
                    if let Frame::Protocol(message) = frame {
                        self.site.receive(from, message);
                    }
                }
            }
            Event::Link(LinkEvent { site, news: LinkNews::State(round_trip), .. }) => {
                self.driver.round_trips[site.index()] = round_trip;
                self.site.set_link(site, round_trip);
            }
            Event::Inquire { rebuild, reply } => {
                if rebuild {
                    self.site.begin_rebuild();
                }
                self.summarise();
                reply.send(self.summary.borrow().status.clone()).ok();
            }
            // Other sites send over the connections that they dialled.
            Event::Link(_) | Event::Synced | Event::Tick | Event::Stop => {}
        }
    }

    fn summarise(&mut self) {
        self.summary.send_replace(Summary::of(&mut self.site, &self.driver.round_trips));
        self.host.set_voting(self.site.is_voting());
    }
}
