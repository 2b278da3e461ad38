//! Collections of many pages, as apps use them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::support::*;

fn members(numbers: Range<u32>) -> Vec<String> {
    numbers.map(|number| format!("{number:0100}")).collect()
}

#[test]
fn three_regions_share_a_long_queue_and_a_leaderboard() {
    const BACKLOG: u32 = 20_000;
    let cluster = start_with_delay(CODED);
    let mut client = cluster.nodes[4].client();
    run::<()>(&mut client, ("RPUSH", "queue", members(0..BACKLOG)));
    run::<()>(&mut client, ("ZADD", "board", Vec::from_iter((0..).zip(members(0..BACKLOG)))));
    let work = |worker: u32| {
        let mut client = cluster.nodes[4 + worker as usize % 3].client();
        let mut taken = Vec::new();
        for turn in 0..8 {
            let job: String = match turn % 2 {
                0 => run::<(String, String)>(&mut client, ("BLPOP", "queue", 5)).1,
                _ => run(&mut client, ("LMOVE", "queue", "working", "LEFT", "RIGHT")),
            };
            run::<()>(&mut client, ("RPUSH", "queue", &job));
            run::<()>(&mut client, ("ZINCRBY", "board", BACKLOG, &job));
            taken.push(job);
        }
        assert!(taken.is_sorted());
        taken
    };
    let mut taken: Vec<String> = std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..24).map(|worker| scope.spawn(move || work(worker))));
        workers.into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    taken.sort();
    assert_eq!(taken, members(0..192));
    assert_eq!(run::<u32>(&mut client, ("LLEN", "queue")), BACKLOG);
    assert_eq!(run::<u32>(&mut client, ("LLEN", "working")), 96);
    assert_eq!(run::<Vec<String>>(&mut client, ("ZRANGE", "board", -192, -1)), taken);
    assert_eq!(run::<u32>(&mut client, ("ZRANK", "board", members(5000..5001))), 5000 - 192);
}

#[test]
fn a_scan_returns_what_stays_while_the_rest_comes_and_goes() {
    let cluster = start(CODED);
    let (mut scanner, mut writer) = (cluster.nodes[4].client(), cluster.nodes[5].client());
    let fields = |numbers| Vec::from_iter(members(numbers).into_iter().map(|it| (it, "v")));
    run::<()>(&mut writer, ("HSET", "hash", fields(0..6000)));
    let (mut cursor, mut calls, mut seen) = (0u64, 0, BTreeSet::new());
    while calls == 0 || cursor != 0 {
        let part: BTreeMap<String, String>;
        (cursor, part) = run(&mut scanner, ("HSCAN", "hash", cursor, "COUNT", 200));
        assert!(part.len() <= 210 && part.into_keys().all(|field| seen.insert(field)));
        let churn = 3000 + 50 * calls..3050 + 50 * calls;
        run::<()>(&mut writer, ("HDEL", "hash", members(churn.clone())));
        run::<()>(&mut writer, ("HSET", "hash", fields(churn.start + 9000..churn.end + 9000)));
        calls += 1;
    }
    assert!(calls >= 25 && members(0..3000).iter().all(|field| seen.contains(field)));
}

#[test]
fn a_value_of_several_windows_is_renamed_copied_moved_and_expired() {
    let cluster = start(&format!("shards = 2\n{CODED}"));
    let mut clients = Vec::from_iter(cluster.sidecars().map(Node::client));
    for first in (0..100_000).step_by(20_000) {
        run::<()>(&mut clients[0], ("RPUSH", "a", members(first..first + 20_000)));
    }
    run::<()>(&mut clients[1], ("RENAME", "a", "b"));
    let copy_and_change =
        redis::pipe().atomic().copy("b", "c", <_>::default()).rpop("c", None).clone();
    let replies: (u8, String) = copy_and_change.query(&mut clients[2]).unwrap();
    assert_eq!(replies, (1, members(99_999..100_000).remove(0)));
    assert_eq!(run::<u8>(&mut clients[0], ("MOVE", "b", 7)), 1);
    assert_eq!(run::<u8>(&mut clients[0], ("EXISTS", "a", "b", "c")), 1);
    assert!(run::<Vec<String>>(&mut clients[1], ("LRANGE", "c", 0, -1)) == members(0..99_999));
    run::<()>(&mut clients[1], ("SELECT", 7));
    assert!(
        run::<Vec<String>>(&mut clients[1], ("LRANGE", "b", -3000, -1)) == members(97_000..100_000)
    );
    run::<()>(&mut clients[1], ("PEXPIRE", "b", 1));
    eventually("it has expired", || run::<u32>(&mut clients[1], ("LLEN", "b")) == 0);
}

