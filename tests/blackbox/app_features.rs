//! Transactions, scripts, waiting and messages, between regions.

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::{Commands, Value};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::support::*;

#[test]
fn no_mget_sees_half_an_mset_even_if_its_sidecar_dies() {
    let mut cluster = start_with_delay(CODED);
    let () = run(&mut cluster.nodes[4].client(), &["MSET", "x", "0", "y", "0", "z", "0"]);
    let mut reader = cluster.nodes[6].client();
    for round in 1..=4u64 {
        let mut writer = cluster.nodes[4].client();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                (1..200)
                    .try_for_each(|n| writer.mset::<_, _, ()>(&["x", "y", "z"].map(|key| (key, n))))
            });
            for read in 0..4 {
                if read == 3 {
                    std::thread::sleep(Duration::from_millis(23 * round));
                    cluster.nodes[4].kill();
                }
                let [x, y, z]: [u64; 3] = run(&mut reader, &["MGET", "x", "y", "z"]);
                assert!(x == y && y == z, "{x} {y} {z}");
            }
        });
        assert_eq!(
            run::<u64>(&mut reader, &["APPEND", "x", ""]),
            run::<u64>(&mut reader, &["STRLEN", "z"])
        );
        cluster = cluster.started();
    }
}

#[test]
fn watch_notices_a_change_from_another_region_even_if_it_was_undone() {
    let cluster = start(CODED);
    let (mut here, mut there) = (cluster.nodes[4].client(), cluster.nodes[5].client());
    let mut attempt = |keys: &[&str], meanwhile: &[&[&str]]| {
        let () = run(&mut here, ("WATCH", keys));
        meanwhile.iter().for_each(|command| run::<()>(&mut there, command));
        redis::pipe().atomic().incr("a", 1).query::<Option<(u64,)>>(&mut here).unwrap()
    };
    assert_eq!(attempt(&["a"], &[]), Some((1,)));
    assert_eq!(attempt(&["a"], &[&["SET", "a", "5"], &["SET", "a", "1"]]), None);
    assert_eq!(attempt(&["a", "b"], &[&["SET", "b", "1"], &["DEL", "b"]]), None);
    assert_eq!(attempt(&["a", "b"], &[&["SET", "a", "9", "NX"], &["SET", "c", "1"]]), Some((2,)));
}

#[test]
fn a_one_key_script_is_one_write_and_a_wider_one_a_transaction() {
    let cluster = start(REPLICATED);
    let sidecar = &cluster.nodes[3];
    eventually("it has read the settings", || sidecar.metric("fast_read") > 0.0);
    let reads = sidecar.metric("fast_read");
    let release =
        "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end";
    assert_eq!(sidecar.lines(&format!("SET lock me\r\nEVAL \"{release}\" 1 lock me")), "+OK|:1|");
    assert_eq!(sidecar.lines("MULTI\r\nINCR lock\r\nEXEC"), "+OK|+QUEUED|*1|:1|");
    // A transaction would have read first, and left a record.
    assert_eq!(sidecar.metric("fast_read"), reads);
    assert_eq!(cluster.status()["sites"][0]["records"], 1);
    let roam = "EVAL \"return redis.call('incr', 'other') + redis.call('incr', KEYS[1])\" 1 lock";
    assert_eq!(sidecar.lines(&format!("{roam}\r\n{roam}\r\nGET lock")), ":3|:5|$1|3|");
}

