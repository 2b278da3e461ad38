//! Sites whose disks are full refuse new data, but every key can still be read and deleted.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};

use redis::Connection;

use crate::small_disk::SmallDisk;
use crate::support::{CODED, Cluster, Node, REPLICATED, error_of, eventually, init, noise, run};

const WRITERS: u64 = 6;
const VALUE_BYTES: usize = 3000;

fn sidecar(cluster: &Cluster) -> &Node {
    cluster.sidecars().next().unwrap()
}

fn sites(cluster: &mut Cluster) -> impl Iterator<Item = &mut Node> {
    cluster.nodes.iter_mut().filter(|node| node.redis_port.is_none())
}

fn keys_of(writer: u64) -> [String; 3] {
    ["alone", "left", "right"].map(|name| format!("{name}-{writer}"))
}

/// Runs `fault` in the middle of writes and transactions, and then kills every node. That leaves
/// open proposals and intents behind.
fn crash_amid_writes(cluster: &mut Cluster, fault: impl FnOnce(&mut Cluster)) {
    let rounds: [AtomicU64; WRITERS as usize] = <_>::default();
    std::thread::scope(|scope| {
        for (writer, rounds) in (0..).zip(&rounds) {
            let (mut client, [alone, left, right]) = (sidecar(cluster).client(), keys_of(writer));
            scope.spawn(move || {
                loop {
                    let value = noise(rounds.load(Ordering::Relaxed), VALUE_BYTES);
                    let set = redis::cmd("SET").arg((&alone, &value)).exec(&mut client);
                    let both =
                        redis::cmd("MSET").arg((&left, &value, &right, &value)).exec(&mut client);
                    match set.and(both) {
                        Ok(()) => _ = rounds.fetch_add(1, Ordering::Relaxed),
                        Err(error) if error.code().is_some() => {}
                        Err(_) => return,
                    }
                }
            });
        }
        let has_progressed = crate::cluster::wait_until("every writer has written", || {
            rounds.iter().all(|rounds| rounds.load(Ordering::Relaxed) >= 3)
        });
        // The writers end only once the sidecar is dead, so a failure has to wait for that.
        let faulted = catch_unwind(AssertUnwindSafe(|| fault(cluster)));
        cluster.nodes.iter_mut().for_each(Node::kill);
        has_progressed.unwrap();
        faulted.unwrap();
    });
}

fn wait_until_sites_are(cluster: &Cluster, health: &str) {
    eventually(&format!("every site is {health}"), || {
        let status = cluster.status();
        status["sites"]
            .as_array()
            .is_some_and(|all| all.iter().all(|site| site["health"] == health))
    });
}

fn start_full(cluster: &mut Cluster) -> Connection {
    cluster.start_newcomers().unwrap();
    wait_until_sites_are(cluster, "full");
    cluster.wait_for_links();
    sidecar(cluster).client()
}

/// A third of the writers' keys are read and then deleted, a third just deleted, and the rest flushed.
fn read_and_empty(client: &mut Connection) {
    for writer in 0..WRITERS / 3 {
        let [alone, left, right]: [Vec<u8>; 3] =
            keys_of(writer).map(|key| run(client, ("GET", key)));
        assert!(alone.len() == VALUE_BYTES && left.len() == VALUE_BYTES && left == right);
    }
    for writer in 0..2 * WRITERS / 3 {
        assert_eq!(run::<u64>(client, ("DEL", &keys_of(writer), "missing")), 3);
    }
    let left: BTreeSet<String> = run(client, ("KEYS", "*-?"));
    assert_eq!(left, (2 * WRITERS / 3..WRITERS).flat_map(keys_of).collect());
    run::<()>(client, "FLUSHALL");
    assert_eq!(run::<Vec<String>>(client, ("KEYS", "*")), [""; 0]);
}

#[test]
fn sites_that_are_killed_amid_writes_and_restart_full_can_be_read_and_emptied() {
    let mut cluster = init(CODED).started();
    let mut client = sidecar(&cluster).client();
    run::<()>(&mut client, ("RPUSH", "paged", vec![noise(0, 1000); 500]));
    run::<()>(&mut client, ("SET", "large", noise(0, 1 << 20)));
    crash_amid_writes(&mut cluster, |_| ());
    sites(&mut cluster)
        .for_each(|site| site.set("PANDO_SITE_MIN_FREE_BYTES", &(1u64 << 60).to_string()));
    let mut client = start_full(&mut cluster);
    assert_eq!(run::<u64>(&mut client, ("DEL", "paged", "large")), 2);
    read_and_empty(&mut client);

    let refusal = error_of(&mut client, ("MSET", "a", 1, "b", 2));
    assert!(refusal.contains("TryAgain") || refusal.contains("UNKNOWN"), "{refusal}");
    assert_eq!(run::<u64>(&mut sidecar(&cluster).client(), ("EXISTS", "a", "b")), 0);
}

