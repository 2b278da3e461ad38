//! Machines whose clocks are wrong, by way of libfaketime.

use rustix::process::Signal;

use crate::support::*;

const HOUR: i64 = 3600;

fn start_with_fake_clocks() -> Cluster {
    let library = std::env::var("FAKETIME_LIBRARY").expect("scripts/check-with-tools.sh sets it");
    let mut cluster = init(CODED);
    cluster.nodes.iter_mut().for_each(|node| node.fake_time(library.as_ref()).unwrap());
    cluster.started()
}

fn wait_for_complaint(node: &Node, words: &str) {
    eventually("it blames its clock", || {
        node.http("/readyz").is_ok_and(|(status, why)| status == 503 && why.contains(words))
    });
}

/// Each command of the pipeline must give that reply in the end.
fn wait_for_replies(node: &Node, requests: &str, replies: &str) {
    eventually(requests, || node.lines(requests) == replies);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_node_with_a_wrong_clock_steps_aside_and_frees_no_lock() {
    let mut cluster = start_with_fake_clocks();
    let each = |command: &str| {
        (0..10).map(|it| command.replace('#', &it.to_string()) + "\r\n").collect::<String>()
    };
    cluster.nodes[4]
        .lines(&each("SET lock:# first NX EX 600\r\nHSETEX session:# EX 600 FIELDS 1 user 1"));
    // Each site in turn, since any may be a delegate, a leader or a sweeper, and then a sidecar.
    for (culprit, seconds) in [(0, HOUR), (1, HOUR), (2, -HOUR), (3, HOUR), (6, HOUR)] {
        cluster.nodes[culprit].put_clock_ahead(seconds).unwrap();
        if culprit % 2 == 1 {
            cluster.nodes[culprit].kill();
            cluster.nodes[culprit].start().unwrap();
        }
        let words = if seconds > 0 { "3600 s ahead" } else { "3600 s behind" };
        wait_for_complaint(&cluster.nodes[culprit], words);
        assert_eq!(cluster.nodes[culprit].metric("pando_clock_wrong"), 1.0);
        match culprit {
            0..4 => assert_eq!(cluster.status()["sites"][culprit]["health"], "clock"),
            _ => assert!(cluster.nodes[culprit].lines("GET lock:0").starts_with("-TRYAGAIN")),
        }
        for sidecar in &cluster.nodes[4..6] {
            assert_eq!(sidecar.lines(&each("SET lock:# second NX EX 600")), "$-1|".repeat(10));
            sidecar.lines(&each("HSET session:# seen 1"));
            assert_eq!(sidecar.lines(&each("HEXISTS session:# user")), ":1|".repeat(10));
            let client = &mut sidecar.client();
            run::<()>(client, ("SET", "brief", 1, "EX", 100));
            assert!((50..=100).contains(&run::<i64>(client, ("TTL", "brief"))));
        }
        cluster.nodes[culprit].put_clock_ahead(0).unwrap();
        cluster = cluster.started();
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn writes_go_on_after_all_clocks_have_been_ahead() {
    for restarts_at_once in [false, true] {
        let mut cluster = start_with_fake_clocks();
        cluster.nodes.iter().for_each(|node| node.put_clock_ahead(HOUR).unwrap());
        let client = &mut cluster.nodes[4].client();
        let now = (pando::clock::wall_clock().0 / 1_000_000) as i64;
        eventually("a write is made in the future", || {
            cluster.nodes[4].lines("MSET a 1 b 1\r\nSET future 1 EX 1000") == "+OK|+OK|"
                && redis::cmd("EXPIRETIME")
                    .arg("future")
                    .query(client)
                    .is_ok_and(|time: i64| time > now + HOUR)
        });
        if restarts_at_once {
            cluster.nodes.iter_mut().for_each(Node::kill);
        }
        cluster.nodes.iter().for_each(|node| node.put_clock_ahead(0).unwrap());
        for node in 0..cluster.nodes.len() {
            cluster.nodes[node].signal(Signal::TERM);
            cluster.nodes[node].process.take().map(|mut process| process.wait());
            cluster.start_all().unwrap();
        }
        for sidecar in cluster.sidecars() {
            wait_for_replies(sidecar, "SET future 2\r\nMSET a 2 b 2\r\nDEL a", "+OK|+OK|:1|");
            assert_eq!(sidecar.lines("SET new 1 EX 100\r\nINCR b"), "+OK|:3|");
            assert!((50..=100).contains(&run::<i64>(&mut sidecar.client(), ("TTL", "new"))));
        }
        let sites = cluster.status()["sites"].clone();
        assert!(sites.as_array().unwrap().iter().all(|site| site["health"] == "up"), "{sites}");
    }
}
