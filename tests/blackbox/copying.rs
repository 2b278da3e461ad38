//! `pando backup`, `pando restore` and `pando import`.

use redis::{Connection, Value};

use crate::cluster::connect;
use crate::support::*;

const DATABASES: [u8; 2] = [0, 9];
const BOUND_MIB: u64 = 150;
const LARGE_KEY_BOUND_MIB: u64 = 256;

/// In each database.
fn key_count() -> u64 {
    std::env::var("KEYS").map_or(3000, |keys| keys.parse().unwrap()) / DATABASES.len() as u64
}

fn name(number: u64) -> Vec<u8> {
    [&b"\xff\r\n"[..], &number.to_be_bytes()].concat()
}

fn for_each_key(client: &mut Connection, add: impl Fn(&mut redis::Pipeline, u64)) -> Vec<Value> {
    let mut replies = Vec::new();
    for database in DATABASES {
        run::<()>(client, ("SELECT", database));
        for chunk in (0..key_count()).collect::<Vec<_>>().chunks(250) {
            let mut pipeline = redis::pipe();
            chunk.iter().for_each(|number| add(&mut pipeline, *number));
            replies.extend(pipeline.query::<Vec<Value>>(client).unwrap());
        }
    }
    replies
}

fn fill(client: &mut Connection) {
    for_each_key(client, |pipeline, number| {
        let (key, item) = (
            name(number),
            noise(number, if number == 5 { 3 << 20 } else { number as usize % 700 }),
        );
        match number % 5 {
            0 => pipeline.set(&key, item),
            1 => pipeline
                .rpush(&key, (&item, "", vec![&item; if number % 50 == 1 { 40 } else { 1 }])),
            2 => pipeline.sadd(&key, &item).sadd(&key, number),
            3 => pipeline.zadd(&key, item, number as f64 / 7.0).zadd(&key, "last", "inf"),
            _ => pipeline.hset(&key, item, number).hset(&key, "empty", ""),
        };
        if number % 3 == 0 {
            pipeline.pexpire_at(key, 4_102_444_800_000 + number as i64);
        }
    });
}

/// Every key's value and expiry, in a form that does not depend on the order of a set or hash.
fn contents(client: &mut Connection) -> Vec<Value> {
    for_each_key(client, |pipeline, number| {
        let (key, item) = (name(number), noise(number, number as usize % 700));
        match number % 5 {
            0 => pipeline.get(&key),
            1 => pipeline.lrange(&key, 0, -1),
            2 => pipeline.scard(&key).sismember(&key, item).sismember(&key, number),
            3 => pipeline.zrange_withscores(&key, 0, -1),
            _ => pipeline.hlen(&key).hget(&key, item).hget(&key, "empty"),
        };
        pipeline.cmd("PEXPIRETIME").arg(key);
    })
}

/// Returns how many keys the command copied.
fn copy(cluster: &Cluster, args: &[&str]) -> u64 {
    let (output, peak_mib) = cluster.operate_measured(&[args, &["--json"]].concat());
    assert!((1..BOUND_MIB).contains(&peak_mib));
    json(output)["keys"].as_u64().unwrap()
}

