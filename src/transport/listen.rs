//! A site's listening port, which lets in only the nodes of its own deployment and plan.

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use quinn::{ConnectionError, Endpoint, Incoming, TransportErrorCode};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::wire::{Frame, Hello};
use super::{Channel, Identity, Local, Role, wan};
use crate::protocol::Peer;

const MAX_CONNECTIONS: usize = 8192;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Listener(Endpoint);

/// A node whose certificate bears out who it says it is.
pub struct Guest {
    pub identity: Identity,
    pub peer: Peer,
    pub channel: Channel,
    chain: Vec<CertificateDer<'static>>,
}

impl Listener {
    pub fn new(socket: UdpSocket, local: &Local) -> Result<Self> {
        let server = (*local.network.credentials.current().server).clone();
        Ok(Self(wan::endpoint(socket, Some(server), Duration::ZERO)?))
    }

    pub async fn accept(&self) -> Option<Incoming> {
        loop {
            let incoming = self.0.accept().await?;
            if self.0.open_connections() < MAX_CONNECTIONS {
                return Some(incoming);
            }
            incoming.refuse();
        }
    }

    /// Tells every peer, so that none has to wait for silence.
    pub async fn close(&self) {
        self.0.close(0u32.into(), b"the site is shutting down");
        timeout(Duration::from_millis(100), self.0.wait_idle()).await.ok();
    }
}

impl Guest {
    /// Whether a failure to admit a peer only means that it hung up, as a spare dial does.
    pub fn just_left(error: &anyhow::Error) -> bool {
        error.chain().any(|cause| match cause.downcast_ref() {
            Some(ConnectionError::ConnectionClosed(close)) => {
                close.error_code == TransportErrorCode::APPLICATION_ERROR
            }
            Some(ConnectionError::ApplicationClosed(_) | ConnectionError::TimedOut) => true,
            _ => cause.is::<std::io::Error>() || cause.is::<tokio::time::error::Elapsed>(),
        })
    }

    /// Ends once the site's own credentials no longer trust the guest's certificate.
    pub fn distrusted(&self, local: &Local) -> impl Future<Output = ()> + use<> {
        let (credentials, chain) = (local.network.credentials.clone(), self.chain.clone());
        async move { credentials.distrust(&chain).await }
    }

    pub async fn admit(incoming: Incoming, local: &Local) -> Result<Self> {
        let greet = async {
            let connection =
                incoming.accept_with(local.network.credentials.current().server.clone())?.await?;
            let chain = connection
                .peer_identity()
                .and_then(|it| it.downcast().ok())
                .map_or(Vec::new(), |chain| *chain);
            let mut channel =
                Channel::new(connection.clone(), connection.accept_bi().await?, local);
            let checked = channel.greeting().await.and_then(|frame| check(frame, &chain, local));
            let (Hello { identity, newest_version, .. }, peer) = checked.inspect_err(|error| {
                connection.close(1u32.into(), error.to_string().as_bytes());
            })?;
            channel.sender().send(&Frame::Welcome { version: channel.negotiate(newest_version) });
            Ok(Self { identity, peer, channel, chain })
        };
        timeout(GREETING_TIMEOUT, greet).await.context("no greeting")?
    }
}

fn check(frame: Frame, chain: &[CertificateDer], local: &Local) -> Result<(Hello, Peer)> {
    let Frame::Hello(hello) = frame else { bail!("the first frame is not a greeting") };
    let Hello { deployment, plan_fingerprint, identity, incarnation, .. } = hello.clone();
    ensure!(
        chain.first().is_some_and(|leaf| identity.is_named_in(leaf)),
        "the certificate does not name {}",
        identity.dns_name()
    );
    let network = &local.network;
    ensure!(deployment == network.deployment, "the two nodes belong to different deployments");
    ensure!(
        plan_fingerprint == network.plan.fingerprint(),
        "the two plans differ in sites, splits or quorums; give every node the same plan"
    );
    let peer = match identity.role {
        Role::Site => Peer::Site(network.plan.site_id(&identity.region).context("no such site")?),
        Role::Sidecar | Role::Admin => Peer::FrontEnd(incarnation),
    };
    Ok((hello, peer))
}