#[test]
fn a_script_cannot_escape_or_outstay_its_limits() {
    let cluster = start(REPLICATED);
    let mut client = cluster.nodes[3].client();
    for (script, cause) in [
        ("while true do pcall(function() while true do end end) end", "over a second"),
        ("local s = 'x' while true do pcall(function() s = s .. s end) end", "out of memory"),
        ("local t = {} t[1] = t t[2] = t return t", "too large"),
        ("local t = {} for i = 1, 60 do t = {t, t} end return t", "too large"),
        ("return ('a'):rep(9000):find(('a?'):rep(9000))", "a pattern may hold"),
        ("return ('a'):rep(60):find(('a*'):rep(20) .. 'b')", "too long to match"),
        ("return {unpack({1}, 0, 2147483647)}", "out of range"),
        ("table.insert({}, -2147483647, 1)", "out of range"),
        (
            "local s, t = ('x'):rep(1e5), {} for i = 1, 5000 do t[i] = s end redis.call('ping', unpack(t))",
            "64 MiB",
        ),
        ("return io.open('x')", "nonexistent global variable 'io'"),
        ("return loadfile('/etc/hostname')", "nonexistent global variable 'loadfile'"),
        ("return assert(loadstring('\\27Lua'))", "attempt to load a binary chunk"),
        ("return loadstring('return getfenv')()", "nonexistent global variable 'getfenv'"),
        (
            "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
            "ran for over a second",
        ),
        (
            "coroutine.wrap(function() while true do pcall(error) end end)()",
            "ran for over a second",
        ),
        (
            "coroutine.resume(coroutine.create(function() return ('x'):rep(2^28) end))",
            "ran out of memory",
        ),
        ("local function f() return 1 + f() end return f()", "stack overflow"),
    ] {
        let script = format!("redis.call('set', KEYS[1], '{cause:.4}') {script}");
        let error = redis::cmd("EVAL")
            .arg(&script)
            .arg(1)
            .arg("k")
            .query::<Value>(&mut client)
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{script}: {error}");
        let is_applied = error.to_string().contains("user_script");
        assert_eq!(run::<bool>(&mut client, &["DEL", "k"]), is_applied, "{script}");
    }
}

#[test]
fn a_blocked_pop_is_woken_from_another_region_and_takes_nothing_after_its_client_has_left() {
    let cluster = start_with_delay(CODED);
    let (mut waiter, mut leaver) = (cluster.nodes[4].socket(), cluster.nodes[6].socket());
    leaver.write_all(b"BLPOP jobs 0\r\n").unwrap();
    waiter.write_all(b"PING\r\nBLPOP other jobs 0\r\nQUIT\r\n").unwrap();
    assert_eq!(cluster.nodes[5].lines("BLPOP jobs 1"), "*-1|");
    drop(leaver);
    eventually("it has left", || cluster.nodes[6].metric("pando_clients") == 0.0);
    assert_eq!(cluster.nodes[5].lines("RPUSH jobs a b"), ":2|");
    let mut reply = String::new();
    waiter.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "+PONG\r\n*2\r\n$4\r\njobs\r\n$1\r\na\r\n+OK\r\n");
    assert_eq!(cluster.nodes[5].lines("LRANGE jobs 0 -1"), "*1|$1|b|");
}

#[test]
fn messages_cross_regions_in_order_and_outlive_their_relay() {
    let mut cluster = start_with_delay(CODED);
    let (mut publisher, mut listener) = (cluster.nodes[4].client(), cluster.nodes[5].client());
    let mut subscriber = listener.as_pubsub();
    subscriber.psubscribe("news.*").unwrap();
    let messages = [noise(1, 300_000), noise(2, 5), noise(3, 70_000), Vec::new()];
    for dies in [None, Some(0)] {
        if let Some(site) = dies {
            cluster.nodes[site].kill();
            eventually("it is missed", || cluster.nodes[4].metric("pando_site_reachable") == 3.0);
        }
        let mut pipeline = redis::pipe();
        messages
            .iter()
            .for_each(|message| _ = pipeline.publish("news.a", message).publish("other", "x"));
        assert_eq!(pipeline.query::<Vec<u8>>(&mut publisher).unwrap(), [1, 0].repeat(4));
        assert!(
            messages
                .iter()
                .all(|message| subscriber.get_message().unwrap().get_payload_bytes() == message)
        );
    }
    let script =
        "EVAL \"redis.call('set', 'k', 1) return redis.call('publish', 'news.b', 'set')\" 0";
    assert_eq!(cluster.nodes[6].lines(script), ":1|");
    assert_eq!(subscriber.get_message().unwrap().get_channel_name(), "news.b");
}

