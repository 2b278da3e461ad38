//! What a Redis client sees when nothing fails.

use std::io::{Read, Write};

use redis::Commands;

use crate::support::*;

#[test]
fn a_value_of_any_size_and_content_reads_back_in_every_region() {
    let cluster = start(CODED);
    let mut writer = cluster.nodes[4].client();
    for length in [0, 1, 128, 129, 70_000, 16 << 20] {
        let (key, value) =
            ([b"\0\r\n\xff", &noise(1, length % 9000)[..]].concat(), noise(2, length));
        let () = writer.set(&key, &value).unwrap();
        for sidecar in cluster.sidecars() {
            assert!(
                sidecar.client().get::<_, Option<Vec<u8>>>(&key).unwrap().as_ref() == Some(&value)
            );
        }
        // The old value is too large for a header, so it travels in the body.
        let old: Vec<u8> =
            redis::cmd("SET").arg(&key).arg("new").arg("GET").query(&mut writer).unwrap();
        assert!(old == value, "SET GET of {length} bytes");
        assert_eq!(cluster.nodes[6].client().get::<_, String>(&key).unwrap(), "new");
    }
    let error = writer.get::<_, ()>(vec![b'k'; 16_385]).unwrap_err();
    assert_eq!(error.detail(), Some("a key may hold at most 16384 bytes"));
}

#[test]
fn a_pipeline_is_answered_in_order_and_takes_effect_in_order() {
    let cluster = start_with_delay(CODED);
    let replies = cluster.nodes[4].exchange(
        "GET a\r\nSET a 1\r\nGET a\r\nINCR b\r\nPING\r\nINCR a\r\nCAS a 2 'x y'\r\nNOPE 1\r\n\
         *2\r\n$3\r\nGET\r\n$1\r\na\r\nDEL a\r\nEXISTS a\r\nGET\r\nECHO hi\r\nQUIT\r\nPING\r\n",
    );
    let expected = "$-1|+OK|$1|1|:1|+PONG|:2|:1|\
        -ERR unknown command 'NOPE', with args beginning with: '1' |$3|x y|:1|:0|\
        -ERR wrong number of arguments for 'get' command|$2|hi|+OK|";
    assert_eq!(replies.replace("\r\n", "|"), expected);

    // The client writes all of this before it reads anything.
    let mut pipeline = redis::pipe();
    (0..20_000).for_each(|_| _ = pipeline.incr("counter", 1));
    let counts: Vec<u64> = pipeline.query(&mut cluster.nodes[5].client()).unwrap();
    assert!(counts.into_iter().eq(1..=20_000));
}

#[test]
fn a_client_may_write_more_than_its_share_of_memory_before_it_reads() {
    let cluster = start(REPLICATED);
    let (mut pipeline, text) = (redis::pipe(), noise(1, 100_000));
    (0..800).for_each(|_| _ = pipeline.cmd("ECHO").arg(&text));
    let replies: Vec<Vec<u8>> = pipeline.query(&mut cluster.nodes[3].client()).unwrap();
    assert!(replies == vec![text; 800]);
}

#[test]
fn increments_and_cas_loops_from_three_regions_add_up() {
    let cluster = start_with_delay(CODED);
    let () = run(&mut cluster.nodes[4].client(), &["SET", "total", "0"]);
    let increment = |client: &mut redis::Connection, by_cas: bool| loop {
        if !by_cas {
            return run::<()>(client, &["INCR", "total"]);
        }
        let old: i64 = run(client, &["GET", "total"]);
        if run::<i64>(client, &["CAS", "total", &old.to_string(), &(old + 1).to_string()]) == 1 {
            return;
        }
    };
    std::thread::scope(|scope| {
        for sidecar in cluster.sidecars() {
            for by_cas in [false, false, false, true] {
                scope.spawn(move || {
                    let mut client = sidecar.client();
                    (0..15).for_each(|_| increment(&mut client, by_cas));
                });
            }
        }
    });
    assert_eq!(run::<i64>(&mut cluster.nodes[6].client(), &["GET", "total"]), 3 * 4 * 15);
    assert!(cluster.sidecars().map(|it| it.metric("event=\"conflict\"")).sum::<f64>() > 0.0);
}

