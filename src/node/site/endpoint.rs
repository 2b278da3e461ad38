//! Serves the connections that other nodes open to a site, each as far as its role allows.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};
use tokio_util::sync::CancellationToken;

use super::events::{ReplicaEvent, ReplicaSummary};
use super::relay::Relay;
use super::services::Services;
use super::stop_queue::{Effect, Peers, effect_of_stopping};
use crate::clock::wall_clock;
use crate::node::driver::lock;
use crate::node::front_end::observer::usage;
use crate::plan::region::Region;
use crate::protocol::ids::{Key, Peer};
use crate::protocol::message::Message;
use crate::protocol::reconfig::mover::catalog_key;
use crate::protocol::site::changes::Change;
use crate::protocol::transaction::lock::LockAttempt;
use crate::transport::backlog::CHECK_INTERVAL;
use crate::transport::channel::{Delivery, Sender};
use crate::transport::listen::InboundPeer;
use crate::transport::local::Local;
use crate::transport::meter::Meter;
use crate::transport::tls::identity::Role;
use crate::transport::vetting::object_to_rollback;
use crate::transport::wire::{Frame, Heartbeat, SidecarReport, Status};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two reports to one peer.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// After this every node has dialled a site that came back.
const TIME_TO_BE_FOUND: Duration = Duration::from_secs(3);

struct ConnectedSidecar {
    region: Region,
    report: SidecarReport,
    sender: Sender,
}

pub(crate) struct GroupEndpoint {
    pub summary: watch::Receiver<ReplicaSummary>,
    pub closed: CancellationToken,
    pub(super) local: Arc<Local>,
    events: mpsc::Sender<ReplicaEvent>,
    voting: watch::Sender<bool>,
    voting_changed_at: Mutex<Instant>,
    is_stopping: AtomicBool,
    /// By connection.
    sidecars: Mutex<HashMap<usize, ConnectedSidecar>>,
    /// The operators that have asked for measurements, by connection.
    advisers: Mutex<HashMap<usize, Sender>>,
    /// How many inbound peers speak wire version 1, and so cannot follow a change of plan.
    outdated_peers: AtomicU32,
    /// How many inbound peers are too old for rounds.
    peers_without_rounds: watch::Sender<u32>,
    relay: Mutex<Relay>,
    services: Arc<Services>,
    catalog_key: Key,
    series_lock_record: Key,
}

impl AsRef<Local> for GroupEndpoint {
    fn as_ref(&self) -> &Local {
        &self.local
    }
}

impl GroupEndpoint {
    pub fn new(
        local: Arc<Local>,
        events: mpsc::Sender<ReplicaEvent>,
        summary: watch::Receiver<ReplicaSummary>,
        services: Arc<Services>,
    ) -> Arc<Self> {
        let voting = watch::Sender::new(summary.borrow().is_voting);
        Arc::new(Self {
            summary,
            closed: CancellationToken::new(),
            local,
            events,
            voting,
            voting_changed_at: Mutex::new(Instant::now()),
            is_stopping: AtomicBool::new(false),
            sidecars: Mutex::default(),
            advisers: Mutex::default(),
            outdated_peers: AtomicU32::new(0),
            peers_without_rounds: watch::Sender::new(0),
            relay: Mutex::default(),
            services,
            catalog_key: catalog_key(),
            series_lock_record: LockAttempt::SERIES.record_key(),
        })
    }

    pub fn set_voting(&self, voting: bool) {
        let voting = voting && !self.is_stopping.load(Ordering::Relaxed);
        if self.voting.send_if_modified(|was| std::mem::replace(was, voting) != voting) {
            *lock(&self.voting_changed_at) = Instant::now();
        }
    }

    /// Whether another site may count on this one while it is away.
    fn can_stand_in(&self) -> bool {
        let is_voting = *self.voting.borrow();
        let is_full = self.summary.borrow().status.disk_is_full;
        is_voting && !is_full && lock(&self.voting_changed_at).elapsed() >= TIME_TO_BE_FOUND
    }

