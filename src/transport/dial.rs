//! The connection from a node to one site: opening it, watching it, and opening it again.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use quinn::{ConnectError, ConnectionError};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until, timeout};
use tracing::{debug, info, warn};

use super::backlog::CHECK_INTERVAL;
use super::backoff::Backoff;
use super::channel::{Channel, Delivery};
use super::emulator::impairments::EmulatedPath;
use super::listen::NOT_SERVED;
use super::local::Local;
use super::meter::Meter;
use super::ports::Ports;
use super::tls::credentials::PeerCertificates;
use super::tls::identity::{Identity, Role};
use super::vetting::Vetting;
use super::wire::{self, Frame, Hello};
use crate::clock::wall_clock;
use crate::plan::SiteId;
use crate::protocol::ids::{GroupId, Peer};
use crate::protocol::queueing::Queueing;
use crate::protocol::reconfig::catalog::Member;

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// Between the starts of two handshakes. The later one runs beside the earlier.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const MAX_HANDSHAKES: usize = 4;
/// A connection that ends sooner counts as one more failed attempt.
const SHORT_LIFE: Duration = Duration::from_secs(2);
/// On top of two round trips.
const SILENCE_BEFORE_DOWN: Duration = Duration::from_millis(500);
/// Sites that start together are not worth a warning.
const FAILING_BEFORE_WARNING: Duration = Duration::from_secs(2);

/// Connects once, from a fresh UDP port and with the name resolved anew. `attempt` picks among the
/// name's addresses.
pub async fn dial(local: &Local, site: SiteId, attempt: usize) -> Result<Channel> {
    dial_from(&Mutex::default(), local, site, attempt).await
}

fn lock(ports: &Mutex<Ports>) -> MutexGuard<'_, Ports> {
    ports.lock().expect("no holder panics")
}

fn certificate_name(local: &Local, site: SiteId) -> String {
    Identity { role: Role::Site, region: local.member(site).region }.dns_name()
}

async fn dial_from(
    ports: &Mutex<Ports>,
    local: &Local,
    site: SiteId,
    attempt: usize,
) -> Result<Channel> {
    let network = &local.network;
    let Member { region, shard } = local.member(site);
    let address = network.address(&region)?.of_shard(shard)?;
    let path = network.wan.as_ref().and_then(|wan| wan.path(&network.region, &region));
    let delay = path.as_ref().map_or(Duration::ZERO, EmulatedPath::usual_delay);
    let connect = async {
        let found = tokio::net::lookup_host((address.host.as_str(), address.port)).await;
        let found: Vec<SocketAddr> = found.context("cannot resolve the name")?.collect();
        let remote = *found.iter().cycle().nth(attempt % 64).context("the name has no address")?;
        let endpoint = lock(ports).endpoint_for(remote, path, local.role)?;
        let config = network.credentials.current().client.clone();
        let handshake = endpoint.connect_with(config, remote, &certificate_name(local, site));
        if matches!(handshake, Err(ConnectError::EndpointStopping)) {
            lock(ports).close_all();
        }
        let connection = handshake?.await?;
        ensure!(
            !network.credentials.is_revoked(&PeerCertificates::of(&connection, None)),
            "the site's certificate is revoked"
        );
        let streams = connection.open_bi().await?;
        let mut channel =
            Channel::new(connection.clone(), streams, Some(local.group.epoch), network);
        match (greet(&mut channel, local).await, connection.close_reason()) {
            (Ok(()), _) => Ok(channel),
            (_, Some(ConnectionError::ApplicationClosed(close))) => {
                let reason =
                    format!("refused: {}", String::from_utf8_lossy(&close.reason).escape_debug());
                Err(if close.error_code == NOT_SERVED.into() {
                    NotServed(reason).into()
                } else {
                    anyhow!(reason)
                })
            }
            (_, Some(error)) => Err(error.into()),
            (Err(error), None) => Err(error),
        }
    };
    let result = timeout(DIAL_TIMEOUT + 8 * delay, connect).await;
    result.unwrap_or_else(|_| Err(anyhow!("no answer from {address} (UDP)")))
}

