//! `pando apply` on a running deployment.

use std::process::Stdio;

use serde_json::json;

use crate::support::*;

const THREE: &str = r#"
sites = ["a", "b", "c"]
data_splits = 1
quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
front_ends = [{ region = "a" }, { region = "b", delegate = "c" }]
"#;

const FIVE: &str = r#"
sites = ["b", "c", "d", "e", "f"]
data_splits = 2
quorums = { phase1a = 2, phase1b = 3, phase2 = 4 }
front_ends = [{ region = "a", delegate = "e" }, { region = "b" }]
"#;

const KEYS: [Keys; 2] = [Keys { count: 1500, bytes: 600 }, Keys { count: 4, bytes: 400_000 }];

fn filled(plan: &str) -> Cluster {
    let cluster = start(plan);
    KEYS.iter().for_each(|keys| keys.write(&cluster.nodes[3]));
    cluster
}

fn grow(cluster: &mut Cluster, plan: &str) -> String {
    let path = cluster.prepare(plan);
    cluster.start_newcomers().unwrap();
    path
}

/// Requires that `verify` sees no failed command and no violation while `work` runs.
fn under_load(cluster: &mut Cluster, work: impl FnOnce(&mut Cluster)) {
    let urls: Vec<String> = cluster.sidecars().map(Node::url).collect();
    let is_over = std::sync::atomic::AtomicBool::new(false);
    let verify =
        || json(loadtest(&["verify", "--json", "--duration", "8", "--redis", &urls.join(",")]));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let runs =
                std::iter::repeat_with(|| is_over.load(std::sync::atomic::Ordering::Relaxed));
            runs.take_while(|is_over| !is_over).map(|_| verify()).collect::<Vec<_>>()
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(cluster)));
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
        outcome.unwrap();
        for verdict in load.join().unwrap() {
            println!("{verdict}");
            assert_eq!([&verdict["tryagain"], &verdict["unknown"]], [0, 0]);
        }
    });
}

#[test]
fn from_three_replicas_to_five_coded_sites_and_back_without_a_failed_command() {
    let mut cluster = filled(THREE);
    let five = grow(&mut cluster, FIVE);
    let estimate = cluster.operate(&["apply", "--dry-run", "--plan", &five]);
    assert_eq!([&estimate["keys"], &estimate["bytes"]], [1504, 2_500_000]);
    assert_eq!(cluster.status()["epoch"], 1);

    under_load(&mut cluster, |cluster| {
        let applied = cluster.operate(&["apply", "--plan", &five]);
        assert_eq!(applied["safe_to_turn_off"], json!([{ "region": "a", "shard": 0 }]));
        eventually("the old site has dropped its store", || {
            !cluster.nodes[0].data_dir().join("sled").exists()
        });
        let three = cluster.prepare(THREE);
        assert_eq!(cluster.operate(&["apply", "--plan", &three])["epoch"], 3);
    });
    assert_eq!(cluster.status()["safe_to_turn_off"].as_array().unwrap().len(), 3);

    // Every config still has the first plan.
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.nodes.truncate(5);
    let cluster = cluster.started();
    KEYS.iter().for_each(|keys| keys.verify(&cluster.nodes[4]));
}

#[test]
fn one_shard_becomes_three_that_each_hold_a_third() {
    let mut cluster = filled(THREE);
    let sharded = grow(&mut cluster, &format!("shards = 3\n{THREE}"));
    under_load(&mut cluster, |cluster| drop(cluster.operate(&["apply", "--plan", &sharded])));
    KEYS.iter().for_each(|keys| keys.verify(&cluster.nodes[3]));
    assert_eq!(run::<u64>(&mut cluster.nodes[4].client(), "DBSIZE"), 1504);

    let is_site = |node: &&Node| node.redis_port.is_none();
    let records = || {
        cluster
            .nodes
            .iter()
            .filter(is_site)
            .map(|it| it.metric("pando_site_records"))
            .collect::<Vec<_>>()
    };
    eventually("the first shards have dropped what moved", || {
        let all = records();
        all.iter().all(|count| (0.85..1.15).contains(&(9.0 * count / all.iter().sum::<f64>())))
    });
    println!("the nine processes hold {:?} records", records());

    let lost = &mut cluster.nodes[6];
    lost.kill();
    std::fs::remove_dir_all(lost.data_dir()).unwrap();
    cluster.start_newcomers().unwrap();
    eventually("the shard is rebuilt", || {
        cluster.admin(&["rebuild", "--site", "a"]).output().unwrap().status.success()
    });
    cluster.nodes[8].kill();
    KEYS.iter().for_each(|keys| keys.verify(&cluster.nodes[3]));
}

#[test]
fn a_change_outlives_its_mover_and_needs_no_site_that_is_gone_for_good() {
    let mut cluster = filled(THREE);
    let five = grow(&mut cluster, FIVE);
    cluster.nodes[0].kill();
    let mut slow = cluster.admin(&["apply", "--bytes-per-second", "400000", "--plan", &five]);
    let mut mover = slow.stderr(Stdio::null()).spawn().unwrap();
    eventually("some keys have moved", || cluster.nodes[5].metric("pando_site_records") > 20.0);
    mover.kill().unwrap();
    mover.wait().unwrap();
    assert_eq!(cluster.nodes[3].metric("pando_plan_changing"), 1.0);
    assert_eq!(run::<u64>(&mut cluster.nodes[3].client(), "DBSIZE"), 1504);

    for node in [1, 4, 5] {
        cluster.nodes[node].kill();
        cluster.nodes[node].start().unwrap();
        cluster.nodes[node].wait_until_ready().unwrap();
    }
    let applied = cluster.operate(&["apply", "--plan", &five]);
    assert!(applied["epoch"] == 2 && applied["moved_keys"].as_u64() < Some(1504), "{applied}");
    cluster.nodes[2].kill();
    KEYS.iter().for_each(|keys| keys.verify(&cluster.nodes[4]));
}

#[test]
fn only_what_must_move_moves_and_a_plan_that_cannot_work_changes_nothing() {
    let mut cluster = filled(THREE);
    let refusal = |cluster: &Cluster, plan: &str| {
        complaint(cluster.admin(&["apply", "--plan", plan]).output().unwrap())
    };
    std::fs::write(cluster.path("five.toml"), FIVE).unwrap();
    assert!(refusal(&cluster, &cluster.path("five.toml")).contains("pando init --join"));
    let five = cluster.prepare(FIVE);
    assert!(refusal(&cluster, &five).contains("cannot reach d"));
    let as_sidecar = ["apply", "--plan", &five, "--config", &cluster.path("sidecar-a.toml")];
    assert!(complaint(pando(&as_sidecar)).contains("does not name admin.pando"));
    assert_eq!(cluster.status()["epoch"], 1);

    let delegates = cluster.prepare(&THREE.replace(r#"delegate = "c""#, r#"delegate = "a""#));
    for _ in 0..2 {
        let applied = cluster.operate(&["apply", "--plan", &delegates]);
        assert_eq!([&applied["epoch"], &applied["moved_keys"]], [2, 0]);
    }
    let keyspace = "[[keyspaces]]\nprefix = 'key-400000'\nfaults = 0\nquorums = { phase1a = 1, phase1b = 1, phase2 = 3 }";
    let keyspace = cluster.prepare(&format!("{THREE}{keyspace}"));
    assert_eq!(cluster.operate(&["apply", "--plan", &keyspace])["moved_keys"], 4);
    KEYS.iter().for_each(|keys| keys.verify(&cluster.nodes[4]));
}
