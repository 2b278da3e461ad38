//! Mutual TLS, and the QUIC settings for long links.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{TransportConfig, VarInt};
use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::version::TLS13;
use tokio::sync::watch;

use super::certificate::not_after;
use super::identity::Identity;
use super::revoked::RevokedKeys;

pub const STREAM_WINDOW_BYTES: u32 = 8 << 20;
pub const LARGE_IN_FLIGHT_BYTES: u32 = 32 << 20;

const ALPN: &[u8] = b"pando";
/// A link that stays silent for a few of these is taken for down.
const KEEP_ALIVE: Duration = Duration::from_millis(200);
const IDLE_TIMEOUT_MS: u32 = 10_000;
/// Nearly every packet has a reply that carries its acknowledgement for free.
const UNACKNOWLEDGED_PACKETS: u32 = 8;
/// Datagrams carry only short reports, of which the latest matters.
const DATAGRAM_BUFFER_BYTES: usize = 1024;

/// A node's certificate and the authorities that it trusts. Clones share their renewals.
#[derive(Clone)]
pub struct Credentials {
    configs: watch::Sender<Arc<TlsConfigs>>,
    revoked: watch::Sender<RevokedKeys>,
}

/// What the other end of a connection has presented.
#[derive(Clone)]
pub(crate) struct PeerCertificates {
    pub chain: Vec<CertificateDer<'static>>,
    /// The name under which it was dialled, or `None` if it is the one that dialled.
    dialled_as: Option<String>,
}

impl PeerCertificates {
    pub fn of(connection: &quinn::Connection, dialled_as: Option<String>) -> Self {
        let chain = connection.peer_identity().and_then(|it| it.downcast().ok());
        Self { chain: chain.map_or(Vec::new(), |chain| *chain), dialled_as }
    }
}

pub(crate) struct TlsConfigs {
    certificate: CertificateDer<'static>,
    authorities: Vec<CertificateDer<'static>>,
    verifier: Arc<dyn ClientCertVerifier>,
    site_verifier: Arc<WebPkiServerVerifier>,
    pub client: quinn::ClientConfig,
    pub server: Arc<quinn::ServerConfig>,
}

impl Credentials {
    /// From PEM texts. No error repeats any part of the key.
    pub fn new(authority: &str, certificate: &str, key: &str) -> Result<Self> {
        let authorities = certificates(authority).context("the CA file")?;
        let mut roots = RootCertStore::empty();
        for root in &authorities {
            roots.add(root.clone()).context("the CA file")?;
        }
        let chain = certificates(certificate).context("the certificate file")?;
        let key = private_key(key)?;
        let provider = provider();
        let roots = Arc::new(roots);

        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build()?;
        verifier
            .verify_client_cert(&chain[0], &chain[1..], UnixTime::now())
            .context("the CA does not vouch for the certificate")?;

        // Replayable 0-RTT data stays off on both sides, as it is by default.
        let mut server = rustls::ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key.clone_key())
            .context("the key does not belong to the certificate")?;
        server.alpn_protocols = vec![ALPN.into()];
        server.send_tls13_tickets = 0;
        let site_verifier =
            WebPkiServerVerifier::builder_with_provider(roots, provider.clone()).build()?;
        let mut client = rustls::ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_webpki_verifier(site_verifier.clone())
            .with_client_auth_cert(chain.clone(), key)?;
        client.alpn_protocols = vec![ALPN.into()];

