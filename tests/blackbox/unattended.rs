//! What sites do without an operator: rebuilding themselves, and taking turns to stop.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

fn start_sites_with(plan: &str, variable: &str, value: &str) -> Cluster {
    let mut cluster = init(plan);
    cluster.nodes.iter_mut().for_each(|node| node.set(variable, value));
    cluster.started()
}

fn is_pod_ready(node: &Node) -> bool {
    node.http("/readyz?for=site-pod").is_ok_and(|(status, _)| status == 200)
}

fn has_exited(node: &mut Node) -> bool {
    node.process.take_if(|it| it.try_wait().unwrap().is_some_and(|it| it.success()));
    node.process.is_none()
}

fn strict_status(cluster: &Cluster, seconds: &str) -> Result<(), String> {
    let output = cluster.admin(&["status", "--strict", "--wait", seconds]).output().unwrap();
    output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_lost_disk_is_rebuilt_only_once_that_is_safe() {
    let mut cluster = start_sites_with(CODED, "PANDO_SITE_AUTO_REBUILD", "true");
    let keys = Keys { count: 200, bytes: 3000 };
    keys.write(&cluster.nodes[4]);
    cluster.nodes[..2].iter_mut().for_each(Node::kill);
    std::fs::remove_dir_all(cluster.nodes[0].data_dir()).unwrap();
    cluster.nodes[0].start().unwrap();
    eventually("it says that it cannot rebuild", || {
        assert!(!is_pod_ready(&cluster.nodes[0]));
        cluster.nodes[0].samples("pando_site_rebuild_blocked").is_ok_and(|it| it == [1.0])
    });
    assert!(cluster.nodes[0].http("/readyz").unwrap().1.contains("empty disk"));

    cluster.nodes[1].start().unwrap();
    assert_eq!(strict_status(&cluster, "60"), Ok(()));
    assert_eq!(cluster.nodes[0].metric("pando_site_rebuild_blocked"), 0.0);
    cluster.nodes[2].kill();
    keys.verify(&cluster.nodes[5]);
    assert!(cluster.admin(&["status"]).output().unwrap().status.success());
    assert!(strict_status(&cluster, "0").unwrap_err().contains("northcentralus is down"));
}

#[test]
fn empty_sites_neither_start_themselves_nor_log_an_error() {
    let mut cluster = init(REPLICATED);
    for site in &mut cluster.nodes[..3] {
        std::fs::remove_dir_all(site.data_dir()).unwrap();
        site.set("PANDO_SITE_AUTO_REBUILD", "true");
    }
    cluster.start_newcomers().unwrap();
    eventually("their pods are ready", || cluster.nodes[..3].iter().all(is_pod_ready));
    assert!(cluster.nodes.iter().all(|node| node.http("/readyz").unwrap().0 == 503));
    assert!(cluster.admin(&["start"]).output().unwrap().status.success());
    for node in &cluster.started().nodes {
        let log = std::fs::read_to_string(node.log_path()).unwrap();
        assert!(!log.contains("ERROR") && !log.contains("rebuil"), "{log}");
    }
}

#[test]
fn a_full_site_still_votes_and_so_its_pod_is_ready() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[0].set("PANDO_SITE_MIN_FREE_BYTES", &(1u64 << 60).to_string());
    cluster.start_newcomers().unwrap();
    eventually("its pod is ready", || is_pod_ready(&cluster.nodes[0]));
    assert!(cluster.nodes[0].http("/readyz").unwrap().1.contains("nearly full"));
}

#[test]
fn sites_that_are_told_to_stop_together_take_turns() {
    let mut cluster = start_sites_with(CODED, "PANDO_SITE_STOP_WAIT_S", "600");
    let mut clients = Vec::from_iter(cluster.sidecars().map(Node::client));
    cluster.nodes[..4].iter().for_each(|site| site.signal(Signal::TERM));
    let (mut restarts, mut count) = (0, 0);
    eventually("every site has restarted", || {
        for client in &mut clients {
            count += 1;
            assert_eq!(run::<u64>(client, ("INCR", "count")), count);
        }
        for site in &mut cluster.nodes[..4] {
            if has_exited(site) {
                site.start().unwrap();
                restarts += 1;
            }
        }
        restarts == 4
    });
}

#[test]
fn a_site_stops_out_of_turn_when_time_is_up_or_it_is_told_again() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[0].set("PANDO_SITE_STOP_WAIT_S", "2");
    cluster.nodes[1].set("PANDO_SITE_STOP_WAIT_S", "600");
    cluster = cluster.started();
    cluster.nodes[2].kill();
    cluster.nodes[1].signal(Signal::TERM);
    sleep(Duration::from_secs(1));
    assert_eq!(cluster.status()["sites"][1]["health"], "stopping");
    assert_eq!(cluster.nodes[3].lines("SET a 1"), "+OK|");
    cluster.nodes[0].signal(Signal::TERM);
    eventually("time is up", || has_exited(&mut cluster.nodes[0]));
    cluster.nodes[1].signal(Signal::INT);
    eventually("it obeys", || has_exited(&mut cluster.nodes[1]));
    let [first, second] =
        [0, 1].map(|it| std::fs::read_to_string(cluster.nodes[it].log_path()).unwrap());
    assert!(
        first.contains("stop_wait_s is over") && second.contains("told again"),
        "{first}{second}"
    );
}
