//! A site's part in one group. Its state machine has a thread of its own, because sled's calls block.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::Span;

use super::endpoint::GroupEndpoint;
use super::events::{ReplicaEvent, ReplicaSummary};
use super::rollback::{ROLLED_BACK, RollbackFiles};
use super::services::Services;
use crate::node::driver::{Driver, EVENTS, TICK};
use crate::protocol::command::machine::Machine;
use crate::protocol::env::Env;
use crate::protocol::ids::{Incarnation, WallTime};
use crate::protocol::reconfig::catalog::{Catalog, Group};
use crate::protocol::site::Site;
use crate::protocol::site::inventory::Inventory;
use crate::protocol::site::progress::{Progress, ProgressReport};
use crate::protocol::site::standing::Standing;
use crate::protocol::site::store::StoreError;
use crate::protocol::tuning::Tuning;
use crate::storage::data_dir::DataDir;
use crate::storage::store::{DiskStore, StoreOptions};
use crate::transport::dial::{LinkEvent, LinkNews};
use crate::transport::local::Local;
use crate::transport::network::Network;
use crate::transport::tls::identity::Role;
use crate::transport::wire::Frame;

/// How long a stopping site goes on serving what its peers had already sent its way.
const DRAIN: Duration = Duration::from_millis(500);

type SyncNews = Arc<Mutex<Option<Result<u64, StoreError>>>>;

/// What all of a site's replicas share.
pub(crate) struct SiteContext {
    pub network: Network,
    pub tuning: Tuning,
    pub machine: Arc<dyn Machine>,
    pub options: StoreOptions,
    pub data_dir: DataDir,
    pub rollback: RollbackFiles,
    pub services: Arc<Services>,
}

pub(crate) struct Replica {
    pub endpoint: Arc<GroupEndpoint>,
    events: mpsc::Sender<ReplicaEvent>,
    thread: std::thread::JoinHandle<()>,
    _ticks: JoinSet<()>,
}

impl Replica {
    /// The catalog must be durable, unless it is the config's.
    pub async fn open(
        context: Arc<SiteContext>,
        catalog: &Arc<Catalog>,
        group: &Group,
    ) -> Result<Self> {
        let SiteContext { network, tuning, machine, .. } = &*context;
        let id = group.site_of(&network.member()).context("the site is not in the group")?;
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
        let slot = news.clone();
        let wake = events.clone();
        let shared = context.clone();
        let on_sync = move |result| {
            *slot.lock().expect("no holder panics") = Some(result);
            // A full queue wakes the site anyway.
            wake.try_send(ReplicaEvent::Synced).ok();
        };
        let open = move || {
            let options = StoreOptions {
                data_dir: shared.data_dir.directory_of(env.group)?,
                ..shared.options
            };
            let owner = shared.data_dir.owner(env.group.fingerprint);
            let mut inventory = Inventory::default();
            let on_record = |key: &_, record: &_| inventory.add(key, record, &env.plan);
            let store = DiskStore::open(&options, &owner, on_record, on_sync)?;
            anyhow::Ok(Site::new(id, store, inventory, env))
        };
        let mut site = tokio::task::spawn_blocking(open).await??;
        let progress = site.progress();
        let is_new = context.rollback.is_first_start && progress.ceiling == WallTime(0);
        let has_past =
            site.standing() == Standing::Voting && !is_new && !context.rollback.is_accepted;
        let progress_at_start = has_past.then_some(progress);
        if context.rollback.was_caught() {
            site.fail(StoreError(ROLLED_BACK.into()));
        }

        let mut driver = Driver::new(local.clone());
        let started = Instant::now();
        report_progress(&site, progress_at_start, &local);
        driver.link(group, &events);
        site.env.now = network.clock.now_since(started);
        let (summary, summaries) =
            watch::channel(ReplicaSummary::of(&mut site, &driver.round_trips));
        let endpoint =
            GroupEndpoint::new(local, events.clone(), summaries, context.services.clone());
        let core = ReplicaLoop {
            context,
            driver,
            site,
            started,
            progress_at_start,
            news,
            summary,
            events: events.clone(),
            endpoint: endpoint.clone(),
        };
        let span = Span::current();
        let thread = std::thread::Builder::new().name("site".into());
        let thread = thread.spawn(move || span.in_scope(|| core.run(inbox)))?;
        let mut ticks = JoinSet::new();
        ticks.spawn(send_ticks(events.clone()));
        Ok(Self { endpoint, events, thread, _ticks: ticks })
    }