async fn greet(channel: &mut Channel, local: &Local) -> Result<()> {
    let network = &local.network;
    channel.sender().send(&Frame::Hello(Hello {
        newest_version: wire::VERSION,
        deployment: network.deployment.clone(),
        plan_fingerprint: local.group.fingerprint,
        identity: Identity { role: local.role, region: network.region.clone() },
        incarnation: local.incarnation,
    }));
    let Frame::Welcome { version } = channel.greeting().await? else {
        bail!("the site sent no welcome")
    };
    if channel.negotiate(version) == 1 {
        ensure!(
            network.catalog().revision == 0,
            "the site's release is too old for a changed plan"
        );
        return Ok(());
    }
    let Frame::Catalog(catalog) = channel.greeting().await? else {
        bail!("the site sent no plans")
    };
    // The first change of plan makes the operator's first plan everyone's, and a site must never lose
    // sight of how long the leases that it has granted last.
    let configured = network.catalog();
    let theirs = catalog.newest();
    let ours = configured.newest();
    let is_same_first = catalog.revision == 0
        && configured.revision == 0
        && theirs.fingerprint() == ours.fingerprint();
    ensure!(
        local.role != Role::Admin || !is_same_first || theirs.stores_alike(ours),
        "the site runs with other leases than the config's plan has; put the original plan back, and \
         change it with `pando apply`"
    );
    network.hear(catalog.into());
    channel.sender().send_catalog(network);
    ensure!(channel.greeting().await? == Frame::Admitted, "the site did not end its greeting");
    Ok(())
}

/// The site is up, of this deployment and able to change plans, but is not in the group.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NotServed(String);

pub struct LinkEvent {
    pub group: GroupId,
    pub site: SiteId,
    pub news: LinkNews,
}

pub enum LinkNews {
    /// The round trip, or `None` while the site is silent or does not vote.
    State(Option<Duration>),
    /// Several times a second while messages wait, and once more when they no longer do.
    Queueing(Queueing),
    Frames(Delivery),
}

pub struct Link<E> {
    pub local: Arc<Local>,
    pub site: SiteId,
    pub events: mpsc::Sender<E>,
}

impl<E: From<LinkEvent>> Link<E> {
    /// Keeps the link up for as long as the future is polled.
    pub async fn maintain(self) {
        let mut redial = Redial::new(&self.local, self.site);
        let mut channel = redial.connect().await;
        loop {
            debug!(site = self.name(), "connected");
            let connected_at = Instant::now();
            // The connection keeps its port to itself, so that a redial tries another path.
            let earlier = std::mem::replace(&mut redial, Redial::new(&self.local, self.site));
            let replacement = self.watch(&mut channel, &mut redial).await;
            self.report(LinkNews::State(None)).await;
            drop(channel);
            channel = match replacement {
                Ok(replacement) => replacement,
                Err(error) => {
                    debug!(site = self.name(), "connection lost: {error:#}");
                    if connected_at.elapsed() < SHORT_LIFE {
                        redial = earlier;
                    }
                    redial.connect().await
                }
            };
        }
    }

    fn name(&self) -> String {
        self.local.member(self.site).to_string()
    }

    async fn report(&self, news: LinkNews) {
        self.events
            .send(LinkEvent { group: self.local.group, site: self.site, news }.into())
            .await
            .ok();
    }

