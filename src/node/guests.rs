//! Serves the connections that other nodes open to a site, each as far as its role allows.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use quinn::Incoming;
use std::pin::pin;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};
use tracing::{Instrument, debug, warn};

use super::relay::Relay;
use super::site::Event;
use crate::plan::Region;
use crate::protocol::{KeyMessage, Message, Peer};
use crate::transport::wire::{Frame, Pulse, Status, Vitals};
use crate::transport::{Delivery, Guest, Listener, Local, Meter, Role, wall_clock};

const PULSE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Host {
    local: Arc<Local>,
    events: mpsc::Sender<Event>,
    voting: watch::Receiver<bool>,
    stopping: watch::Receiver<bool>,
    round_trips: watch::Receiver<Vec<Option<Duration>>>,
    /// By connection.
    sidecars: Mutex<HashMap<usize, (Region, Vitals)>>,
    relay: Mutex<Relay>,
    next_warning: Mutex<Instant>,
}

impl Host {
    pub fn new(
        local: Arc<Local>,
        events: mpsc::Sender<Event>,
        voting: watch::Receiver<bool>,
        stopping: watch::Receiver<bool>,
        round_trips: watch::Receiver<Vec<Option<Duration>>>,
    ) -> Arc<Self> {
        let (sidecars, next_warning) = (Mutex::default(), Mutex::new(Instant::now()));
        Arc::new(Self {
            local,
            events,
            voting,
            stopping,
            round_trips,
            sidecars,
            relay: Mutex::default(),
            next_warning,
        })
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
        match Guest::admit(incoming, &self.local).await {
            Ok(mut guest) => {
                if let Err(error) = self.attend(&mut guest).await {
                    debug!(%address, "a connection ended: {:?}", format!("{error:#}"));
                }
                let id = guest.channel.connection().stable_id();
                self.sidecars.lock().expect("no holder panics").remove(&id);
                self.relay.lock().expect("no holder panics").leave(id);
            }
            Err(error) if Guest::just_left(&error) => {
                debug!(%address, "a peer left while connecting")
            }
            Err(error) => {
                let mut next_warning = self.next_warning.lock().expect("no holder panics");
                if Instant::now() >= *next_warning {
                    *next_warning = Instant::now() + Duration::from_secs(5);
                    warn!(%address, "turned a peer away: {:?}", format!("{error:#}"));
                }
            }
        }
    }

    async fn attend(&self, guest: &mut Guest) -> Result<()> {
        let (route, mut meter) = match guest.peer {
            Peer::FrontEnd(_) => (Some(self.local.route(guest.peer, &guest.channel)), None),
            Peer::Site(site) => (None, Some(Meter::new(&self.local, site))),
        };
        let mut distrusted = pin!(guest.distrusted(&self.local));
        let mut pulses = interval(PULSE_INTERVAL);
        pulses.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut voting, mut stopping) = (self.voting.clone(), self.stopping.clone());
        voting.mark_changed();
        loop {
            tokio::select! {
                delivery = guest.channel.receive() => {
                    let delivery = delivery?;
                    route.iter().for_each(|route| route.claim());
                    self.handle(guest, delivery).await?;
                    continue;
                }
                _ = pulses.tick() => {
                    meter.iter_mut().for_each(|meter| meter.read(guest.channel.connection()));
                    let round_trips = self.round_trips.borrow().clone();
                    guest.channel.sender().send(&Frame::Pulse(Pulse { clock: wall_clock(), round_trips }));
                    continue;
                }
                () = &mut distrusted => bail!("its certificate is no longer trusted"),
                changed = voting.changed() => changed?,
                changed = stopping.changed() => changed?,
            }
            guest.channel.sender().send(&Frame::Voting(*voting.borrow() && !*stopping.borrow()));
        }
    }

    async fn handle(&self, guest: &Guest, delivery: Delivery) -> Result<()> {
        for frame in &delivery.frames {
            match (frame, guest.identity.role) {
                (Frame::Protocol(Message::Key(key, KeyMessage::Chosen { header, .. })), _)
                    if header.value.is_some() =>
                {
                    self.relay.lock().expect("no holder panics").hint(key);
                }
                (Frame::Protocol(message), role)
                    if role == Role::Admin || !message.is_for_operators() => {}
                (Frame::Relay(number, request), Role::Sidecar) => {
                    let counts = self
                        .relay
                        .lock()
                        .expect("no holder panics")
                        .handle(&guest.channel, request);
                    guest.channel.sender().send(&Frame::Relayed(*number, counts));
                }
                (Frame::Vitals(vitals), Role::Sidecar) => {
                    let entry = (guest.identity.region.clone(), vitals.clone());
                    let id = guest.channel.connection().stable_id();
                    self.sidecars.lock().expect("no holder panics").insert(id, entry);
                }
                (Frame::Inquire | Frame::Rebuild, Role::Admin) => {
                    let status = self.inquire(*frame == Frame::Rebuild).await?;
                    guest.channel.sender().send(&Frame::Status(status));
                }
                _ => bail!("a frame that a {} may not send", guest.identity.role),
            }
        }
        self.events.send(Event::Frames(guest.peer, delivery)).await.ok();
        Ok(())
    }

    async fn inquire(&self, rebuild: bool) -> Result<Status> {
        let (reply, status) = oneshot::channel();
        self.events.send(Event::Inquire { rebuild, reply }).await.ok();
        let status = status.await?;
        let sidecars = self.sidecars.lock().expect("no holder panics").values().cloned().collect();
        Ok(Status { sidecars, ..status })
    }
}
