//! A running site. Its state machine has a thread of its own, because sled's calls block.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use metrics::{Gauge, gauge};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::{Instrument, Span, error, info};

use super::guests::Host;
use super::{Driver, EVENTS, TICK};
use crate::protocol::{Machine, Peer, Site, SiteStatus, Standing, StoreError, Tuning};
use crate::storage::{DiskStore, Owner, StoreOptions};
use crate::transport::wire::{Frame, Status};
use crate::transport::{Delivery, LinkEvent, Listener, Local, Network, Role};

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

pub struct SiteNode {
    events: mpsc::Sender<Event>,
    trouble: watch::Receiver<Option<String>>,
    stopping: watch::Sender<bool>,
    listener: Arc<Listener>,
    thread: std::thread::JoinHandle<()>,
    tasks: JoinSet<()>,
}

impl SiteNode {
    pub async fn start(
        network: Network,
        tuning: Tuning,
        machine: Arc<dyn Machine>,
        (socket, options): (UdpSocket, StoreOptions),
    ) -> Result<Self> {
        let id = network.plan.site_id(&network.region).context("the region is not a site")?;
        let owner = Owner {
            deployment: network.deployment.clone(),
            region: network.region.clone(),
            plan_fingerprint: network.plan.fingerprint(),
        };
        let local = Local::new(network, Role::Site);
        let mut driver = Driver::new(local.clone());
        let env = driver.env(tuning, machine, Some(id));
        let (events, inbox) = mpsc::channel(EVENTS);
        let news = SyncNews::default();
        let (slot, wake) = (news.clone(), events.clone());
        let on_sync = move |result| {
            *slot.lock().expect("no holder panics") = Some(result);
            // A full queue wakes the site anyway.
            wake.try_send(Event::Synced).ok();
        };
        let open =
            move || anyhow::Ok(Site::open(id, DiskStore::open(&options, &owner, on_sync)?, env)?);
        let site = tokio::task::spawn_blocking(open).await??;

        let listener = Arc::new(Listener::new(socket, &local)?);
        let mut tasks = driver.dial_sites(Some(id), &events);
        let (is_voting, voting) = watch::channel(site.is_voting());
        let (has_trouble, trouble) = watch::channel(None);
        let (stopping, is_stopping) = watch::channel(false);
        let gauges = ["pando_site_records", "pando_site_repair_backlog", "pando_site_voting"]
            .map(|name| gauge!(name, "region" => local.network.region.to_string()));
        let (measures, round_trips) = watch::channel(Vec::new());
        let mut core = Core { driver, site, news, is_voting, has_trouble, measures, gauges };
        core.site.env.now = core.driver.now();
        core.publish();
        let span = Span::current();
        let thread = std::thread::Builder::new().name("site".into());
        let thread = thread.spawn(move || span.in_scope(|| core.run(inbox)))?;

        let host = Host::new(local, events.clone(), voting, is_stopping, round_trips);
        tasks.spawn(host.serve(listener.clone()).in_current_span());
        tasks.spawn(send_ticks(events.clone()));
        Ok(Self { events, trouble, stopping, listener, thread, tasks })
    }

    /// Why the site does not take writes, and what to do about it; `None` if it does.
    pub fn trouble(&self) -> watch::Receiver<Option<String>> {
        self.trouble.clone()
    }

    /// Steers the peers away, finishes what is under way, and checkpoints the store.
    pub async fn stop(mut self) {
        self.stopping.send_replace(true);
        sleep(DRAIN).await;
        self.listener.close().await;
        self.tasks.shutdown().await;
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
    driver: Driver,
    site: Site<DiskStore>,
    news: SyncNews,
    is_voting: watch::Sender<bool>,
    has_trouble: watch::Sender<Option<String>>,
    measures: watch::Sender<Vec<Option<Duration>>>,
    gauges: [Gauge; 3],
}

impl Core {
    fn run(mut self, mut inbox: mpsc::Receiver<Event>) {
        let mut events = Vec::new();
        while inbox.blocking_recv_many(&mut events, EVENTS) > 0 {
            let mut is_tick = false;
            for event in events.drain(..) {
                self.site.env.now = self.driver.now();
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
                self.site.tick();
                self.driver.deliver(&mut self.site.env);
                self.publish();
            }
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
            Event::Link(LinkEvent::State(site, round_trip)) => {
                self.driver.note_link(site, round_trip);
                self.site.set_link(site, round_trip);
                self.measures.send_replace(self.driver.round_trips.clone());
            }
            Event::Inquire { rebuild, reply } => {
                if rebuild {
                    self.site.begin_rebuild();
                }
                let status = Status {
                    site: self.site.status(),
                    disk_is_full: self.site.store().is_full(),
                    round_trips: self.driver.round_trips.clone(),
                    sidecars: Vec::new(),
                };
                reply.send(status).ok();
            }
            // Other sites send over the connections that they dialled.
            Event::Link(LinkEvent::Frames(..)) | Event::Synced | Event::Tick | Event::Stop => {}
        }
    }

    fn publish(&mut self) {
        let (status, voting) = (self.site.status(), self.site.is_voting());
        let values = [status.records, status.repair_backlog, voting.into()];
        self.gauges.iter().zip(values).for_each(|(gauge, value)| gauge.set(value as f64));
        self.driver.publish(&self.site.env);
        self.is_voting.send_if_modified(|was| std::mem::replace(was, voting) != voting);
        let region = self.driver.local.network.region.slug();
        let trouble = trouble(&status, self.site.store().is_full(), &region);
        if *self.has_trouble.borrow() != trouble {
            match (&trouble, status.standing) {
                (None, _) => info!("the site votes and takes writes"),
                (Some(trouble), Standing::Rebuilding) if status.failure.is_none() => {
                    info!("{trouble}")
                }
                (Some(trouble), _) => error!("{trouble}"),
            }
            self.has_trouble.send_replace(trouble);
        }
    }
}

/// Why a site does not take writes, with the remedy.
pub fn trouble(status: &SiteStatus, disk_is_full: bool, region: &str) -> Option<String> {
    Some(match (&status.failure, status.standing) {
        (Some(failure), _) => {
            format!("the site has stopped voting: {failure}; mend the disk and restart the site")
        }
        _ if disk_is_full => "the disk is nearly full, so the site refuses new values; free some \
                              space, or lower site.min_free_bytes"
            .into(),
        (None, Standing::Blank) => format!(
            "the site has an empty disk and does not vote; to restore its data from the other \
             sites, run `pando rebuild --config ADMIN --site {region}`, or if the whole \
             deployment is new, `pando start --config ADMIN`"
        ),
        (None, Standing::Rebuilding) => {
            "the site is being rebuilt, and votes when that is done".into()
        }
        (None, Standing::Voting) if status.is_ahead_of_clock => {
            "the site has promised ballots far ahead of its clock; set the clock right, and \
             if that does not help, empty its data directory and run `pando rebuild`"
                .into()
        }
        (None, Standing::Voting) => return None,
    })
}
