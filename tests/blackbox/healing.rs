//! Sites that put themselves right.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::support::*;

const SIZES: [Keys; 3] = [
    Keys { count: 1000, bytes: 10 },
    Keys { count: 1000, bytes: 2000 },
    Keys { count: 10, bytes: 300_000 },
];
const RECORDS: f64 = 2010.0;

#[test]
fn a_site_that_missed_writes_catches_up_without_any_read() {
    let mut cluster = start_with_delay(CODED);
    cluster.nodes[0].kill();
    SIZES.iter().for_each(|keys| keys.write_in_any_order(&cluster.nodes[5]));
    cluster.start_all().unwrap();
    let returned = Instant::now();
    eventually("it has repaired every key", || cluster.nodes[0].metric("key_repaired") >= RECORDS);
    println!("caught up on {RECORDS} keys in {:?}", returned.elapsed());

    // Only two sites are left, so every read needs the repaired splits.
    cluster.nodes[1..3].iter_mut().for_each(Node::kill);
    SIZES.iter().for_each(|keys| keys.verify(&cluster.nodes[5]));
}

#[test]
fn corrupt_and_missing_splits_are_found_and_replaced() {
    let mut cluster = init(CODED);
    cluster.nodes[0].set("PANDO_SITE_SCRUB_INTERVAL_S", "1");
    let cluster = cluster.started();
    let splits = || files_under(&cluster.nodes[0].data_dir().join("splits"));
    SIZES[2].write_in_any_order(&cluster.nodes[4]);
    eventually("the site has its splits", || {
        splits().iter().filter(|it| it.extension().is_none()).count() == 10
    });
    let sound: Vec<_> =
        splits().into_iter().map(|path| (std::fs::read(&path).unwrap(), path)).collect();
    let mut flipped = sound[0].0.clone();
    flipped[1000] ^= 1;
    std::fs::write(&sound[0].1, flipped).unwrap();
    std::fs::write(&sound[1].1, &sound[2].0).unwrap();
    std::fs::remove_file(&sound[2].1).unwrap();

    eventually("they are sound again", || {
        sound.iter().all(|(bytes, path)| std::fs::read(path).is_ok_and(|now| now == *bytes))
    });
    assert_eq!(cluster.nodes[0].metric("corrupt_split"), 3.0);
    SIZES[2].verify(&cluster.nodes[4]);
}

#[test]
fn a_damaged_slab_is_found_and_mended() {
    let mut cluster = init(CODED);
    cluster.nodes[0].set("PANDO_SITE_SCRUB_INTERVAL_S", "1");
    let mut cluster = cluster.started();
    let keys = Keys { count: 50, bytes: 4000 };
    keys.write_in_any_order(&cluster.nodes[4]);
    eventually("the site has the keys", || cluster.nodes[0].metric("pando_site_records") == 50.0);
    // A start empties the log into the slabs, which would otherwise undo the damage.
    cluster.nodes[0].kill();
    cluster.start_all().unwrap();
    cluster.nodes[0].kill();
    for slab in files_under(&cluster.nodes[0].data_dir().join("slabs")) {
        std::fs::write(slab, noise(1, 40_000)).unwrap();
    }
    cluster.start_all().unwrap();
    eventually("every split is replaced", || cluster.nodes[0].metric("key_repaired") >= 50.0);
    cluster.nodes[1..3].iter_mut().for_each(Node::kill);
    keys.verify(&cluster.nodes[4]);
}

#[test]
fn every_site_in_turn_is_wiped_and_rebuilt_while_traffic_flows() {
    let mut cluster = start(CODED);
    SIZES.iter().for_each(|keys| keys.write_in_any_order(&cluster.nodes[4]));
    let (mut client, is_over) = (cluster.nodes[5].client(), &AtomicBool::new(false));
    std::thread::scope(|scope| {
        let traffic = scope.spawn(move || {
            for expected in (1..20_000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                assert_eq!(run::<u64>(&mut client, &["INCR", "counter"]), expected);
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        });
        for site in 0..4 {
            let node = &mut cluster.nodes[site];
            node.kill();
            std::fs::remove_dir_all(node.data_dir()).unwrap();
            node.start().unwrap();
            let region = node.region.clone();
            let remedy = format!("pando rebuild --config ADMIN --site {region}");
            eventually("it says what to do", || {
                node.http("/readyz").is_ok_and(|it| it.1.contains(&remedy))
            });
            assert_eq!(node.metric("pando_site_voting") + node.metric("pando_site_records"), 0.0);

            let output =
                pando(&["rebuild", "--config", &cluster.path("admin.toml"), "--site", &region]);
            assert!(output.status.success(), "{output:?}");
            assert!(cluster.status()["sites"][site]["records"].as_f64() >= Some(RECORDS));
            cluster.wait_for_links();
        }
        is_over.store(true, Ordering::Relaxed);
        traffic.join().unwrap();
    });
    SIZES.iter().for_each(|keys| keys.verify(&cluster.nodes[6]));
}

#[test]
fn deleted_keys_and_reads_of_missing_keys_leave_no_records() {
    let cluster = start(REPLICATED);
    let (sites, sidecar) = (&cluster.nodes[..3], &cluster.nodes[3]);
    let records = || sites.iter().map(|site| site.metric("pando_site_records")).sum::<f64>();
    let missing = Keys { count: 2000, bytes: 1 };
    assert!(missing.each::<Option<String>>(sidecar, "GET").iter().all(Option::is_none));
    assert!(missing.each::<u8>(sidecar, "DEL").iter().all(|deleted| *deleted == 0));
    assert_eq!(cluster.status()["sites"][0]["records"], 0);

    let keys = Keys { count: 100_000, bytes: 10 };
    keys.write(sidecar);
    eventually("the sites count the keys", || records() == 300_000.0);
    assert!(keys.each::<u8>(sidecar, "DEL").iter().all(|deleted| *deleted == 1));
    let () = run(&mut sidecar.client(), &["SET", "expires", "unread", "PX", "100"]);
    let deleted = Instant::now();
    eventually("erasing is under way", || records() < 150_000.0);
    eventually("nothing is left", || records() == 0.0);
    println!("no records {:?} after the last DEL", deleted.elapsed());

    let again = Keys { count: 100, ..keys };
    again.write(sidecar);
    again.verify(sidecar);
}
