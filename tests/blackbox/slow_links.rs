//! Links with little bandwidth, on which commands wait their turn and nothing is sent twice.

use std::fs;
use std::thread::scope;

use crate::support::*;

/// Nodes 0 to 2 are the sites, and 3 the sidecar. Its delegate is site 0.
const PLAN: &str = r#"
sites = ["a", "b", "c"]
data_splits = 1
quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
front_ends = [{ region = "d", delegate = "a" }]
"#;
const ROUND_TRIPS: &str = "from,to,rtt\na,b,100\na,c,100\nb,c,100\nd,a,200\nd,b,300\nd,c,300";
/// Each set takes four seconds on the slow link, which is well over the deadline.
const MANY_SMALL: Keys = Keys { count: 25, bytes: 40_000 };
const FEW_LARGE: Keys = Keys { count: 8, bytes: 125_000 };

/// Limits the bandwidth of one running node.
fn start_with_slow(node: usize, kbit: u32) -> Cluster {
    let cluster = start_on_wan(PLAN, ROUND_TRIPS);
    let node = &cluster.nodes[node];
    let config = fs::read_to_string(&node.config).unwrap();
    fs::write(&node.config, format!("{config}\n[emulate]\nbandwidth_kbit = {kbit}\n")).unwrap();
    eventually("the link is slow", || {
        fs::read_to_string(node.log_path()).unwrap().contains("reloaded the [emulate]")
    });
    cluster
}

/// Runs `command` on every key at once, each on a connection of its own. All must succeed.
fn all_at_once(sidecar: &Node, keys: &Keys, command: &str) {
    scope(|threads| {
        for number in 0..keys.count {
            threads.spawn(move || {
                let (key, value) = (format!("{}-{number}", keys.bytes), noise(number, keys.bytes));
                let client = &mut sidecar.client();
                match command {
                    "SET" => assert_eq!(run::<String>(client, (command, key, &value[..])), "OK"),
                    _ => assert!(run::<Vec<u8>>(client, (command, key)) == value),
                }
            });
        }
    });
}

fn write_without_sending_again(sidecar: &Node, keys: &Keys) {
    let fallbacks = || sidecar.metric("fallback");
    let before = fallbacks();
    all_at_once(sidecar, keys, "SET");
    assert_eq!(fallbacks(), before, "with values of {} bytes", keys.bytes);
}

#[test]
fn writes_and_reads_queue_on_a_sidecars_slow_link_for_longer_than_their_deadline() {
    let cluster = start_with_slow(3, 2000);
    for keys in [FEW_LARGE, MANY_SMALL] {
        write_without_sending_again(&cluster.nodes[3], &keys);
        all_at_once(&cluster.nodes[3], &keys, "GET");
    }
}

#[test]
fn a_sidecar_waits_for_the_slow_link_between_its_delegate_and_the_other_sites() {
    let cluster = start_with_slow(0, 4000);
    for keys in [FEW_LARGE, MANY_SMALL] {
        write_without_sending_again(&cluster.nodes[3], &keys);
    }
}