#[test]
fn a_message_never_overtakes_the_replies_before_its_subscription() {
    let cluster = start(CODED);
    let mut socket = cluster.nodes[4].socket();
    socket.write_all(b"BLPOP list 0\r\nSUBSCRIBE c\r\n").unwrap();
    eventually("it is heard", || cluster.nodes[5].lines("PUBLISH c m") == ":1|");
    assert_eq!(cluster.nodes[5].lines("RPUSH list x"), ":1|");
    let words =
        BufReader::new(socket).lines().map(Result::unwrap).filter(|it| !it.starts_with(['*', '$']));
    assert_eq!(
        words.take(8).collect::<Vec<_>>(),
        ["list", "x", "subscribe", "c", ":1", "message", "c", "m"]
    );
}

#[test]
fn a_key_seen_expired_in_one_region_is_never_seen_again() {
    let cluster = start_with_delay(CODED);
    let () = run(&mut cluster.nodes[4].client(), &["SET", "k", "v", "PX", "700"]);
    let has_expired = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for mut client in cluster.sidecars().map(Node::client) {
            scope.spawn(move || {
                let mut looks_after = 0;
                eventually("the key has stayed away", || {
                    let was_expired = has_expired.load(Ordering::SeqCst);
                    let exists: bool = client.exists("k").unwrap();
                    has_expired.fetch_or(!exists, Ordering::SeqCst);
                    assert!(!(was_expired && exists));
                    looks_after += u32::from(was_expired);
                    looks_after == 5
                });
            });
        }
    });
}

#[test]
fn scan_finds_every_key_of_its_database_once_with_a_site_down() {
    let mut cluster = start(CODED);
    Keys { count: 2500, bytes: 1 }.write(&cluster.nodes[4]);
    assert_eq!(
        cluster.nodes[4].lines("DEL key-1-7\r\nSELECT 1\r\nSET apart 1\r\nDBSIZE"),
        ":1|+OK|+OK|:1|"
    );
    cluster.nodes[1].kill();
    let mut client = cluster.nodes[5].client();
    let mut found: Vec<String> = client.scan().unwrap().map(Result::unwrap).collect();
    found.sort_by_key(|key| key[6..].parse::<u32>().unwrap());
    assert!(found.into_iter().eq((0..2500).filter(|n| *n != 7).map(|n| format!("key-1-{n}"))));
    assert_eq!(
        cluster.nodes[6].lines("FLUSHDB\r\nRANDOMKEY\r\nSELECT 1\r\nKEYS *"),
        "+OK|$-1|+OK|*1|$5|apart|"
    );
}

#[test]
fn a_password_and_tls_guard_the_redis_port() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[3].set("PANDO_SIDECAR_PASSWORD", "sesame");
    cluster.nodes[3].set("PANDO_SIDECAR_TLS_CERT", "keys/sidecar-a.pem");
    cluster.nodes[3].set("PANDO_SIDECAR_TLS_KEY", "keys/sidecar-a.key");
    let cluster = cluster.started();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(cluster.path("common/ca.pem")).unwrap()).unwrap();
    #[allow(deprecated, reason = "ring is the only provider here")]
    let config =
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let tls =
        rustls::ClientConnection::new(Arc::new(config), "a.sidecar.pando".try_into().unwrap());
    let (mut stream, mut replies) =
        (rustls::StreamOwned::new(tls.unwrap(), cluster.nodes[3].socket()), String::new());
    stream.write_all(b"GET k\r\nAUTH wrong\r\nAUTH sesame\r\nSETRANGE k 999999 x\r\nGET k\r\nRESET\r\nPING\r\nQUIT\r\n").unwrap();
    stream.read_to_string(&mut replies).unwrap();
    let codes: Vec<&str> =
        replies.lines().map(|line| line.split(' ').next().unwrap().trim_matches('\0')).collect();
    assert_eq!(
        codes,
        ["-NOAUTH", "-WRONGPASS", "+OK", ":1000000", "$1000000", "x", "+RESET", "-NOAUTH", "+OK"]
    );
    assert!(!std::fs::read_to_string(cluster.nodes[3].log_path()).unwrap().contains("sesame"));
}
