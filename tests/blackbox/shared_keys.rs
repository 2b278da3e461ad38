//! Many clients on the same keys, from several regions.

use std::sync::atomic::{AtomicU64, Ordering};

use redis::Connection;

use crate::support::*;

/// As [`CODED`], with keys in two shards and two layouts.
const SHARDED: &str = r#"
sites = ["eastus", "centralus", "northcentralus", "westus"]
data_splits = 2
shards = 2
quorums = { phase1a = 2, phase1b = 3, phase2 = 3 }
front_ends = [{ region = "eastus", delegate = "centralus" }, { region = "westus" }, { region = "canadaeast" }]

[[keyspaces]]
prefix = "job:"
sites = ["eastus", "centralus", "westus"]
data_splits = 1
quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
"#;

const ENQUEUE: &str = "local id = redis.call('incr', KEYS[1]) redis.call('set', 'job:' .. id, ARGV[1]) \
                       redis.call('rpush', KEYS[2], id) return id";

/// Runs four clients in each region. Each is told its number, and any error fails the test.
fn race(clients: Vec<Connection>, client: impl Fn(usize, &mut Connection) + Sync) {
    std::thread::scope(|scope| {
        for (number, mut connection) in clients.into_iter().enumerate() {
            let client = &client;
            scope.spawn(move || client(number, &mut connection));
        }
    });
}

fn clients(cluster: &Cluster) -> Vec<Connection> {
    cluster.sidecars().flat_map(|sidecar| [(); 4].map(|()| sidecar.client())).collect()
}

/// Every id from 1 to `count` is in the queue once, in order, and has its job.
fn assert_enqueued(client: &mut Connection, count: u64) {
    assert_eq!(run::<Vec<u64>>(client, ("LRANGE", "queue", 0, -1)), Vec::from_iter(1..=count));
    let jobs: Vec<String> = (1..=count + 1).map(|id| format!("job:{id}")).collect();
    assert_eq!(run::<u64>(client, ("EXISTS", jobs)), count);
}

fn events(cluster: &Cluster, event: &str) -> f64 {
    cluster.nodes.iter().map(|node| node.metric(event)).sum()
}

#[test]
fn rivals_share_rounds_without_an_error_across_shards_and_keyspaces() {
    let cluster = start_with_delay(SHARDED);
    race(clients(&cluster), |number, client| {
        for _ in 0..10 {
            run::<u64>(client, ("EVAL", ENQUEUE, 2, "ids", "queue", number));
            run::<u64>(client, ("INCR", "beside"));
            let (ids, length): (u64, u64) =
                redis::pipe().atomic().get("ids").llen("queue").query(client).unwrap();
            assert_eq!(ids, length);
            run::<[u64; 2]>(client, ("MGET", "ids", "beside"));
        }
    });
    let client = &mut cluster.sidecars().next().unwrap().client();
    assert_enqueued(client, 120);
    assert_eq!(run::<u64>(client, ("GET", "beside")), 120);
    assert!(events(&cluster, "job_forwarded") > 0.0);
}

#[test]
fn each_transaction_applies_once_when_its_leader_is_killed() {
    let mut cluster = start_with_delay(CODED);
    let (clients, done) = (clients(&cluster), AtomicU64::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            race(clients, |number, client| {
                for _ in 0..25 {
                    run::<u64>(client, ("EVAL", ENQUEUE, 2, "ids", "queue", number));
                    done.fetch_add(1, Ordering::Relaxed);
                }
            });
        });
        eventually("a leader is at work", || done.load(Ordering::Relaxed) > 100);
        let rounds_led =
            |site: &Node| site.samples(r#"role="leader",event="round_committed""#).unwrap();
        let leader = cluster.nodes[..4]
            .iter_mut()
            .max_by_key(|site| rounds_led(site).iter().sum::<f64>() as u64);
        let leader = leader.unwrap();
        assert!(rounds_led(leader)[0] > 0.0);
        leader.kill();
    });
    assert_enqueued(&mut cluster.nodes[4].client(), 300);
}

#[test]
fn an_uncontended_transaction_needs_no_leader_and_leaves_only_its_keys() {
    let cluster = start_with_delay(CODED);
    let (mut here, mut there) = (cluster.nodes[4].client(), cluster.nodes[5].client());
    for value in 0..5 {
        run::<()>(&mut here, ("MSET", "a", value, "b", value));
    }
    assert_eq!(run::<[u64; 2]>(&mut there, ("MGET", "a", "b")), [4, 4]);
    assert_eq!(events(&cluster, "job_forwarded"), 0.0);
    assert_eq!(events(&cluster, "round_committed"), 5.0);
    eventually("the record is erased", || cluster.nodes[0].metric("pando_site_records") == 2.0);
}

#[test]
fn a_script_keeps_its_time_and_dice_across_runs_and_no_two_share_dice() {
    let cluster = start(CODED);
    // Each run would name new keys, and so never finish, if either changed between runs.
    let script = "local name = table.concat(redis.call('time'), '.') .. ':' .. math.random(1e9) \
                  redis.call('incr', redis.call('get', 'prefix') .. name) \
                  redis.call('publish', name, 1) return math.random(1e9)";
    run::<()>(&mut cluster.nodes[4].client(), ("SET", "prefix", "made:"));
    let mut dice = std::collections::BTreeSet::new();
    for sidecar in cluster.sidecars() {
        dice.insert(run::<u64>(&mut sidecar.client(), ("EVAL", script, 0)));
        dice.insert(run::<u64>(&mut sidecar.client(), ("EVAL", "return math.random(1e9)", 1, "k")));
    }
    assert_eq!(dice.len(), 6);
    assert_eq!(run::<Vec<String>>(&mut cluster.nodes[4].client(), ("KEYS", "made:*")).len(), 3);
    assert_eq!(events(&cluster, "round_committed"), 3.0);
}

#[test]
fn one_slow_run_does_not_keep_a_script_from_the_one_key_path() {
    let cluster = start(REPLICATED);
    let (sidecar, script) = (
        &cluster.nodes[3],
        "for i = 1, tonumber(ARGV[1]) do end return redis.call('incr', KEYS[1])",
    );
    let (mut client, mut pipeline) = (sidecar.client(), redis::pipe());
    for steps in [1, 10_000_000, 1, 1] {
        pipeline.cmd("EVAL").arg((script, 1, "k", steps));
    }
    assert_eq!(pipeline.query::<[u64; 4]>(&mut client).unwrap(), [1, 2, 3, 4]);
    assert_eq!(run::<u64>(&mut client, ("EVAL", script, 1, "k", 10_000_000)), 5);
    eventually("a quick run needs no round", || {
        let before = sidecar.metric("round_committed");
        run::<u64>(&mut client, ("EVAL", script, 1, "k", 1));
        sidecar.metric("round_committed") == before
    });
}