#[test]
fn every_type_survives_a_backup_into_another_plan_and_a_bad_file_changes_nothing() {
    let (old, new) = (start(REPLICATED), start(&format!("shards = 2\n{CODED}")));
    let (mut source, mut target) = (old.nodes[3].client(), new.sidecars().next().unwrap().client());
    fill(&mut source);
    run::<()>(&mut source, ("SET", "deleted", 1));
    run::<()>(&mut source, ("DEL", "deleted"));
    let (file, bad) = (old.path("all.backup"), old.path("bad.backup"));
    assert_eq!(copy(&old, &["backup", "--out", &file]), 2 * key_count());

    let whole = std::fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() - 100] ^= 1;
    for (bytes, cause) in [
        (&whole[..whole.len() - 1], "cut short"),
        (&flipped, "damaged"),
        (b"REDIS0011", "not a file from"),
    ] {
        std::fs::write(&bad, bytes).unwrap();
        assert!(complaint(new.admin(&["restore", "--in", &bad]).output().unwrap()).contains(cause));
    }
    assert_eq!(run::<u64>(&mut target, "DBSIZE"), 0);

    run::<()>(&mut target, ("SET", name(1), "in the way"));
    assert_eq!(copy(&new, &["restore", "--in", &file]), 2 * key_count());
    assert!(contents(&mut source) == contents(&mut target));
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn a_real_redis_is_imported_and_its_password_never_shown() {
    let cluster = start(CODED);
    let redis = Redis::start(&cluster);
    let mut source = connect(&format!("redis://127.0.0.1:{}", redis.port)).unwrap();
    fill(&mut source);
    run::<()>(&mut source, ("CONFIG", "SET", "requirepass", "hunter2"));
    let url = format!("redis://:hunter2@127.0.0.1:{}", redis.port);
    assert_eq!(copy(&cluster, &["import", "--from", &url]), 2 * key_count());
    assert!(contents(&mut source) == contents(&mut cluster.nodes[4].client()));

    let refusal =
        |url: &str| complaint(cluster.admin(&["import", "--from", url]).output().unwrap());
    let wrong = refusal(&url.replace("hunter2", "hunter3"));
    assert!(wrong.contains("nothing was imported") && !wrong.contains("hunter"), "{wrong}");
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn large_keys_are_imported_in_pieces() {
    let cluster = start(CODED);
    let redis = Redis::start(&cluster);
    let url = format!("redis://127.0.0.1:{}", redis.port);
    let mut source = connect(&url).unwrap();
    let megabytes: u64 = std::env::var("MEGABYTES").map_or(10, |it| it.parse().unwrap());
    let fill = r#"for n = 1, ARGV[1] do
        local item = string.rep(redis.sha1hex(n), 5)
        redis.call('RPUSH', 'list', item); redis.call('SADD', 'set', item); redis.call('HSET', 'hash', n, item)
        redis.call('ZADD', 'zset', n % 1000 / 7, item); redis.call('APPEND', 'string', item)
    end"#;
    run::<()>(&mut source, ("EVAL", fill, 0, megabytes * 5000));
    run::<()>(&mut source, ("PEXPIREAT", "hash", 4_102_444_800_000u64));
    assert!(cluster.operate_measured(&["import", "--from", &url]).1 < LARGE_KEY_BOUND_MIB);

    let mut target = cluster.nodes[5].client();
    let member: String = run(&mut source, ("SRANDMEMBER", "set"));
    let queries = "LLEN list,LRANGE list -2000 -1,LINDEX list 777,SCARD set,SISMEMBER set @,HLEN hash,\
        HMGET hash 1 4999 0,PEXPIRETIME hash,ZRANK zset @ WITHSCORE,ZRANGE zset 20000 22000 WITHSCORES,\
        STRLEN string,GETRANGE string -300000 -1,SREM set @,ZREM zset @,ZCOUNT zset 3 (5,HSET hash 1 x";
    for query in queries.replace('@', &member).split(',') {
        let words = Vec::from_iter(query.split(' '));
        assert!(run::<Value>(&mut source, &words) == run::<Value>(&mut target, &words), "{query}");
    }

    // One that never rests is read whole instead.
    run::<()>(&mut source, ("DEL", "list", "set", "hash", "string"));
    run::<()>(&mut target, ("DEL", "zset"));
    let mut import = cluster.admin(&["import", "--from", &url]).spawn().unwrap();
    while import.try_wait().unwrap().is_none() {
        run::<()>(&mut source, ("ZINCRBY", "zset", 1, &member));
    }
    assert!(import.wait().unwrap().success());
    assert_eq!(run::<u64>(&mut target, ("ZCARD", "zset")), megabytes * 5000);
}
