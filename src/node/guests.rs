//! Serves the connections that other nodes open to a site, each as far as its role allows.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use quinn::Incoming;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, debug, warn};

use super::leaders::Leadership;
use super::observer::usage;
use super::relay::Relay;
use super::seat::{Event, Summary};
use crate::mover::catalog_key;
use crate::plan::Region;
use crate::protocol::{Attempt, GroupId, Key, KeyMessage, Message, Peer};
use crate::transport::wire::{Frame, Pulse, Status, Vitals};
use crate::transport::{
    Delivery, Guest, Listener, Local, Meter, Network, Role, Sender, wall_clock,
};

const PULSE_INTERVAL: Duration = Duration::from_secs(1);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}

/// Hands each connection to the host of the group that it names.
pub(super) struct Door {
    network: Network,
    /// By fingerprint.
    hosts: Mutex<HashMap<u64, Arc<Host>>>,
    next_warning: Mutex<Instant>,
}

impl Door {
    pub fn new(network: Network) -> Arc<Self> {
        Arc::new(Self {
            network,
            hosts: Mutex::default(),
            next_warning: Mutex::new(Instant::now()),
        })
    }

    pub fn open(&self, host: &Arc<Host>) {
        lock(&self.hosts).insert(host.local.group.fingerprint, host.clone());
    }

    pub fn shut(&self, group: GroupId) {
        lock(&self.hosts).remove(&group.fingerprint);
    }

    pub async fn serve(self: Arc<Self>, listener: Arc<Listener>) {
        let mut guests = JoinSet::new();
        while let Some(incoming) = listener.accept().await {
            while guests.try_join_next().is_some() {}
            guests.spawn(self.clone().receive(incoming).in_current_span());
        }
    }

    async fn receive(self: Arc<Self>, incoming: Incoming) {
        let address = incoming.remote_address();
        let find = |fingerprint| lock(&self.hosts).get(&fingerprint).cloned();
        match Guest::admit(incoming, &self.network, find).await {
            Ok((guest, host)) => {
                if let Err(error) = host.receive(guest).await {
                    debug!(%address, "a connection ended: {:?}", format!("{error:#}"));
                }
            }
            Err(error) if Guest::is_harmless(&error) => {
                debug!(%address, "a peer left while connecting")
            }
            Err(error) => {
                let mut next_warning = lock(&self.next_warning);
                if Instant::now() >= *next_warning {
                    *next_warning = Instant::now() + Duration::from_secs(5);
                    warn!(%address, "turned a peer away: {:?}", format!("{error:#}"));
                }
            }
        }
    }
}

struct Sidecar {
    region: Region,
    vitals: Vitals,
    sender: Sender,
}

pub(super) struct Host {
    pub summary: watch::Receiver<Summary>,
    pub closed: CancellationToken,
    local: Arc<Local>,
    events: mpsc::Sender<Event>,
    voting: watch::Sender<bool>,
    is_stopping: AtomicBool,
    /// By connection.
    sidecars: Mutex<HashMap<usize, Sidecar>>,
    /// The operators that have asked for measurements, by connection.
    advisers: Mutex<HashMap<usize, Sender>>,
    outdated_guests: AtomicU32,
    /// How many guests are too old for rounds.
    guests_without_rounds: watch::Sender<u32>,
    relay: Mutex<Relay>,
    leadership: Arc<Leadership>,
    catalog_key: Key,
    series_lock_record: Key,
}

impl AsRef<Local> for Host {
    fn as_ref(&self) -> &Local {
        &self.local
    }
}

impl Host {
    pub fn new(
        local: Arc<Local>,
        events: mpsc::Sender<Event>,
        summary: watch::Receiver<Summary>,
        leadership: Arc<Leadership>,
    ) -> Arc<Self> {
        let voting = watch::Sender::new(summary.borrow().is_voting);
        let (closed, is_stopping, sidecars, advisers, outdated_guests, relay) = Default::default();
        let catalog_key = catalog_key();
        Arc::new(Self {
            summary,
            closed,
            local,
            events,
            voting,
            is_stopping,
            sidecars,
            advisers,
            outdated_guests,
            guests_without_rounds: watch::Sender::new(0),
            relay,
            leadership,
            catalog_key,
            series_lock_record: Attempt::SERIES.record_key(),
        })
    }

    pub fn set_voting(&self, voting: bool) {
        let voting = voting && !self.is_stopping.load(Ordering::Relaxed);
        self.voting.send_if_modified(|was| std::mem::replace(was, voting) != voting);
    }

    /// Tells the guests to count on other sites.
    pub fn turn_away(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.set_voting(false);
    }

    async fn receive(&self, mut guest: Guest) -> Result<()> {
        let outdated = u32::from(guest.channel.version() == 1);
        self.outdated_guests.fetch_add(outdated, Ordering::Relaxed);
        let lacks_rounds = !guest.channel.sender().reads_rounds();
        let count = |change: i32| {
            self.guests_without_rounds.send_if_modified(|count| {
                *count = count.saturating_add_signed(if lacks_rounds { change } else { 0 });
                lacks_rounds
            })
        };
        count(1);
        let ending = self.closed.run_until_cancelled(self.attend(&mut guest)).await;
        count(-1);
        self.outdated_guests.fetch_sub(outdated, Ordering::Relaxed);
        let id = guest.channel.connection().stable_id();
        lock(&self.sidecars).remove(&id);
        lock(&self.advisers).remove(&id);
        lock(&self.relay).leave(id);
        ending.unwrap_or(Ok(()))
    }

