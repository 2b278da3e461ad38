//! Clients and sites that would take all memory if they were let.

use std::io::Write;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use crate::support::*;

/// Each test moves at least twice this much.
const BOUND_MIB: u64 = 500;

/// A busy machine cannot move so much within the usual deadline.
fn start_with_deadline(milliseconds: u32) -> Cluster {
    let mut cluster = init(REPLICATED);
    cluster.nodes[3].set("PANDO_SIDECAR_DEADLINE_MS", &milliseconds.to_string());
    cluster.started()
}

fn assert_bounded(node: &Node) {
    let mib = peak_mib(node.process.as_ref().unwrap().id()).unwrap();
    println!("the {} in {} peaked at {mib} MiB", node.role, node.region);
    assert!(mib < BOUND_MIB);
}

#[test]
fn a_client_that_never_reads_and_5000_idle_ones_hold_nobody_up() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum.map(|it| it.min(10_240)), maximum })
        .unwrap();
    let cluster = start_with_deadline(6000);
    let sidecar = &cluster.nodes[3];
    let large = Keys { count: 40, bytes: 1 << 20 };
    large.write(sidecar);
    let _idle: Vec<_> = (0..5000).map(|_| sidecar.socket()).collect();
    let mut deaf = sidecar.socket();
    let three_gibibytes = (0..3000).map(|number| format!("GET key-1048576-{}\r\n", number % 40));
    deaf.write_all(three_gibibytes.collect::<String>().as_bytes()).unwrap();

    eventually("all are connected", || sidecar.metric("pando_clients") == 5001.0);
    let others = Keys { count: 3000, bytes: 100 };
    others.write(sidecar);
    others.verify(sidecar);
    large.verify(sidecar);
    cluster.nodes.iter().for_each(assert_bounded);
}

#[test]
fn a_site_that_falls_behind_holds_nobody_up() {
    // A stopped site's connections end after 10 s. A write that waits for it must fail before that.
    let cluster = start_with_deadline(6000);
    let keys = Keys { count: 25, bytes: 1 << 20 };
    for round in 0..42 {
        // It runs now and then, so that its connections never time out.
        cluster.nodes[0].signal(if round % 6 == 5 { Signal::CONT } else { Signal::STOP });
        keys.write(&cluster.nodes[3]);
    }
    keys.verify(&cluster.nodes[3]);
    cluster.nodes.iter().for_each(assert_bounded);
}

#[test]
fn a_transaction_that_reads_too_much_is_refused() {
    let cluster = start_with_deadline(15_000);
    let keys: Vec<String> = (0..130).map(|number| format!("key-{number}")).collect();
    let (mut client, value) = (cluster.nodes[3].client(), noise(0, 1 << 20));
    keys.iter().for_each(|key| run(&mut client, ("SET", key, &value)));
    let reply = cluster.nodes[3].exchange(format!("MGET {}\r\nQUIT\r\n", keys.join(" ")));
    assert_eq!(reply, "-ERR a transaction may read at most 128 MiB; it was not applied\r\n+OK\r\n");
}

#[test]
fn clients_past_the_limit_are_told_so() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[3].set("PANDO_SIDECAR_MAX_CLIENTS", "1");
    let cluster = cluster.started();
    let _first = cluster.nodes[3].client();
    assert_eq!(cluster.nodes[3].exchange(""), "-ERR max number of clients reached\r\n");
}
