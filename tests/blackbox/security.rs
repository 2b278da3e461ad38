//! Who gets to talk to a site, and as what.

use std::sync::Arc;
use std::time::Duration;

use pando::plan::{Plan, SiteId};
use pando::protocol::ids::{Incarnation, Key};
use pando::protocol::message::{KeyMessage, Message, SiteMessage};
use pando::protocol::reconfig::mover::catalog_key;
use pando::transport::channel::Channel;
use pando::transport::dial::dial;
use pando::transport::local::Local;
use pando::transport::network::Network;
use pando::transport::tls::authority::Authority;
use pando::transport::tls::credentials::Credentials;
use pando::transport::tls::identity::{Identity, Role};
use pando::transport::wire::Frame;
use quinn::crypto::rustls::QuicClientConfig;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::support::*;

fn read(cluster: &Cluster, name: &str) -> String {
    std::fs::read_to_string(cluster.path(name)).unwrap()
}

/// Node `a` of the cluster, with the credentials that `init` wrote under `name`.
fn network(cluster: &Cluster, name: &str) -> Network {
    network_on(REPLICATED, cluster, name)
}

fn network_on(plan: &str, cluster: &Cluster, name: &str) -> Network {
    let config: toml::Table = read(cluster, "admin.toml").parse().unwrap();
    let [cert, key] = ["pem", "key"].map(|ending| read(cluster, &format!("keys/{name}.{ending}")));
    let credentials = Credentials::new(&read(cluster, "common/ca.pem"), &cert, &key).unwrap();
    let (id, plan) = (config["deployment"].as_str().unwrap().into(), Plan::parse(plan).unwrap());
    let mut network = Network::new(id, "a".parse().unwrap(), plan, credentials);
    let address = config["addresses"]["b"].as_str().unwrap().parse().unwrap();
    network.addresses.insert("b".parse().unwrap(), address);
    network
}

fn local(network: Network, role: Role) -> Arc<Local> {
    let catalog = network.catalog();
    Local::new(network, role, catalog.groups().next().unwrap(), Incarnation(rand::random()))
}

async fn dial_b(network: Network, role: Role) -> Result<Channel, String> {
    dial(&local(network, role), SiteId(1), 0).await.map_err(|error| format!("{error:#}"))
}

async fn refusal(network: Network, role: Role) -> String {
    dial_b(network, role).await.err().expect("the site let the peer in")
}

#[tokio::test]
async fn a_certificate_admits_its_own_role_and_no_other() {
    let cluster = start(REPLICATED);
    let sidecar = network(&cluster, "sidecar-a");
    assert_eq!(
        refusal(sidecar.clone(), Role::Site).await,
        "refused: the certificate does not name a.site.pando"
    );
    assert_eq!(
        refusal(sidecar.clone(), Role::Admin).await,
        "refused: the certificate does not name admin.pando"
    );
    assert!(
        refusal(network(&cluster, "site-c"), Role::Site).await.contains("does not name a.site")
    );
    let other_plan = REPLICATED.replace(r#""a", "b", "c""#, r#""c", "b", "a""#);
    assert!(
        refusal(network_on(&other_plan, &cluster, "sidecar-a"), Role::Sidecar)
            .await
            .contains("plans differ")
    );

    let forged = sidecar.catalog().propose(&Plan::parse(&other_plan).unwrap()).unwrap();
    let read_plans = KeyMessage::Read { tag: <_>::default(), body_limit: 0 };
    for forbidden in [
        Frame::Rebuild,
        Frame::Protocol(Message::Site(<_>::default(), SiteMessage::Enlist(None))),
        Frame::Protocol(Message::Key(catalog_key(), read_plans)),
    ] {
        let mut channel = dial_b(sidecar.clone(), Role::Sidecar).await.unwrap();
        channel.sender().send(&Frame::Catalog(Box::new(forged.clone())));
        channel.sender().send(&forbidden);
        while let Ok(delivery) = channel.receive().await {
            let is_routine = |it: &Frame| {
                matches!(
                    it,
                    Frame::Voting(true)
                        | Frame::Heartbeat(_)
                        | Frame::Progress(_)
                        | Frame::Catalog(_)
                        | Frame::HasOutdatedPeers(false)
                )
            };
            assert!(delivery.frames.iter().all(is_routine));
        }
    }
    assert_eq!(cluster.status()["epoch"], 1);
}

#[tokio::test]
async fn a_peer_from_another_authority_or_without_a_certificate_gets_nothing() {
    let cluster = start(REPLICATED);
    let (honest, ca) = (network(&cluster, "sidecar-a"), read(&cluster, "common/ca.pem"));
    let other = Authority::new("other").unwrap();
    let issued =
        other.issue(&[Identity { role: Role::Sidecar, region: honest.region.clone() }]).unwrap();
    // The stranger trusts the site, so that only the site's own check can stop it.
    let both = format!("{ca}{}", other.own.certificate);
    let credentials = Credentials::new(&both, &issued.certificate, &issued.key).unwrap();
    let mut stranger = honest.clone();
    stranger.credentials = credentials;
    let error = refusal(stranger, Role::Sidecar).await;
    assert!(error.contains("UnknownIssuer"), "{error}");

    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes()).unwrap()).unwrap();
    #[allow(deprecated, reason = "ring is the only provider here")]
    let mut tls =
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    tls.alpn_protocols = vec![b"pando".into()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = honest.address(&"b".parse().unwrap()).unwrap().to_string().parse().unwrap();
    let error = match endpoint.connect_with(config, address, "b.site.pando").unwrap().await {
        Ok(connection) => connection.closed().await,
        Err(error) => error,
    };
    assert!(error.to_string().contains("no certificates"), "{error}");
}

#[tokio::test]
async fn a_sidecar_that_dialled_twice_is_answered_on_the_connection_that_it_kept() {
    let cluster = start(REPLICATED);
    let local = local(network(&cluster, "sidecar-a"), Role::Sidecar);
    let mut kept = dial(&local, SiteId(1), 0).await.unwrap();
    drop(dial(&local, SiteId(1), 1).await.unwrap());
    let read = KeyMessage::Read { tag: <_>::default(), body_limit: 0 };
    kept.sender().send(&Frame::Protocol(Message::Key(Key::new(0, "k".into()), read)));
    let report = async {
        while !kept
            .receive()
            .await
            .unwrap()
            .frames
            .iter()
            .any(|it| matches!(it, Frame::Protocol(_)))
        {}
    };
    tokio::time::timeout(Duration::from_secs(30), report).await.unwrap();
}
