//! Processes that die, and disks that fill up or fail.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicU64, Ordering};

use redis::Commands;
use rustix::process::Signal;

use crate::support::*;

#[test]
fn reads_and_writes_go_on_with_any_one_site_killed() {
    let mut cluster = start_with_delay(CODED);
    let keys = Keys { count: 20, bytes: 1000 };
    keys.write(&cluster.nodes[4]);
    // In turn this kills both delegates and, under a conflict, the counter's leader.
    for site in 0..4 {
        let clients: Vec<_> = cluster.sidecars().map(Node::client).collect();
        let done = &AtomicU64::new(0);
        std::thread::scope(|scope| {
            for mut client in clients {
                scope.spawn(move || {
                    for _ in 0..10 {
                        run::<u64>(&mut client, &["INCR", "counter"]);
                        done.fetch_add(1, Ordering::Relaxed);
                    }
                });
            }
            eventually("the race is on", || done.load(Ordering::Relaxed) >= 6);
            cluster.nodes[site].kill();
        });
        for sidecar in cluster.sidecars() {
            keys.verify(sidecar);
            assert_eq!(run::<usize>(&mut sidecar.client(), &["GET", "counter"]), 30 * (site + 1));
        }
        cluster = cluster.started();
    }
}

#[test]
fn two_sites_may_die_under_a_plan_for_two_faults() {
    let mut cluster = start(
        "faults = 2\nsites = ['a', 'b', 'c', 'd', 'e', 'f']\ndata_splits = 2\n\
         quorums = { phase1a = 3, phase1b = 4, phase2 = 4 }\n\
         front_ends = [{ region = 'x', delegate = 'a' }]",
    );
    let (before, after) = (Keys { count: 50, bytes: 999 }, Keys { count: 50, bytes: 1001 });
    before.write(&cluster.nodes[6]);
    cluster.nodes[..2].iter_mut().for_each(Node::kill);
    after.write(&cluster.nodes[6]);
    before.verify(&cluster.nodes[6]);
    after.verify(&cluster.nodes[6]);
}

#[test]
fn every_acknowledged_write_survives_the_death_of_every_process() {
    let mut cluster = start(CODED);
    let value = |number: u64| noise(number, [10, 5000, 200_000][number as usize % 3]);
    let acknowledged = std::sync::Mutex::new(Vec::new());
    let next = AtomicU64::new(0);
    for round in 1..=3 {
        let clients: Vec<_> = cluster.sidecars().map(Node::client).collect();
        std::thread::scope(|scope| {
            for mut client in clients {
                let (next, acknowledged) = (&next, &acknowledged);
                scope.spawn(move || {
                    let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
                    for number in numbers.take(5000) {
                        let Ok(()) = client.set(number, value(number)) else { return };
                        acknowledged.lock().unwrap().push(number);
                    }
                });
            }
            eventually("writes flow", || acknowledged.lock().unwrap().len() >= 150 * round);
            cluster.nodes.iter().for_each(|node| node.signal(Signal::KILL));
        });
        cluster.nodes.iter_mut().for_each(Node::kill);
        cluster = cluster.started();
    }
    let mut client = cluster.nodes[5].client();
    for number in acknowledged.into_inner().unwrap() {
        assert!(
            client.get::<_, Vec<u8>>(number).unwrap() == value(number),
            "write {number} is lost"
        );
    }
}

#[test]
fn without_a_quorum_a_command_fails_and_says_whether_it_may_apply() {
    let mut cluster = start(REPLICATED);
    cluster.nodes[..2].iter_mut().for_each(Node::kill);
    let sidecar = &cluster.nodes[3];
    eventually("the sidecar notices", || sidecar.http("/readyz").unwrap().0 == 503);
    assert_eq!(sidecar.http("/healthz").unwrap().0, 200);
    let refusal = "-TRYAGAIN too few sites are reachable; the command was not applied\r\n";
    assert_eq!(
        sidecar.exchange("SET k v\r\nGET k\r\nQUIT\r\n"),
        format!("{refusal}{refusal}+OK\r\n")
    );
    assert_eq!(sidecar.metric("error=\"tryagain\""), 2.0);
    assert_eq!(cluster.status()["sites"][0]["health"], "down");
    let said = String::from_utf8(cluster.admin(&["status"]).output().unwrap().stderr).unwrap();
    assert!(said.contains("1 site up, and a write needs 2"), "{said}");

    let cluster = cluster.started();
    assert_eq!(cluster.nodes[3].exchange("GET k\r\nQUIT\r\n"), "$-1\r\n+OK\r\n");
}

#[test]
fn sigterm_answers_the_commands_in_flight() {
    let mut cluster = start_with_delay(CODED);
    let mut socket = cluster.nodes[4].socket();
    socket.write_all(b"PING\r\nSET k v\r\nGET k\r\n").unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "+PONG");
    cluster.nodes[4].signal(Signal::TERM);
    assert_eq!(lines.collect::<Vec<_>>(), ["+OK", "$1", "v"]);
    cluster.nodes[0].signal(Signal::TERM);
    for node in [4, 0] {
        assert!(cluster.nodes[node].process.take().unwrap().wait().unwrap().success());
    }
}

/// With site 1 dead, a write needs site 0.
fn assert_site_0_never_acknowledges(cluster: &mut Cluster, health: &str, remedy: &str) {
    eventually("site 0 is in trouble", || {
        cluster.nodes[0].http("/readyz").is_ok_and(|it| it.1.contains(remedy))
    });
    assert_eq!(cluster.status()["sites"][0]["health"], health);
    cluster.nodes[1].kill();
    let error = cluster.nodes[3].client().set::<_, _, ()>("k", "v").unwrap_err();
    assert!(matches!(error.code(), Some("TRYAGAIN" | "UNKNOWN")), "{error}");
}

#[test]
fn a_site_with_a_full_disk_refuses() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[0].set("PANDO_SITE_MIN_FREE_BYTES", &(1u64 << 60).to_string());
    cluster.nodes.iter_mut().for_each(|node| node.start().unwrap());
    cluster.nodes[1..].iter_mut().for_each(|node| node.wait_until_ready().unwrap());
    Keys { count: 5, bytes: 100 }.write(&cluster.nodes[3]);
    assert_site_0_never_acknowledges(&mut cluster, "full", "free some space");
}

#[test]
fn a_site_whose_disk_fails_stops_voting_and_recovers_after_a_restart() {
    let mut cluster = init(REPLICATED);
    // Past this file size every write of site 0 fails.
    let limited = cluster.path("limited");
    std::fs::write(
        &limited,
        format!("#!/bin/sh\ntrap '' XFSZ\nulimit -f 4096\nexec '{PANDO}' \"$@\"\n"),
    )
    .unwrap();
    std::fs::set_permissions(&limited, PermissionsExt::from_mode(0o755)).unwrap();
    cluster.nodes[0].binary = limited.into();
    let mut cluster = cluster.started();
    let keys = Keys { count: 1, bytes: 5 << 20 };
    keys.write(&cluster.nodes[3]);
    assert_site_0_never_acknowledges(&mut cluster, "failed", "mend the disk");

    cluster.nodes[0].kill();
    cluster.nodes[0].binary = PANDO.into();
    keys.verify(&cluster.started().nodes[3]);
}