#[test]
fn the_limit_is_on_what_a_command_writes_and_replies_and_not_on_the_collection() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[3].set("PANDO_SIDECAR_MAX_VALUE_BYTES", "50000");
    let cluster = cluster.started();
    let client = &mut cluster.nodes[3].client();
    (0..10).for_each(|it| run(client, ("SADD", "set", members(400 * it..400 * it + 400))));
    assert_eq!(run::<u32>(client, ("SCARD", "set")), 4000);
    assert!(error_of(client, ("SADD", "set", members(4000..4600))).contains("max_value_bytes"));
    assert!(error_of(client, ("RPUSH", "list", noise(0, 50_001))).contains("max_value_bytes"));
    assert!(error_of(client, ("SRANDMEMBER", "set", -10_000_000)).contains("reply"));
    assert_eq!(run::<u32>(client, ("SREM", "set", members(0..3990))), 3990);
    assert_eq!(
        run::<BTreeSet<String>>(client, ("SMEMBERS", "set")),
        BTreeSet::from_iter(members(3990..4000))
    );
}

#[test]
fn a_script_on_pages_that_it_lacks_takes_few_runs_and_acts_only_on_the_last() {
    let cluster = start(CODED);
    let mut writer = cluster.nodes[4].client();
    for first in (0..100_000).step_by(25_000) {
        let fields = Vec::from_iter((first..).zip(members(first..first + 25_000)));
        run::<()>(&mut writer, ("HSET", "hash", fields));
    }
    let stops_at_nil =
        "local n = 0; for i = 0, 1999 do n = n + #redis.call('HGET', KEYS[1], i) end; return n";
    assert_eq!(
        run::<u32>(&mut cluster.nodes[5].client(), ("EVAL_RO", stops_at_nil, 1, "hash")),
        200_000
    );
    assert!(cluster.nodes[5].metric("page_fetch") < 200.0);

    let acts_on_nil = "for i = 0, 999 do
        if not redis.call('HGET', KEYS[1], i) then redis.call('PUBLISH', 'missing:' .. i, i); redis.call('INCR', KEYS[2]) end
    end
    return redis.call('INCR', KEYS[2])";
    assert_eq!(
        run::<u32>(&mut cluster.nodes[6].client(), ("EVAL", acts_on_nil, 2, "hash", "count")),
        1
    );
}

#[test]
fn a_paged_string_is_not_copied_each_time_that_a_command_names_it() {
    let cluster = start(REPLICATED);
    let sidecar = &cluster.nodes[3];
    let client = &mut sidecar.client();
    run::<()>(client, ("APPEND", "s", noise(0, 2 << 20)));
    assert!(error_of(client, ("MGET", vec!["s"; 400])).contains("reply"));
    assert!(peak_mib(sidecar.process.as_ref().unwrap().id()).unwrap() < 200);
}

#[test]
fn a_script_loops_over_a_large_hash() {
    let cluster = start(CODED);
    let each = |body: &str| {
        format!("local sum = 0; for n = 1, 20000 do sum = sum + {body} end; return sum")
    };
    let fill = each("redis.call('HSET', KEYS[1], 'field:' .. n, n)");
    assert_eq!(run::<u64>(&mut cluster.nodes[4].client(), ("EVAL", fill, 1, "hash")), 20_000);
    let add_up = each("redis.call('HGET', KEYS[1], 'field:' .. n)");
    assert_eq!(
        run::<u64>(&mut cluster.nodes[6].client(), ("EVAL", add_up, 1, "hash")),
        200_010_000
    );
}
