//! Sites that restart from an earlier copy of their directories.

use crate::support::*;

fn write_all(sidecar: &Node, value: &str) {
    let writes: String = (0..100).map(|key| format!("SET {key} {value}\r\n")).collect();
    assert_eq!(sidecar.lines(&writes), "+OK|".repeat(100));
    // The time within which a site's peers hear of its progress.
    std::thread::sleep(std::time::Duration::from_secs(2));
}

fn read_all(sidecar: &Node) -> String {
    sidecar.lines(&(0..100).map(|key| format!("GET {key}\r\n")).collect::<String>())
}

fn wait_until_caught(cluster: &Cluster, site: usize) {
    eventually("it is caught", || cluster.status()["sites"][site]["health"] == "rolled-back");
    assert_eq!(cluster.nodes[site].http("/readyz").unwrap().0, 503);
}

#[test]
fn a_sidecar_alone_catches_an_old_volume_which_then_waits_for_a_rebuild() {
    let mut cluster = start(REPLICATED);
    write_all(&cluster.nodes[3], "old");
    cluster.nodes[2].kill();
    cluster.nodes[0].take_snapshot().unwrap();
    std::fs::remove_file(cluster.nodes[2].data_dir().join("sightings")).unwrap();
    write_all(&cluster.nodes[3], "new");
    cluster.nodes[1].kill();
    cluster.nodes[0].restore_snapshot().unwrap();
    [0, 2].into_iter().for_each(|site| cluster.nodes[site].start().unwrap());
    assert!(!read_all(&cluster.nodes[3]).contains("old"));
    wait_until_caught(&cluster, 0);

    // It remembers, although nobody else does.
    [0, 3].into_iter().for_each(|node| cluster.nodes[node].kill());
    cluster.nodes[0].start().unwrap();
    wait_until_caught(&cluster, 0);

    cluster.nodes[0].kill();
    std::fs::remove_dir_all(cluster.nodes[0].data_dir()).unwrap();
    cluster.start_newcomers().unwrap();
    assert!(cluster.admin(&["rebuild", "--site", "a"]).output().unwrap().status.success());
    cluster.nodes[0].kill();
    cluster = cluster.started();
    cluster.nodes[1].kill();
    eventually("the new values are read", || read_all(&cluster.nodes[3]) == "$3|new|".repeat(100));
}

#[test]
fn sites_remember_through_a_restart_of_everything_unless_the_rollback_is_accepted() {
    let mut cluster = start(REPLICATED);
    write_all(&cluster.nodes[3], "old");
    cluster.nodes[0].take_snapshot().unwrap();
    write_all(&cluster.nodes[3], "new");
    cluster.nodes.iter_mut().for_each(Node::kill);
    // A start with an empty volume in between erases no evidence.
    std::fs::remove_dir_all(cluster.nodes[0].data_dir()).unwrap();
    cluster.start_newcomers().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(3));
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.nodes[0].restore_snapshot().unwrap();
    [0, 1].into_iter().for_each(|site| cluster.nodes[site].start().unwrap());
    wait_until_caught(&cluster, 0);

    cluster.nodes[0].kill();
    let consent = cluster.nodes[0].data_dir().join("accept-rollback");
    std::fs::write(&consent, "").unwrap();
    cluster = cluster.started();
    assert!(!consent.exists());
    cluster.nodes[0].kill();
    assert_eq!(cluster.started().nodes[3].lines("SET k v"), "+OK|");
}

#[test]
fn a_sidecar_accuses_no_site_of_a_deployment_that_starts_afresh() {
    let mut cluster = start(REPLICATED);
    write_all(&cluster.nodes[3], "old");
    for site in &mut cluster.nodes[..3] {
        site.kill();
        std::fs::remove_dir_all(site.data_dir()).unwrap();
        std::fs::create_dir(site.data_dir()).unwrap();
        std::fs::write(site.data_dir().join("first-start"), "").unwrap();
    }
    cluster.start_all().unwrap();
    eventually("it serves", || cluster.nodes[3].lines("SET k v\r\nGET 0") == "+OK|$-1|");
}