#[test]
fn a_bad_request_costs_only_its_own_connection() {
    let cluster = start(REPLICATED);
    let sidecar = &cluster.nodes[3];
    let mut bystander = sidecar.socket();
    bystander.write_all(b"*2\r\n$4\r\nECHO\r\n$2\r\nh").unwrap();
    for (request, error) in [
        ("*1\r\n".repeat(200_000), "Protocol error: expected '$', got '*'"),
        ("*2000000\r\n".into(), "Protocol error: invalid multibulk length"),
        (
            format!("*1\r\n$16777217\r\n{}", "x".repeat(16_777_217)),
            "Protocol error: invalid bulk length",
        ),
        ("x".repeat(100_000), "Protocol error: too big inline request"),
        (
            "POST / HTTP/1.1\r\n\r\nSET a b\r\n".into(),
            "this port speaks the Redis protocol, not HTTP",
        ),
    ] {
        assert_eq!(
            sidecar.exchange(format!("INCR n\r\nDEL n\r\n{request}")),
            format!(":1\r\n:1\r\n-ERR {error}\r\n")
        );
    }
    bystander.write_all(b"i\r\nQUIT\r\n").unwrap();
    let mut reply = String::new();
    bystander.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "$2\r\nhi\r\n+OK\r\n");
}

#[test]
fn each_site_holds_about_half_of_a_value() {
    let cluster = start(CODED);
    let bytes_held = |site: &Node| -> u64 {
        files_under(&site.data_dir())
            .iter()
            .filter_map(|file| Some(file.metadata().ok()?.len()))
            .sum()
    };
    let before: Vec<u64> = cluster.nodes[..4].iter().map(bytes_held).collect();
    Keys { count: 10, bytes: 1 << 20 }.write(&cluster.nodes[4]);
    for (site, before) in cluster.nodes.iter().zip(before) {
        eventually("the site has every split", || site.metric("pando_site_records") == 10.0);
        let share = || (bytes_held(site) - before) as f64 / f64::from(10 << 20);
        eventually("it holds half", || (0.5..0.6).contains(&share()));
        println!("{} holds {:.3} of the data", site.region, share());
    }
}

#[test]
fn a_keyspace_lives_only_on_its_own_sites() {
    let cluster = start(&format!(
        "{CODED}[[keyspaces]]\nprefix = 'key-500-'\nsites = ['westus', 'eastus', 'westeurope']\n\
         data_splits = 1\nquorums = {{ phase1a = 2, phase1b = 2, phase2 = 2 }}"
    ));
    for keys in [Keys { count: 3, bytes: 500 }, Keys { count: 10, bytes: 600 }] {
        keys.write(&cluster.nodes[5]);
        keys.verify(&cluster.nodes[7]);
    }
    let records = || cluster.nodes[..5].iter().map(|site| site.metric("pando_site_records"));
    eventually("each site has its keys", || records().eq([13.0, 10.0, 10.0, 13.0, 3.0]));
}

#[test]
fn a_scans_cursors_fit_in_a_double() {
    let cluster = start(REPLICATED);
    Keys { count: 4000, bytes: 1 }.write(&cluster.nodes[3]);
    let client = &mut cluster.nodes[3].client();
    let mut seen = Vec::new();
    let mut cursor = 0u64;
    while seen.is_empty() || cursor != 0 {
        let (next, keys): (u64, Vec<String>) = run(client, ("SCAN", cursor));
        assert!(next < 1 << 53 && keys.len() < 4000);
        seen.extend(keys);
        cursor = next;
    }
    assert_eq!([seen.len(), std::collections::BTreeSet::from_iter(seen).len()], [4000; 2]);
}