fn start_on_small_disks() -> (Cluster, Vec<SmallDisk>) {
    let mut cluster = init(REPLICATED);
    let disks = sites(&mut cluster).map(|site| {
        site.set("PANDO_SITE_MIN_FREE_BYTES", &(16 << 20).to_string());
        SmallDisk::under(&site.data_dir(), 64 << 20).unwrap()
    });
    let disks = disks.collect();
    (cluster.started(), disks)
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_volume_that_values_have_filled_takes_more_once_they_are_deleted() {
    let (cluster, _disks) = start_on_small_disks();
    let (mut client, value) = (sidecar(&cluster).client(), noise(0, 500_000));
    let fits = |key: &u64| redis::cmd("SET").arg((key, &value)).exec(&mut client).is_ok();
    let stored = (0..200).take_while(fits).count();
    assert!((40..200).contains(&stored), "{stored}");

    let mut client = sidecar(&cluster).client();
    assert_eq!(run::<u64>(&mut client, ("DEL", 0, 1, 2)), 3);
    run::<()>(&mut client, "FLUSHALL");
    eventually("the space is free", || {
        cluster.nodes[..3].iter().all(|site| site.metric("pando_site_disk_free_bytes") > 32e6)
    });
    (0..20).for_each(|key| run::<()>(&mut client, ("SET", key, &value)));
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_volume_that_short_values_have_filled_takes_more_once_they_are_deleted() {
    let (cluster, _disks) = start_on_small_disks();
    let value = noise(0, 1000);
    let store_hundred = |client: &mut Connection, hundred: usize| {
        let mut pipeline = redis::pipe();
        for key in 100 * hundred..100 * (hundred + 1) {
            pipeline.set(key, &value);
        }
        pipeline.exec(client).is_ok()
    };
    let mut client = sidecar(&cluster).client();
    run::<()>(&mut client, ("CLIENT", "ORDER", "KEY"));
    let hundreds = (0..600).take_while(|hundred| store_hundred(&mut client, *hundred)).count();
    assert!((30..600).contains(&hundreds), "{hundreds}");

    let mut client = sidecar(&cluster).client();
    // The older half keeps sled's file from shrinking.
    for hundred in hundreds / 2..hundreds {
        run::<u64>(&mut client, ("DEL", Vec::from_iter(100 * hundred..100 * (hundred + 1))));
    }
    wait_until_sites_are(&cluster, "up");
    assert!((0..hundreds / 8).all(|hundred| store_hundred(&mut client, hundreds + hundred)));
}

#[test]
#[ignore = "needs a mount namespace"]
fn sites_start_on_volumes_without_a_free_byte_and_can_be_emptied() {
    let (mut cluster, disks) = start_on_small_disks();
    crash_amid_writes(&mut cluster, |_| ());
    disks.iter().for_each(|disk| disk.fill().unwrap());
    read_and_empty(&mut start_full(&mut cluster));
}

#[test]
#[ignore = "needs a mount namespace"]
fn volumes_that_fill_amid_writes_can_be_emptied() {
    let (mut cluster, disks) = start_on_small_disks();
    crash_amid_writes(&mut cluster, |cluster| {
        disks.iter().for_each(|disk| disk.fill().unwrap());
        wait_until_sites_are(cluster, "full");
    });
    read_and_empty(&mut start_full(&mut cluster));
}

#[test]
#[ignore = "needs a mount namespace"]
fn sites_wait_out_a_program_that_takes_every_byte_that_they_free() {
    let (mut cluster, disks) = start_on_small_disks();
    crash_amid_writes(&mut cluster, |cluster| {
        // Long enough for a checkpoint to meet it.
        for _ in 0..60 {
            disks.iter().for_each(|disk| disk.fill().unwrap());
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        disks.iter().for_each(|disk| disk.free().unwrap());
        wait_until_sites_are(cluster, "up");
        run::<()>(&mut sidecar(cluster).client(), ("SET", "k", "v"));
    });
    let cluster = cluster.started();
    assert_eq!(run::<String>(&mut sidecar(&cluster).client(), ("GET", "k")), "v");
    read_and_empty(&mut sidecar(&cluster).client());
}
