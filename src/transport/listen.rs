//! A site's listening port, which lets in only the nodes of its own deployment and plan.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use quinn::{ConnectionError, Endpoint, Incoming, TransportErrorCode};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::capacity::{Capacity, Denial, HandshakePlace, PeerPlace};
use super::channel::Channel;
use super::emulator::socket;
use super::local::Local;
use super::network::Network;
use super::tls::credentials::PeerCertificates;
use super::tls::identity::{Identity, Role};
use super::udp;
use super::wire::{Frame, Hello};
use crate::plan::Epoch;
use crate::protocol::ids::Peer;

/// The code with which a site closes a connection for a group that it is not in.
pub(super) const NOT_SERVED: u32 = 2;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Listener {
    endpoint: Endpoint,
    capacity: Capacity,
}

/// A dialler that has yet to show who it is.
pub struct Handshake {
    incoming: Incoming,
    place: HandshakePlace,
}

impl Handshake {
    pub fn remote_address(&self) -> SocketAddr {
        self.incoming.remote_address()
    }
}

/// A node whose certificate bears out who it says it is.
pub struct InboundPeer {
    pub identity: Identity,
    pub peer: Peer,
    pub channel: Channel,
    certificates: PeerCertificates,
    _place: PeerPlace,
}

impl Listener {
    pub fn new(socket: UdpSocket, network: &Network) -> Result<Self> {
        let server = (*network.credentials.current().server).clone();
        udp::enlarge_buffers(&socket);
        udp::warn_of_small_buffers(&socket);
        let endpoint = socket::endpoint(socket::socket(socket, None)?, Some(server))?;
        Ok(Self { endpoint, capacity: Capacity::default() })
    }

    pub async fn accept(&self) -> Option<Handshake> {
        loop {
            let incoming = self.endpoint.accept().await?;
            let from = incoming.remote_address().ip();
            match self.capacity.begin_handshake(from, incoming.remote_address_validated()) {
                Ok(place) => return Some(Handshake { incoming, place }),
                // It fails only for an address that is validated already.
                Err(Denial::ValidateAddress) => drop(incoming.retry()),
                Err(Denial::TooManyHandshakes) => incoming.refuse(),
            }
        }
    }

    /// Tells every peer, so that none has to wait for silence.
    pub async fn close(&self) {
        self.endpoint.close(0u32.into(), b"the site is shutting down");
        timeout(Duration::from_millis(100), self.endpoint.wait_idle()).await.ok();
    }
}

impl InboundPeer {
    /// Whether a failure to admit a peer is no fault: it hung up, as a spare dial does, or was
    /// behind or ahead in a change of plan.
    pub fn is_harmless(error: &anyhow::Error) -> bool {
        error.chain().any(|cause| match cause.downcast_ref() {
            Some(ConnectionError::ConnectionClosed(close)) => {
                close.error_code == TransportErrorCode::APPLICATION_ERROR
            }
            Some(ConnectionError::ApplicationClosed(_) | ConnectionError::TimedOut) => true,
            _ => {
                cause.downcast_ref().is_some_and(|it: &WrongIdentity| it.is_transient)
                    || cause.is::<std::io::Error>()
                    || cause.is::<tokio::time::error::Elapsed>()
            }
        })
    }

    /// Ends once the site's own credentials no longer trust the peer's certificate.
    pub fn distrusted(&self, local: &Local) -> impl Future<Output = ()> + use<> {
        let credentials = local.network.credentials.clone();
        let certificates = self.certificates.clone();
        async move { credentials.distrust(&certificates).await }
    }

    /// `find` gives the site's part in the group with a fingerprint.
    pub async fn admit<T: AsRef<Local>>(
        Handshake { incoming, place }: Handshake,
        network: &Network,
        find: impl Fn(u64) -> Option<Arc<T>>,
    ) -> Result<(Self, Arc<T>)> {
        let greet = async {
            let connection =
                incoming.accept_with(network.credentials.current().server.clone())?.await?;
            let refuse = |code: u32, error: anyhow::Error| {
                connection.close(code.into(), error.to_string().as_bytes());
                error
            };
            let certificates = PeerCertificates::of(&connection, None);
            if network.credentials.is_revoked(&certificates) {
                return Err(refuse(1, anyhow!("the certificate is revoked")));
            }
            let place = place.admit().map_err(|error| refuse(1, error))?;
            let mut channel =
                Channel::new(connection.clone(), connection.accept_bi().await?, None, network);
            let hello = channel
                .greeting()
                .await
                .and_then(|frame| check(frame, &certificates.chain, network));
            let Hello { newest_version, plan_fingerprint, identity, incarnation, .. } =
                hello.map_err(|error| refuse(1, error))?;
            let version = channel.negotiate(newest_version);
            let endpoint = find(plan_fingerprint);
            if version > 1 || endpoint.is_some() {
                channel.sender().send(&Frame::Welcome { version });
            }
            channel.sender().send_catalog(network);
            let Some(endpoint) = endpoint else {
                // An operator tries a plan's sites before the plan is agreed.
                let is_ahead = channel.sender().epoch() > Epoch::FIRST;
                // Whichever of the two is behind learns of the newer plan before they part.
                if version > 1
                    && let Frame::Catalog(catalog) = channel.greeting().await?
                    && matches!(identity.role, Role::Site | Role::Admin)
                {
                    network.hear(catalog.into());
                }
                return Err(refuse(
                    NOT_SERVED,
                    WrongIdentity { is_transient: network.catalog().revision > 0 || is_ahead }
                        .into(),
                ));
            };
            let peer = match identity.role {
                Role::Site => {
                    let site = (*endpoint).as_ref().plan.site_id(&identity.region);
                    Peer::Site(site.ok_or_else(|| refuse(1, anyhow!("no such site")))?)
                }
                Role::Sidecar | Role::Admin | Role::Leader => Peer::FrontEnd(incarnation),
            };
            channel.sender().send(&Frame::Admitted);
            Ok((Self { identity, peer, channel, certificates, _place: place }, endpoint))
        };
        timeout(GREETING_TIMEOUT, greet).await.context("no greeting")?
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{}", match is_transient {
    true => "the site has no part in that plan, or not yet",
    false => "the two plans differ in sites, splits, shards or quorums; give every node the same \
              plan, and change it with `pando apply`",
})]
struct WrongIdentity {
    /// The nodes differ only in how far a change of plan has come.
    is_transient: bool,
}

fn check(frame: Frame, chain: &[CertificateDer], network: &Network) -> Result<Hello> {
    let Frame::Hello(hello) = frame else { bail!("the first frame is not a greeting") };
    ensure!(
        chain.first().is_some_and(|leaf| hello.identity.is_named_in(leaf)),
        "the certificate does not name {}",
        hello.identity.dns_name()
    );
    ensure!(
        hello.deployment == network.deployment,
        "the two nodes belong to different deployments"
    );
    ensure!(
        hello.newest_version > 1 || network.catalog().revision == 0,
        "the plan has changed, which this release cannot follow; upgrade it"
    );
    Ok(hello)
}