    /// Runs until the connection fails, the site is no longer trusted, or the connection falls silent
    /// and a new one gets through.
    async fn watch(&self, channel: &mut Channel, redial: &mut Redial) -> Result<Channel> {
        let _route = self.local.route(Peer::Site(self.site), channel);
        let connection = channel.connection().clone();
        let mut checks = interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut packets = 0;
        let mut last_heard = Instant::now();
        let mut voting = false;
        let mut silent = false;
        let certificates =
            PeerCertificates::of(&connection, Some(certificate_name(&self.local, self.site)));
        let mut distrusted = pin!(self.local.network.credentials.distrust(&certificates));
        let mut queueing = Queueing::default();
        let mut reported = None;
        let mut catalogs = self.local.network.catalog_changes();
        catalogs.mark_changed();
        let mut meter = Meter::new(&self.local, self.site);
        let mut vetting = Vetting::begin(&self.local, self.site, channel.sender().clone());
        loop {
            tokio::select! {
                delivery = channel.receive() => {
                    let delivery = delivery?;
                    for frame in &delivery.frames {
                        vetting.hear(frame, connection.rtt());
                        match frame {
                            Frame::Voting(now) => voting = *now,
                            Frame::Heartbeat(heartbeat) => meter.compare_clocks(heartbeat.clock, wall_clock(), connection.rtt()),
                            Frame::Catalog(catalog) => self.local.network.hear(catalog.clone().into()),
                            _ => {}
                        }
                    }
                    silent = false;
                    if vetting.is_rolled_back {
                        voting = false;
                        continue;
                    }
                    self.report(LinkNews::Frames(delivery)).await;
                    if reported.is_some() == voting {
                        continue;
                    }
                }
                _ = checks.tick() => {
                    meter.read(&connection);
                    vetting.ask_if_due();
                    let received = connection.stats().udp_rx.datagrams;
                    if received != packets {
                        packets = received;
                        last_heard = Instant::now();
                    }
                    silent = last_heard.elapsed() > SILENCE_BEFORE_DOWN + 2 * connection.rtt();
                    if !silent {
                        self.local.network.history.note(self.local.plan.region(self.site), connection.rtt());
                        redial.call_off();
                    }
                    channel.report(Queueing::default());
                    let before = std::mem::replace(&mut queueing, channel.sender().queueing());
                    if before.max(queueing) != Queueing::default() {
                        self.report(LinkNews::Queueing(queueing)).await;
                    }
                }
                Ok(()) = catalogs.changed() => channel.sender().send_catalog(&self.local.network),
                replacement = redial.connect(), if silent => return Ok(replacement),
                () = &mut distrusted => bail!("the site's certificate is no longer trusted"),
            }
            // Whole milliseconds, so that a steady link wakes nobody.
            let round_trip = Duration::from_millis(connection.rtt().as_millis() as u64);
            let state = (voting && !silent).then_some(round_trip);
            if state != reported {
                reported = state;
                self.report(LinkNews::State(state)).await;
            }
        }
    }
}

/// The attempts to reach a site.
struct Redial {
    local: Arc<Local>,
    site: SiteId,
    ports: Arc<Mutex<Ports>>,
    handshakes: JoinSet<Result<Channel>>,
    attempts: usize,
    pauses: Backoff,
    next_at: Instant,
    /// `None` while no connection is wanted.
    began: Option<Instant>,
    last_warning: Option<String>,
}

impl Redial {
    fn new(local: &Arc<Local>, site: SiteId) -> Self {
        Self {
            local: local.clone(),
            site,
            ports: Arc::default(),
            handshakes: JoinSet::new(),
            attempts: 0,
            pauses: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
            next_at: Instant::now(),
            began: None,
            last_warning: None,
        }
    }

    /// Tries until it succeeds. If the call is cancelled, the next goes on from there.
    async fn connect(&mut self) -> Channel {
        let began = *self.began.get_or_insert_with(Instant::now);
        let site = self.local.member(self.site).to_string();
        loop {
            tokio::select! {
                () = sleep_until(self.next_at), if self.handshakes.len() < MAX_HANDSHAKES => {
                    self.start_handshake();
                }
                Some(ended) = self.handshakes.join_next() => match ended.unwrap_or_else(|panic| Err(panic.into())) {
                    Ok(channel) => {
                        self.handshakes = JoinSet::new();
                        self.last_warning.take().inspect(|_| info!(site, "connected again"));
                        return channel;
                    }
                    Err(error) => {
                        let warning = Some(format!("{error:#}"));
                        if began.elapsed() >= FAILING_BEFORE_WARNING && warning != self.last_warning {
                            warn!(site, "cannot connect, still trying: {error:#}");
                            self.last_warning = warning;
                        }
                    }
                },
            }
        }
    }

    fn start_handshake(&mut self) {
        let local = self.local.clone();
        let ports = self.ports.clone();
        let (site, attempt) = (self.site, self.attempts);
        self.handshakes.spawn(async move { dial_from(&ports, &local, site, attempt).await });
        self.attempts += 1;
        self.next_at = Instant::now() + self.pauses.next_pause();
    }

    /// The old connection works. The port stays for its life, in case that does not last.
    fn call_off(&mut self) {
        if self.began.is_some() {
            *self = Self { ports: self.ports.clone(), ..Self::new(&self.local, self.site) };
        }
        lock(&self.ports).close_expired();
    }
}