        let mut server =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server)?));
        let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client)?));
        let transport = Arc::new(transport());
        server.transport_config(transport.clone()).max_incoming(1024);
        client.transport_config(transport);
        let certificate = chain[0].clone();
        let server = Arc::new(server);
        let loaded =
            TlsConfigs { certificate, authorities, verifier, site_verifier, client, server };
        Ok(Self { configs: watch::Sender::new(Arc::new(loaded)), revoked: <_>::default() })
    }

    pub(crate) fn current(&self) -> Arc<TlsConfigs> {
        self.configs.borrow().clone()
    }

    /// New connections use `renewed`. Those that are open last for as long as it trusts their peers.
    pub fn renew(&self, renewed: &Self) {
        self.configs.send_replace(renewed.current());
    }

    /// Replaces the list of revoked keys, for new connections and for those that are open.
    pub fn revoke(&self, keys: RevokedKeys) {
        self.revoked.send_replace(keys);
    }

    pub(crate) fn is_revoked(&self, peer: &PeerCertificates) -> bool {
        peer.chain.first().is_none_or(|leaf| self.revoked.borrow().covers(leaf))
    }

    fn trusts(&self, peer: &PeerCertificates) -> bool {
        let Some((leaf, rest)) = peer.chain.split_first() else { return false };
        let configs = self.current();
        let now = UnixTime::now();
        let is_vouched_for = match &peer.dialled_as {
            None => configs.verifier.verify_client_cert(leaf, rest, now).is_ok(),
            Some(name) => ServerName::try_from(name.as_str()).is_ok_and(|name| {
                configs.site_verifier.verify_server_cert(leaf, rest, &name, &[], now).is_ok()
            }),
        };
        is_vouched_for && !self.is_revoked(peer)
    }

    /// Ends once a renewal or a revocation has withdrawn the trust in the peer.
    pub(crate) async fn distrust(&self, peer: &PeerCertificates) {
        let mut renewals = self.configs.subscribe();
        let mut revocations = self.revoked.subscribe();
        while self.trusts(peer) {
            // Neither fails, since `self` holds the senders.
            tokio::select! {
                _ = renewals.changed() => {}
                _ = revocations.changed() => {}
            }
        }
    }

    /// When the node's certificate expires, and when the last of the authorities does, in seconds
    /// since 1970.
    pub fn expiries(&self) -> [Option<i64>; 2] {
        let loaded = self.current();
        [not_after(&loaded.certificate), loaded.authorities.iter().filter_map(not_after).max()]
    }

    pub fn require(&self, identity: &Identity) -> Result<()> {
        ensure!(
            identity.is_named_in(&self.current().certificate),
            "the certificate does not name {}; use the one issued for this {}",
            identity.dns_name(),
            identity.role
        );
        Ok(())
    }
}

/// For a port whose clients bring no certificates.
pub fn server_tls(certificate: &str, key: &str) -> Result<rustls::ServerConfig> {
    let chain = certificates(certificate).context("the certificate file")?;
    let builder = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?;
    builder
        .with_no_client_auth()
        .with_single_cert(chain, private_key(key)?)
        .context("the key does not belong to the certificate")
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // By default P-384 comes first, whose keys cost each handshake milliseconds.
    provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
    Arc::new(provider)
}

fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| anyhow!("the key file holds no private key in PEM"))
}

pub(crate) fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    all.ok().filter(|all| !all.is_empty()).context("it holds no certificate in PEM")
}

fn transport() -> TransportConfig {
    let mut acknowledgements = quinn::AckFrequencyConfig::default();
    acknowledgements
        .ack_eliciting_threshold(UNACKNOWLEDGED_PACKETS.into())
        .reordering_threshold(1u32.into());
    // Large frames can never fill these, so small ones always find room.
    let connection_window = LARGE_IN_FLIGHT_BYTES + 2 * STREAM_WINDOW_BYTES;
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(crate::transport::congestion::Factory))
        .ack_frequency_config(Some(acknowledgements))
        .initial_rtt(Duration::from_millis(100))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .max_concurrent_bidi_streams(1u32.into())
        .max_concurrent_uni_streams(1024u32.into())
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window((2 * connection_window).into())
        .send_window(connection_window.into())
        .datagram_send_buffer_size(DATAGRAM_BUFFER_BYTES)
        .datagram_receive_buffer_size(Some(DATAGRAM_BUFFER_BYTES));
    config
}
