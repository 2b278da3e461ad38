//! Who gets to talk to a site, and as what.

use std::sync::Arc;
use std::time::Duration;

use pando::plan::{Plan, SiteId};
use pando::protocol::{Key, KeyMessage, Message};
use pando::transport::wire::Frame;
use pando::transport::{Authority, Channel, Credentials, Identity, Local, Network, Role, dial};
use quinn::crypto::rustls::QuicClientConfig;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::support::*;

fn read(cluster: &Cluster, name: &str) -> String {
    std::fs::read_to_string(cluster.path(name)).unwrap()
}

/// Node `a` of the cluster, with the credentials that `init` wrote under `name`.
fn network(cluster: &Cluster, name: &str) -> Network {
    let config: toml::Table = read(cluster, "admin.toml").parse().unwrap();
    let [cert, key] = ["pem", "key"].map(|ending| read(cluster, &format!("keys/{name}.{ending}")));
    Network {
        deployment: config["deployment"].as_str().unwrap().into(),
        region: "a".parse().unwrap(),
        plan: Arc::new(Plan::parse(REPLICATED).unwrap()),
        credentials: Credentials::new(&read(cluster, "common/ca.pem"), &cert, &key).unwrap(),
        sites: vec![
            (config["addresses"]["b"].as_str().unwrap().parse().unwrap(), Duration::ZERO);
            3
        ],
    }
}

async fn dial_b(network: Network, role: Role) -> Result<Channel, String> {
    dial(&Local::new(network, role), SiteId(1), 0).await.map_err(|error| format!("{error:#}"))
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
    let plan =
        Arc::new(Plan::parse(&REPLICATED.replace(r#""a", "b", "c""#, r#""c", "b", "a""#)).unwrap());
    assert!(
        refusal(Network { plan, ..sidecar.clone() }, Role::Sidecar).await.contains("plans differ")
    );

    let mut channel = dial_b(sidecar, Role::Sidecar).await.unwrap();
    channel.sender().send(&Frame::Rebuild);
    while let Ok(delivery) = channel.receive().await {
        assert!(
            delivery.frames.iter().all(|it| matches!(it, Frame::Voting(true) | Frame::Pulse(_)))
        );
    }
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
    let error = refusal(Network { credentials, ..honest.clone() }, Role::Sidecar).await;
    assert!(error.contains("UnknownIssuer"), "{error}");

    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes()).unwrap()).unwrap();
    #[allow(deprecated, reason = "ring is the only provider here")]
    let mut tls =
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    tls.alpn_protocols = vec![b"pando".into()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = honest.sites[0].0.to_string().parse().unwrap();
    let error = match endpoint.connect_with(config, address, "b.site.pando").unwrap().await {
        Ok(connection) => connection.closed().await,
        Err(error) => error,
    };
    assert!(error.to_string().contains("no certificates"), "{error}");
}

#[tokio::test]
async fn a_sidecar_that_dialled_twice_is_answered_on_the_connection_that_it_kept() {
    let cluster = start(REPLICATED);
    let local = Local::new(network(&cluster, "sidecar-a"), Role::Sidecar);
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
