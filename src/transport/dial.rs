//! The connection from a node to one site: opening it, watching it, and opening it again.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use quinn::{ConnectionError, Endpoint};
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tracing::{debug, info, warn};

use super::channel::{Channel, Delivery};
use super::emulator::impairments::EmulatedPath;
use super::emulator::socket;
use super::listen::NOT_SERVED;
use super::local::Local;
use super::meter::Meter;
use super::tls::identity::{Identity, Role};
use super::vetting::Vetting;
use super::wire::{self, Frame, Hello};
use crate::clock::wall_clock;
use crate::plan::SiteId;
use crate::protocol::ids::{GroupId, Peer};
use crate::protocol::reconfig::catalog::Member;

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// A handshake that has had no answer for this long gets a second one beside it.
const REDIAL_PAUSE: Duration = Duration::from_millis(400);
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// On top of two round trips.
const SILENCE_BEFORE_DOWN: Duration = Duration::from_millis(500);
/// Sites that start together are not worth a warning.
const FAILING_BEFORE_WARNING: Duration = Duration::from_secs(2);

/// Connects once, from a fresh UDP port and with the name resolved anew. `attempt` picks among the
/// name's addresses.
pub async fn dial(local: &Local, site: SiteId, attempt: usize) -> Result<Channel> {
    dial_from(&mut None, local, site, attempt).await
}

/// Leaves its endpoint for a later attempt: a new one zeroes 3 MB, which holds up the other links.
async fn dial_from(
    spare: &mut Option<Endpoint>,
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
        let from = match remote {
            _ if remote.ip().is_loopback() && remote.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = socket::socket(UdpSocket::bind(SocketAddr::new(from, 0))?, path)?;
        let endpoint = match spare.take() {
            Some(endpoint) => endpoint.rebind_abstract(socket).map(|()| endpoint)?,
            None => socket::endpoint(socket, None)?,
        };
        let name = Identity { role: Role::Site, region }.dns_name();
        let handshake =
            endpoint.connect_with(network.credentials.current().client.clone(), remote, &name)?;
        // Only now is it known not to have stopped.
        *spare = Some(endpoint);
        let connection = handshake.await?;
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
        let mut channel = self.dial_until_connected().await;
        loop {
            debug!(site = self.name(), "connected");
            let replacement = self.watch(&mut channel).await;
            self.report(LinkNews::State(None)).await;
            drop(channel);
            channel = match replacement {
                Ok(replacement) => replacement,
                Err(error) => {
                    debug!(site = self.name(), "connection lost: {error:#}");
                    self.dial_until_connected().await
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

    async fn dial_until_connected(&self) -> Channel {
        let began = Instant::now();
        let mut last_warning = None;
        let mut attempts = tokio::task::JoinSet::new();
        let mut pause = interval(REDIAL_PAUSE);
        pause.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut attempt = 0;
        let mut idle_endpoints = Vec::new();
        loop {
            tokio::select! {
                _ = pause.tick(), if attempts.len() < 4 => {
                    let local = self.local.clone();
                    let site = self.site;
                    let mut endpoint = idle_endpoints.pop();
                    attempts.spawn(async move {
                        (dial_from(&mut endpoint, &local, site, attempt).await, endpoint)
                    });
                    attempt += 1;
                }
                Some(ended) = attempts.join_next() => match ended.unwrap_or_else(|panic| (Err(panic.into()), None)) {
                    (Ok(channel), _) => {
                        last_warning.inspect(|_| info!(site = self.name(), "connected again"));
                        return channel;
                    }
                    (Err(error), endpoint) => {
                        idle_endpoints.extend(endpoint);
                        let warning = Some(format!("{error:#}"));
                        if began.elapsed() >= FAILING_BEFORE_WARNING && warning != last_warning {
                            warn!(site = self.name(), "cannot connect, still trying: {error:#}");
                            last_warning = warning;
                        }
                    }
                },
            }
        }
    }

    /// Runs until the connection fails, or falls silent and a new one gets through.
    async fn watch(&self, channel: &mut Channel) -> Result<Channel> {
        let _route = self.local.route(Peer::Site(self.site), channel);
        let connection = channel.connection().clone();
        let mut checks = interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut packets = 0;
        let mut last_heard = Instant::now();
        let mut voting = false;
        let mut silent = false;
        let mut redial = pin!(self.dial_until_connected());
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
                    }
                }
                Ok(()) = catalogs.changed() => channel.sender().send_catalog(&self.local.network),
                replacement = &mut redial, if silent => return Ok(replacement),
            }
            if !silent {
                redial.set(self.dial_until_connected());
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
