//! Trust that is withdrawn from a running deployment, and handshakes that never end.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use pando::transport::tls::authority::Authority;
use pando::transport::tls::identity::{Identity, Role};
use quinn::crypto::rustls::QuicClientConfig;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::support::*;

fn log_has(node: &Node, text: &str) -> bool {
    fs::read_to_string(node.log_path()).unwrap().contains(text)
}

fn reachable_sites(node: &Node) -> f64 {
    node.metric("pando_site_reachable")
}

#[test]
fn a_sidecar_leaves_the_sites_of_a_ca_that_it_no_longer_trusts() {
    let mut cluster = init(REPLICATED);
    let other = Authority::new("other").unwrap();
    let issued = other.issue(&[Identity { role: Role::Sidecar, region: "a".parse().unwrap() }]);
    let issued = issued.unwrap();
    let [shared_ca, own_ca] = ["common/ca.pem", "own-ca.pem"].map(|name| cluster.path(name));
    let both = fs::read_to_string(&shared_ca).unwrap() + &other.own.certificate;
    fs::write(&shared_ca, &both).unwrap();
    fs::write(&own_ca, &both).unwrap();
    fs::write(cluster.path("keys/sidecar-a.pem"), issued.certificate).unwrap();
    fs::write(cluster.path("keys/sidecar-a.key"), issued.key).unwrap();
    cluster.nodes[3].set("PANDO_TLS_CA", &own_ca);
    let cluster = cluster.started();
    let sidecar = &cluster.nodes[3];
    assert_eq!(sidecar.lines("SET k v"), "+OK|");

    // The sites go on trusting the sidecar, so only its own check can end the connections.
    fs::write(&own_ca, &other.own.certificate).unwrap();
    eventually("it has left every site", || reachable_sites(sidecar) == 0.0);
    assert!(sidecar.lines("GET k").starts_with("-TRYAGAIN"));
    fs::write(&own_ca, &both).unwrap();
    eventually("it is back", || sidecar.lines("GET k") == "$1|v|");
}

#[test]
fn a_revoked_key_loses_its_connections_on_either_side_and_gets_no_new_ones() {
    let mut cluster = init(REPLICATED);
    let lists = ["of-sites.pem", "of-sidecar.pem"].map(|name| cluster.path(name));
    lists.iter().for_each(|list| fs::write(list, "").unwrap());
    for node in &mut cluster.nodes {
        node.set("PANDO_TLS_REVOKED", &lists[usize::from(node.role == Role::Sidecar)]);
    }
    let cluster = cluster.started();
    let sidecar = &cluster.nodes[3];

    fs::copy(cluster.path("keys/site-b.pem"), &lists[1]).unwrap();
    eventually("the sidecar refuses b", || log_has(sidecar, "the site's certificate is revoked"));
    eventually("it keeps the others", || reachable_sites(sidecar) == 2.0);
    assert_eq!(sidecar.lines("SET k v"), "+OK|");

    fs::write(&lists[1], "site-b").unwrap();
    eventually("it keeps its list", || log_has(sidecar, "keeping the old revoked certificates"));
    assert!(reachable_sites(sidecar) <= 2.0);

    fs::copy(cluster.path("keys/sidecar-a.pem"), &lists[0]).unwrap();
    eventually("the sites refuse it", || log_has(sidecar, "refused: the certificate is revoked"));
    eventually("it has lost every site", || reachable_sites(sidecar) == 0.0);
}

#[test]
fn a_ca_that_has_expired_is_still_trusted() {
    let cluster = init(REPLICATED);
    let path = cluster.path("common/ca.pem");
    let key = rcgen::KeyPair::from_pem(&fs::read_to_string(cluster.path("keys/ca.key")).unwrap());
    let (_, pem) = x509_parser::pem::parse_x509_pem(&fs::read(&path).unwrap()).unwrap();
    let current = pem.parse_x509().unwrap();
    let name = current.subject().iter_common_name().next().unwrap().as_str().unwrap();
    let mut expired = rcgen::CertificateParams::default();
    expired.distinguished_name.push(rcgen::DnType::CommonName, name);
    expired.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Constrained(0));
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    fs::write(&path, expired.self_signed(&key.unwrap()).unwrap().pem()).unwrap();
    assert_eq!(cluster.started().nodes[3].lines("SET k v"), "+OK|");
}

/// Stands for diallers whose replies are lost: their first packets reach the site, and no others.
#[tokio::test]
async fn a_site_with_many_unfinished_handshakes_validates_addresses_and_still_admits_its_peers() {
    let mut cluster = start(REPLICATED);
    let config: toml::Table =
        fs::read_to_string(&cluster.nodes[1].config).unwrap().parse().unwrap();
    let site = config["site"]["listen"].as_str().unwrap();
    #[allow(deprecated, reason = "ring is the only provider here")]
    let tls =
        rustls::ClientConfig::builder().with_root_certificates(rustls::RootCertStore::empty());
    let mut tls = tls.with_no_client_auth();
    tls.alpn_protocols = vec![b"pando".into()];
    let client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));

    let mut retries = 0;
    let mut packet = [0; 2048];
    // They stay open so that no later socket gets a port that the site still sends to.
    let mut sockets = Vec::new();
    while retries < 10 {
        assert!(sockets.len() < 200, "the site takes every handshake");
        let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
        let relay = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let _dial =
            endpoint.connect_with(client.clone(), relay.local_addr().unwrap(), "b.site.pando");
        let length = relay.recv(&mut packet).await.unwrap();
        socket.send_to(&packet[..length], site).await.unwrap();
        timeout(Duration::from_secs(60), socket.recv(&mut packet)).await.unwrap().unwrap();
        // RFC 9000, section 17.2.5: a long header of type 3.
        retries += u32::from(packet[0] & 0xb0 == 0xb0);
        sockets.push((relay, socket));
    }
    cluster.nodes[3].kill();
    assert_eq!(cluster.started().nodes[3].lines("SET k v"), "+OK|");
}