    /// Asks the other sites whether they stay, and judges by their answers so far.
    pub(super) fn ask_to_stop(&self) -> Effect {
        let catalog = self.local.network.catalog();
        let summary = self.summary.borrow().clone();
        let Some(group) = catalog.group(self.local.group).filter(|_| summary.is_voting) else {
            return Effect::Harmless;
        };
        let queue = &self.services.stop_queue;
        let question = queue.question(wall_clock());
        let mut voting = Vec::from_iter(group.sites());
        voting.retain(|site| summary.status.round_trips[site.index()].is_some());
        let mut staying = Vec::new();
        for site in &voting {
            let Some(sender) = self.local.sender(Peer::Site(*site)) else { continue };
            sender.send(&question);
            // An older release cannot say.
            if !sender.reads_rounds() || queue.stays(group.id, *site) {
                staying.push(*site);
            }
        }
        let sidecars =
            Vec::from_iter(lock(&self.sidecars).values().map(|it| it.report.round_trips.clone()));
        let peers = Peers { voting: &voting, staying: &staying, sidecars: &sidecars };
        let own = group.site_of(&self.local.network.member());
        let layouts = group.layouts().filter(|(_, it)| it.sites.iter().any(|it| Some(*it) == own));
        let effects = layouts.map(|(_, layout)| effect_of_stopping(layout, &peers));
        effects.max().filter(|_| !group.is_unborn).unwrap_or(Effect::Harmless)
    }

    pub(super) fn report(&self, changes: Vec<(Key, Change)>) {
        if !changes.is_empty() {
            let relay = lock(&self.relay);
            changes.into_iter().for_each(|(key, change)| relay.report(&key, change));
        }
    }

    /// Tells the inbound peers to count on other sites.
    pub fn turn_away(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.set_voting(false);
    }

    pub(super) async fn receive(&self, mut inbound: InboundPeer) -> Result<()> {
        let outdated = u32::from(inbound.channel.version() == 1);
        self.outdated_peers.fetch_add(outdated, Ordering::Relaxed);
        let lacks_rounds = !inbound.channel.sender().reads_rounds();
        let count = |change: i32| {
            self.peers_without_rounds.send_if_modified(|count| {
                *count = count.saturating_add_signed(if lacks_rounds { change } else { 0 });
                lacks_rounds
            })
        };
        count(1);
        let ending = self.closed.run_until_cancelled(self.serve(&mut inbound)).await;
        count(-1);
        self.outdated_peers.fetch_sub(outdated, Ordering::Relaxed);
        let id = inbound.channel.connection().stable_id();
        lock(&self.sidecars).remove(&id);
        lock(&self.advisers).remove(&id);
        lock(&self.relay).leave(id);
        ending.unwrap_or(Ok(()))
    }

