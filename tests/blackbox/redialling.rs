//! What a node sends to a site that is away.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn redials_share_their_ports_and_find_the_site_when_it_returns() {
    let mut cluster = init(REPLICATED);
    let config: toml::Table =
        std::fs::read_to_string(&cluster.nodes[1].config).unwrap().parse().unwrap();
    let in_its_place = UdpSocket::bind(config["site"]["listen"].as_str().unwrap()).unwrap();
    in_its_place.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    cluster.nodes[3].start().unwrap();
    let mut ports = BTreeSet::new();
    let next_port = || in_its_place.recv_from(&mut [0; 2048]).unwrap().1.port();
    let began = Instant::now();
    let mut packets = 0;
    while began.elapsed() < Duration::from_secs(6) || ports.len() < 2 {
        ports.insert(next_port());
        packets += 1;
    }
    // The first two ports last at least 2 s and 4 s, and each later one at least 8 s.
    assert!(ports.len() as u64 <= 3 + began.elapsed().as_secs() / 14, "{ports:?}");
    assert!(packets > ports.len());
    drop(in_its_place);
    assert_eq!(cluster.started().nodes[3].lines("SET k v"), "+OK|");
}
