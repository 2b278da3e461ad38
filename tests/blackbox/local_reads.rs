//! Reads that need no body, or no site at all: the cache, leases and bounded staleness.

use std::time::{Duration, Instant};

use redis::{Connection, RedisResult};

use crate::support::*;

/// Nodes 0 to 2 are the sites, and 3 and 4 the sidecars.
const PLAN: &str = r#"
    sites = ["eastus", "centralus", "northcentralus"]
    data_splits = 1
    quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
    front_ends = [{ region = "eastus" }, { region = "centralus" }]
    keyspaces = [
        { prefix = "leased:", lease_ms = 2000 },
        { prefix = "stale:", max_staleness_ms = 600000 },
    ]
"#;

fn get(client: &mut Connection, key: &str) -> RedisResult<String> {
    redis::cmd("GET").arg(key).query(client)
}

/// Reads until the memory has answered.
fn warm(sidecar: &Node, client: &mut Connection, key: &str, event: &str) {
    let before = sidecar.metric(event);
    eventually("the memory answers", || get(client, key).is_ok() && sidecar.metric(event) > before);
}

#[test]
fn a_cached_body_is_not_sent_again_and_never_hides_a_write() {
    let cluster = start(PLAN);
    let (reader, mut writer) = (&cluster.nodes[3], cluster.nodes[4].client());
    let mut client = reader.client();
    for seed in 0..2 {
        run::<()>(&mut writer, ("SET", "large", noise(seed, 100_000)));
        for _ in 0..50 {
            assert!(run::<Vec<u8>>(&mut client, ("GET", "large")) == noise(seed, 100_000));
        }
    }
    eventually("the bytes are counted", || reader.metric("peer_received_bytes") > 200_000.0);
    assert!(reader.metric("cached_body") >= 90.0 && reader.metric("peer_received_bytes") < 2e6);
}

#[test]
fn a_write_revokes_a_lease_or_waits_out_a_dead_holder() {
    let mut cluster = start_with_delay(PLAN);
    let (mut reader, mut writer) = (cluster.nodes[3].client(), cluster.nodes[4].client());
    for value in ["one", "two", "three"] {
        run::<()>(&mut writer, ("SET", "leased:k", value));
        assert_eq!(get(&mut reader, "leased:k").unwrap(), value);
        warm(&cluster.nodes[3], &mut reader, "leased:k", "leased_read");
    }
    run::<()>(&mut writer, ("SET", "leased:last", "old"));
    let before_the_grant = Instant::now();
    warm(&cluster.nodes[3], &mut reader, "leased:last", "leased_read");
    cluster.nodes[3].kill();
    run::<()>(&mut writer, ("SET", "leased:last", "new"));
    assert!(before_the_grant.elapsed() >= Duration::from_secs(2));
}

#[test]
fn a_stale_read_outlives_the_sites_until_its_bound_and_only_where_it_is_allowed() {
    let mut cluster = start(PLAN);
    let sidecar = &cluster.nodes[3];
    let (mut relaxed, mut strict, mut writer) =
        (sidecar.client(), sidecar.client(), cluster.nodes[4].client());
    run::<()>(&mut strict, ("CLIENT", "STALENESS", 0));
    run::<()>(&mut writer, ("MSET", "stale:k", "old", "plain", "old"));
    warm(sidecar, &mut relaxed, "stale:k", "stale_read");
    run::<()>(&mut writer, ("SET", "stale:k", "new"));
    assert_eq!(get(&mut relaxed, "stale:k").unwrap(), "old");
    assert_eq!(get(&mut strict, "stale:k").unwrap(), "new");
    run::<()>(&mut relaxed, ("SET", "stale:k", "own"));
    assert_eq!(get(&mut relaxed, "stale:k").unwrap(), "own");

    run::<()>(&mut relaxed, ("WATCH", "other"));
    run::<()>(&mut writer, ("SET", "stale:k", "watched"));
    assert_eq!(get(&mut relaxed, "stale:k").unwrap(), "watched");
    run::<()>(&mut relaxed, "UNWATCH");

    run::<()>(&mut relaxed, ("CLIENT", "STALENESS", 600_000));
    warm(sidecar, &mut relaxed, "plain", "stale_read");
    get(&mut strict, "plain").unwrap();
    cluster.nodes[..3].iter_mut().for_each(Node::kill);
    assert_eq!(get(&mut relaxed, "plain").unwrap(), "old");
    assert_eq!(get(&mut strict, "plain").unwrap_err().code(), Some("TRYAGAIN"));
    run::<()>(&mut relaxed, ("CLIENT", "STALENESS", 100));
    assert_eq!(get(&mut relaxed, "plain").unwrap_err().code(), Some("TRYAGAIN"));
}

/// Chance decides how many of its reads the memory answers, so it is repeated until enough were.
fn verify_reads_from_memory(plan: &str, event: &str) {
    let cluster = start_with_delay(plan);
    let urls = cluster.sidecars().map(Node::url).collect::<Vec<_>>().join(",");
    let verify =
        ["verify", "--json", "--duration", "3", "--max-staleness", "300", "--redis", &urls];
    eventually("enough reads from memory are checked", || {
        assert_eq!(json(loadtest(&verify))["linearizable"], true);
        cluster.sidecars().map(|sidecar| sidecar.metric(event)).sum::<f64>() >= 20.0
    });
}

#[test]
fn verify_finds_no_fault_with_leases() {
    let plan =
        PLAN.replace("leased:", "pando-verify:").replace("lease_ms = 2000", "lease_ms = 500");
    verify_reads_from_memory(&plan, "leased_read");
}

#[test]
fn verify_finds_no_stale_read_past_its_bound() {
    verify_reads_from_memory(PLAN, "stale_read");
}

#[test]
fn a_lease_changes_only_through_apply() {
    let mut cluster = start(PLAN);
    let (configured, original) = (
        cluster.path("common/plan.toml"),
        std::fs::read_to_string(cluster.path("common/plan.toml")).unwrap(),
    );
    run::<()>(&mut cluster.nodes[3].client(), ("SET", "leased:k", "v"));
    let shorter = cluster.prepare(&PLAN.replace("lease_ms = 2000", "lease_ms = 1000"));
    std::fs::copy(&shorter, &configured).unwrap();
    assert!(
        complaint(cluster.admin(&["apply", "--plan", &shorter]).output().unwrap())
            .contains("other leases")
    );
    cluster.nodes[0].kill();
    let cluster = cluster.started();
    assert!(std::fs::read_to_string(cluster.nodes[0].log_path()).unwrap().contains("another plan"));

    std::fs::write(configured, original).unwrap();
    assert_eq!(cluster.operate(&["apply", "--plan", &shorter])["moved_keys"], 1);
    assert_eq!(get(&mut cluster.nodes[4].client(), "leased:k").unwrap(), "v");
}