    async fn attend(&self, guest: &mut Guest) -> Result<()> {
        let (route, mut meter) = match guest.peer {
            Peer::FrontEnd(_) => (Some(self.local.route(guest.peer, &guest.channel)), None),
            Peer::Site(site) => (None, Some(Meter::new(&self.local, site))),
        };
        let (network, sender) = (&self.local.network, guest.channel.sender().clone());
        let (mut voting, mut catalogs) = (self.voting.subscribe(), network.catalog_changes());
        let mut outdated = self.guests_without_rounds.subscribe();
        // A front-end must know this before it counts on the site.
        sender.send(&Frame::HasOutdatedGuests(*outdated.borrow_and_update() > 0));
        voting.mark_changed();
        catalogs.mark_changed();
        let mut distrusted = pin!(guest.distrusted(&self.local));
        let mut pulses = interval(PULSE_INTERVAL);
        pulses.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                delivery = guest.channel.receive() => {
                    let delivery = delivery?;
                    route.iter().for_each(|route| route.claim());
                    self.handle(guest, delivery).await?;
                }
                _ = pulses.tick() => {
                    meter.iter_mut().for_each(|meter| meter.read(guest.channel.connection()));
                    sender.send(&self.pulse());
                }
                _ = catalogs.changed() => {
                    let can_follow = guest.channel.version() > 1 || network.catalog().revision == 0;
                    ensure!(can_follow, "its release is too old for a changed plan");
                    sender.send_catalog(network);
                }
                _ = outdated.changed() => sender.send(&Frame::HasOutdatedGuests(*outdated.borrow() > 0)),
                _ = voting.changed() => sender.send(&Frame::Voting(*voting.borrow())),
                () = &mut distrusted => bail!("its certificate is no longer trusted"),
            }
        }
    }

    fn pulse(&self) -> Frame {
        let summary = self.summary.borrow();
        Frame::Pulse(Pulse {
            clock: wall_clock(),
            room_bytes: summary.room_bytes,
            outdated_guests: self.outdated_guests.load(Ordering::Relaxed),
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

    async fn handle(&self, guest: &Guest, mut delivery: Delivery) -> Result<()> {
        // An older node takes a series' intent for a lock, and would abort it through this record.
        delivery.frames.retain(|frame| {
            !matches!(frame, Frame::Protocol(Message::Key(key, _)) if *key == self.series_lock_record)
        });
        let id = || guest.channel.connection().stable_id();
        for frame in &delivery.frames {
            match (frame, guest.identity.role) {
                (Frame::Protocol(message), role) if self.permits(role, message) => {
                    if let Message::Key(key, KeyMessage::Chosen { header, .. }) = message
                        && header.value.is_some()
                    {
                        lock(&self.relay).hint(key);
                    }
                }
                (Frame::Catalog(_), Role::Sidecar | Role::Leader) => {}
                (Frame::Catalog(catalog), _) => self.local.network.hear(catalog.clone().into()),
                (Frame::Lead(number, request), Role::Sidecar | Role::Admin) => {
                    self.leadership.handle(
                        *number,
                        request.clone(),
                        guest.channel.sender().clone(),
                    );
                }
                (Frame::Relay(number, request), Role::Sidecar | Role::Leader) => {
                    let counts = lock(&self.relay).handle(&guest.channel, request);
                    guest.channel.sender().send(&Frame::Relayed(*number, counts));
                }
                (Frame::Vitals(vitals), Role::Sidecar) => {
                    let (region, sender) =
                        (guest.identity.region.clone(), guest.channel.sender().clone());
                    lock(&self.sidecars)
                        .insert(id(), Sidecar { region, vitals: vitals.clone(), sender });
                }
                (Frame::Measure { seconds: 0 }, Role::Admin) => {
                    guest.channel.sender().send(&usage(&self.local.network, None))
                }
                (Frame::Measure { .. }, Role::Admin) => {
                    lock(&self.advisers).insert(id(), guest.channel.sender().clone());
                    lock(&self.sidecars).values().for_each(|sidecar| sidecar.sender.send(frame));
                }
                (Frame::Usage(_), Role::Sidecar) => {
                    lock(&self.advisers).values().for_each(|adviser| adviser.send(frame))
                }
                (Frame::Inquire | Frame::Rebuild, Role::Admin) => {
                    let status = self.inquire(*frame == Frame::Rebuild).await?;
                    guest.channel.sender().send(&self.pulse());
                    guest.channel.sender().send(&Frame::Status(status));
                }
                _ => bail!("a frame that a {} may not send", guest.identity.role),
            }
        }
        self.events.send(Event::Frames(guest.peer, delivery)).await.ok();
        Ok(())
    }

    pub async fn inquire(&self, rebuild: bool) -> Result<Status> {
        let (reply, status) = oneshot::channel();
        self.events.send(Event::Inquire { rebuild, reply }).await.ok();
        let status = status.await?;
        Ok(Status {
            sidecars: lock(&self.sidecars)
                .values()
                .map(|it| (it.region.clone(), it.vitals.clone()))
                .collect(),
            ..status
        })
    }
}