    async fn serve(&self, inbound: &mut InboundPeer) -> Result<()> {
        let (route, mut meter) = match inbound.peer {
            Peer::FrontEnd(_) => (Some(self.local.route(inbound.peer, &inbound.channel)), None),
            Peer::Site(site) => (None, Some(Meter::new(&self.local, site))),
        };
        let network = &self.local.network;
        let sender = inbound.channel.sender().clone();
        let mut voting = self.voting.subscribe();
        let mut catalogs = network.catalog_changes();
        let mut outdated = self.peers_without_rounds.subscribe();
        // A front-end must know this before it counts on the site.
        sender.send(&Frame::HasOutdatedPeers(*outdated.borrow_and_update() > 0));
        let mut progress = self.local.progress.subscribe();
        let report_progress = |report: Option<_>| {
            report.into_iter().for_each(|report| sender.send(&Frame::Progress(report)));
            Instant::now() + PROGRESS_INTERVAL
        };
        let mut next_report_at = report_progress(*progress.borrow_and_update());
        voting.mark_changed();
        catalogs.mark_changed();
        let mut distrusted = pin!(inbound.distrusted(&self.local));
        let mut heartbeats = interval(HEARTBEAT_INTERVAL);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut checks = interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                delivery = inbound.channel.receive() => {
                    let delivery = delivery?;
                    route.iter().for_each(|route| route.claim());
                    self.handle(inbound, delivery).await?;
                }
                _ = heartbeats.tick() => {
                    meter.iter_mut().for_each(|meter| meter.read(inbound.channel.connection()));
                    sender.send(&self.heartbeat());
                }
                _ = checks.tick() => inbound.channel.report(self.local.queueing_for(inbound.peer)),
                _ = catalogs.changed() => {
                    let can_follow = inbound.channel.version() > 1 || network.catalog().revision == 0;
                    ensure!(can_follow, "its release is too old for a changed plan");
                    sender.send_catalog(network);
                }
                _ = outdated.changed() => sender.send(&Frame::HasOutdatedPeers(*outdated.borrow() > 0)),
                _ = async { sleep_until(next_report_at).await; progress.changed().await } => {
                    next_report_at = report_progress(*progress.borrow());
                }
                _ = voting.changed() => sender.send(&Frame::Voting(*voting.borrow())),
                () = &mut distrusted => bail!("its certificate is no longer trusted"),
            }
        }
    }

    fn heartbeat(&self) -> Frame {
        let summary = self.summary.borrow();
        Frame::Heartbeat(Heartbeat {
            clock: wall_clock(),
            room_bytes: summary.room_bytes,
            outdated_peers: self.outdated_peers.load(Ordering::Relaxed),
            round_trips: summary.status.round_trips.clone(),
        })
    }

    fn permits(&self, role: Role, message: &Message) -> bool {
        match message {
            Message::Key(key, _) => {
                matches!(role, Role::Site | Role::Admin) || *key != self.catalog_key
            }
            Message::Site(..) => role == Role::Admin || !message.is_for_operators(),
        }
    }

    async fn handle(&self, inbound: &InboundPeer, mut delivery: Delivery) -> Result<()> {
        // An older node takes a series' intent for a lock, and would abort it through this record.
        delivery.frames.retain(|frame| {
            !matches!(frame, Frame::Protocol(Message::Key(key, _)) if *key == self.series_lock_record)
        });
        let id = || inbound.channel.connection().stable_id();
        for frame in &delivery.frames {
            match (frame, inbound.identity.role) {
                (Frame::Protocol(message), role) if self.permits(role, message) => {}
                (Frame::AskTime(asked), _) => {
                    let reading = self.local.network.clock.reading();
                    inbound.channel.sender().send(&Frame::Time(*asked, reading));
                }
                (Frame::Progress(report), _) if let Peer::Site(site) = inbound.peer => {
                    object_to_rollback(&self.local, site, *report, inbound.channel.sender());
                }
                (Frame::AskToStop { ticket, asked }, Role::Site) => {
                    let queue = &self.services.stop_queue;
                    if queue.lets_go_first(*ticket, &inbound.identity.region) && self.can_stand_in()
                    {
                        inbound.channel.sender().send(&Frame::Stays { asked: *asked });
                    }
                }
                (Frame::BackedUp, Role::Admin) => self.services.last_backup.note().await,
                (Frame::RolledBack, _) => self.local.note_rollback(),
                (Frame::Catalog(_), Role::Sidecar | Role::Leader) => {}
                (Frame::Catalog(catalog), _) => self.local.network.hear(catalog.clone().into()),
                (Frame::Lead(number, request), Role::Sidecar | Role::Admin) => {
                    self.services.leadership.handle(
                        *number,
                        request.clone(),
                        inbound.channel.sender().clone(),
                    );
                }
                (Frame::Relay(number, request), Role::Sidecar | Role::Leader) => {
                    let counts = lock(&self.relay).handle(&inbound.channel, request);
                    inbound.channel.sender().send(&Frame::Relayed(*number, counts));
                }
                (Frame::SidecarReport(report), Role::Sidecar) => {
                    let region = inbound.identity.region.clone();
                    let sender = inbound.channel.sender().clone();
                    lock(&self.sidecars)
                        .insert(id(), ConnectedSidecar { region, report: report.clone(), sender });
                }
                (Frame::Measure { seconds: 0 }, Role::Admin) => {
                    inbound.channel.sender().send(&usage(&self.local.network, None))
                }
                (Frame::Measure { .. }, Role::Admin) => {
                    lock(&self.advisers).insert(id(), inbound.channel.sender().clone());
                    lock(&self.sidecars).values().for_each(|sidecar| sidecar.sender.send(frame));
                }
                (Frame::Usage(_), Role::Sidecar) => {
                    lock(&self.advisers).values().for_each(|adviser| adviser.send(frame))
                }
                (Frame::Inquire | Frame::Rebuild, Role::Admin) => {
                    let status = self.inquire(*frame == Frame::Rebuild).await?;
                    inbound.channel.sender().send(&self.heartbeat());
                    if self.services.stop_queue.is_waiting() {
                        inbound.channel.sender().send(&Frame::WaitsToStop);
                    }
                    inbound.channel.sender().send(&Frame::Status(status));
                }
                _ => bail!("a frame that a {} may not send", inbound.identity.role),
            }
        }
        self.events.send(ReplicaEvent::Frames(inbound.peer, delivery)).await.ok();
        Ok(())
    }

    pub async fn inquire(&self, rebuild: bool) -> Result<Status> {
        let (reply, status) = oneshot::channel();
        self.events.send(ReplicaEvent::Inquire { rebuild, reply }).await.ok();
        let status = status.await?;
        Ok(Status {
            sidecars: lock(&self.sidecars)
                .values()
                .map(|it| (it.region.clone(), it.report.clone()))
                .collect(),
            ..status
        })
    }
}