    /// Steers the peers away, finishes what is under way, and checkpoints the store.
    pub async fn close(self) {
        self.endpoint.turn_away();
        sleep(DRAIN).await;
        self.endpoint.closed.cancel();
        self.events.send(ReplicaEvent::Stop).await.ok();
        tokio::task::spawn_blocking(|| self.thread.join()).await.ok();
    }
}

fn report_progress(site: &Site<DiskStore>, at_start: Option<Progress>, local: &Local) {
    // Its peers should go on remembering the lost disk, in case a copy of it is put back.
    if site.standing() != Standing::Blank {
        let latest =
            Some(ProgressReport { run: local.incarnation, at_start, latest: site.progress() });
        local.progress.send_if_modified(|report| std::mem::replace(report, latest) != latest);
    }
}

async fn send_ticks(events: mpsc::Sender<ReplicaEvent>) {
    let mut ticks = interval(2 * TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while events.send(ReplicaEvent::Tick).await.is_ok() {
        ticks.tick().await;
    }
}

struct ReplicaLoop {
    context: Arc<SiteContext>,
    driver: Driver,
    site: Site<DiskStore>,
    started: Instant,
    progress_at_start: Option<Progress>,
    news: SyncNews,
    summary: watch::Sender<ReplicaSummary>,
    events: mpsc::Sender<ReplicaEvent>,
    endpoint: Arc<GroupEndpoint>,
}

impl ReplicaLoop {
    fn run(mut self, mut inbox: mpsc::Receiver<ReplicaEvent>) {
        let mut events = Vec::new();
        self.site.take_changes();
        while inbox.blocking_recv_many(&mut events, EVENTS) > 0 {
            // Whatever came after a catalog is handled under it.
            self.follow_catalog();
            let mut is_tick = false;
            for event in events.drain(..) {
                self.read_clock();
                let news = self.news.lock().expect("no holder panics").take();
                match news {
                    Some(Ok(through)) => self.site.synced(through),
                    Some(Err(error)) => self.site.fail(error),
                    None => {}
                }
                match event {
                    ReplicaEvent::Stop => {
                        self.site.mark_progress();
                        return self.site.store().commit();
                    }
                    ReplicaEvent::Tick => is_tick = true,
                    event => self.handle(event),
                }
                self.driver.deliver(&mut self.site.env);
            }
            if is_tick {
                self.site.mark_progress();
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
            self.endpoint.report(self.site.take_changes());
        }
    }

    fn read_clock(&mut self) {
        let clock = &self.context.network.clock;
        self.site.env.now = clock.now_since(self.started);
        // A peer objects before it vouches for the clock, so this must be looked at second.
        if self.driver.local.is_rolled_back() && !self.site.has_failed() {
            self.site.fail(StoreError(ROLLED_BACK.into()));
            self.context.rollback.note_caught();
        }
        if let Some(ceiling) = self.site.ceiling_from_the_future() {
            clock.check().catch_up(ceiling, self.site.env.now);
        }
    }

    fn follow_catalog(&mut self) {
        let catalog = self.context.network.catalog();
        if catalog.revision > self.site.env.catalog().revision {
            if let Err(error) = self.context.data_dir.save(&catalog) {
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

    fn handle(&mut self, event: ReplicaEvent) {
        match event {
            ReplicaEvent::Frames(from, delivery) => {
                for frame in delivery.frames {
                    if let Frame::Protocol(message) = frame {
                        self.site.receive(from, message);
                    }
                }
            }
            ReplicaEvent::Link(LinkEvent { site, news: LinkNews::State(round_trip), .. }) => {
                self.driver.round_trips[site.index()] = round_trip;
                self.site.set_link(site, round_trip);
            }
            ReplicaEvent::Link(LinkEvent { site, news: LinkNews::Queueing(queueing), .. }) => {
                self.site.env.note_queueing(site, queueing);
            }
            ReplicaEvent::Link(LinkEvent { group, site, news: LinkNews::Frames(delivery) }) => {
                // Other sites send all else over the connections that they dialled.
                for frame in delivery.frames {
                    if let Frame::Stays { asked } = frame {
                        self.context.services.stop_queue.note_stays(group, site, asked);
                    }
                }
            }
            ReplicaEvent::Inquire { rebuild, reply } => {
                if rebuild {
                    self.site.begin_rebuild();
                }
                self.summarise();
                reply.send(self.summary.borrow().status.clone()).ok();
            }
            ReplicaEvent::Synced | ReplicaEvent::Tick | ReplicaEvent::Stop => {}
        }
    }

    fn summarise(&mut self) {
        self.summary.send_replace(ReplicaSummary::of(&mut self.site, &self.driver.round_trips));
        self.endpoint.set_voting(self.site.is_voting());
        report_progress(&self.site, self.progress_at_start, &self.driver.local);
    }
}
