//! Client-side caching between regions.

use std::collections::BTreeMap;
use std::io::{BufReader, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::differential::Wire;
use crate::support::*;

fn tracker(node: &Node, options: &[&str]) -> Wire {
    let mut wire = Wire(BufReader::new(node.socket()));
    wire.ask(&["HELLO", "3"]);
    assert_eq!(ask(&mut wire, &[&["CLIENT", "TRACKING", "ON"], options].concat()), "+OK");
    wire
}

fn ask(wire: &mut Wire, command: &[&str]) -> String {
    format!("{:?}", wire.ask(command))
}

fn next(wire: &mut Wire) -> String {
    format!("{:?}", wire.read())
}

fn invalidation(key: &str) -> String {
    format!(">2 $10 invalidate *1 ${} {key}", key.len())
}

#[test]
fn a_client_hears_once_of_each_kind_of_change_to_what_it_has_read() {
    let cluster = start_with_delay(CODED);
    let wire = &mut tracker(&cluster.nodes[4], &[]);
    let broadcast = &mut tracker(&cluster.nodes[6], &["BCAST", "PREFIX", "user:"]);
    let opting = &mut tracker(&cluster.nodes[6], &["OPTIN"]);
    ask(opting, &["GET", "user:1"]);
    ask(opting, &["CLIENT", "CACHING", "YES"]);
    ask(opting, &["GET", "other"]);
    for change in ["SET user:1 a", "APPEND user:1 b", "DEL user:1"] {
        ask(wire, &["GET", "user:1"]);
        cluster.nodes[5].lines(&format!("SET unread 1\r\n{change}"));
        assert_eq!([next(wire), next(broadcast)], [(); 2].map(|()| invalidation("user:1")));
    }
    ask(wire, &["GET", "other"]);
    cluster.nodes[5].lines("MSET other 1 unread 2");
    assert_eq!([next(wire), next(opting)], [(); 2].map(|()| invalidation("other")));

    // Its own write is invalidated before it can send another command.
    ask(wire, &["GET", "own"]);
    assert_eq!(ask(wire, &["SET", "own", "1"]), "+OK");
    assert_eq!(ask(wire, &["PING"]), invalidation("own"));
    assert_eq!(next(wire), "+PONG");

    cluster.nodes[5].lines("SET brief 1 PX 2000");
    assert_eq!(ask(wire, &["GET", "brief"]), "$1 1");
    assert_eq!(next(wire), invalidation("brief"));

    cluster.nodes[5].lines("HSET fields lasting 1\r\nHSETEX fields PX 3000 FIELDS 1 brief 1");
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(ask(wire, &["HGET", "fields", "brief"]), "$1 1");
    assert_eq!(next(wire), invalidation("fields"));

    // A read that waits behind a blocked pop holds up no invalidation.
    ask(wire, &["GET", "other"]);
    wire.0.get_mut().write_all(b"BLPOP empty 0\r\nGET later\r\n").unwrap();
    cluster.nodes[5].lines("SET other 3");
    assert_eq!(next(wire), invalidation("other"));
}

#[test]
fn a_cache_is_flushed_when_a_site_goes_out_of_reach() {
    let mut cluster = start(REPLICATED);
    let target = &mut Wire(BufReader::new(cluster.nodes[3].socket()));
    let id = ask(target, &["CLIENT", "ID"]);
    ask(target, &["SUBSCRIBE", "__redis__:invalidate"]);
    let mut wire = tracker(&cluster.nodes[3], &["REDIRECT", &id[1..]]);
    ask(&mut wire, &["GET", "k"]);
    cluster.nodes[1].kill();
    assert_eq!(next(target), "*3 $7 message $20 __redis__:invalidate $-1");
}

/// Reads each key that it lacks, as a caching client does, and applies invalidations as they come.
fn refresh(wire: &mut Wire, cache: &mut BTreeMap<String, String>, keys: &[String]) {
    let missing = Vec::from_iter(keys.iter().filter(|key| !cache.contains_key(*key)));
    let requests: String = missing.iter().map(|key| format!("GET {key}\r\n")).collect();
    wire.0.get_mut().write_all(format!("{requests}PING\r\n").as_bytes()).unwrap();
    let mut awaited = missing.into_iter();
    loop {
        match next(wire) {
            reply if reply == "+PONG" => return,
            push if push == ">2 $10 invalidate _" => cache.clear(),
            push if push.starts_with('>') => _ = cache.remove(push.rsplit(' ').next().unwrap()),
            value => _ = cache.insert(awaited.next().unwrap().clone(), value),
        }
    }
}

#[test]
fn no_stale_value_stays_in_a_cache_while_other_regions_race_its_reads() {
    let cluster = start_with_delay(CODED);
    let keys = Vec::from_iter((0..40).map(|key| format!("k{key}")));
    let wire = &mut tracker(&cluster.nodes[6], &[]);
    let mut cache = BTreeMap::new();
    for round in 0..3 {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    refresh(wire, &mut cache, &keys);
                }
            });
            let writers = keys.chunks(2).enumerate().map(|(index, pair)| {
                let mut client = cluster.nodes[4 + index % 2].client();
                scope.spawn(move || {
                    for value in 0..4 {
                        let value = format!("{round}.{value}");
                        match index % 3 {
                            0 => {
                                run::<()>(&mut client, ("MSET", &pair[0], &value, &pair[1], &value))
                            }
                            _ => pair.iter().for_each(|key| run(&mut client, ("SET", key, &value))),
                        }
                    }
                })
            });
            let results = Vec::from_iter(Vec::from_iter(writers).into_iter().map(|it| it.join()));
            is_over.store(true, Ordering::Relaxed);
            assert!(results.iter().all(Result::is_ok));
        });
        eventually("the cache holds the last values", || {
            refresh(wire, &mut cache, &keys);
            keys.iter().all(|key| cache.get(key) == Some(&format!("$3 {round}.3")))
        });
    }
}
