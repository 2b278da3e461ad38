//! `pando import` from each kind of source, all of them real Redis processes or their files.

use std::process::Output;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use redis::{Connection, Value};

use crate::cluster::free_ports;
use crate::dumps::{all_keys, content, fill};
use crate::support::*;

/// Each large key then takes over 8 MiB, in Redis and in `pando import`.
const LARGE_ELEMENTS: u64 = 45_000;
const BOUND_MIB: u64 = 256;

fn import(cluster: &Cluster, args: &[&str]) -> Output {
    cluster.admin(&["import", "--json"]).args(args).output().unwrap()
}

/// Times that a stream has are rounded away, since Redis tells a large one's only as ages.
fn without_times(value: Value) -> Value {
    match value {
        Value::Array(items) => Value::Array(items.into_iter().map(without_times).collect()),
        Value::Int(time) if (1 << 40..1 << 41).contains(&time) => Value::Nil,
        other => other,
    }
}

fn assert_imported(source: &mut Connection, cluster: &Cluster) {
    let mut target = cluster.nodes[3].client();
    for key in all_keys(source) {
        let [theirs, ours] = [&mut *source, &mut target].map(|client| {
            let (value, expiry) = content(client, &key);
            (without_times(value), expiry)
        });
        assert!(theirs == ours, "{key}");
    }
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn a_full_redis_is_imported_by_a_user_who_may_only_read() {
    let cluster = start(REPLICATED);
    let redis = Redis::start(&cluster);
    let mut source = redis.client();
    fill(&mut source, "", LARGE_ELEMENTS);
    run::<()>(&mut source, ("CONFIG", "SET", "maxmemory", "1mb"));
    assert!(error_of(&mut source, ("SET", "more", 1)).contains("maxmemory"));
    let url = format!("redis://reader:hunter2@127.0.0.1:{}", redis.port);

    for rights in ["+@read +select +@transaction", "+@read +select"] {
        let rights = Vec::from_iter(rights.split(' '));
        run::<()>(
            &mut source,
            ("ACL", "SETUSER", "reader", "reset", "on", ">hunter2", "~*", &rights),
        );
        run::<()>(&mut cluster.nodes[3].client(), "FLUSHALL");
        run::<()>(&mut source, ("CONFIG", "RESETSTAT"));
        let (output, peak_mib) = cluster.operate_measured(&["import", "--json", "--from", &url]);
        assert!(peak_mib < BOUND_MIB);
        let keys = all_keys(&mut source).len();
        assert_eq!(json(output)["keys"], keys);
        // None of the six large keys was read in one reply.
        let stats: String = run(&mut source, ("INFO", "commandstats"));
        assert!(stats.contains(&format!("cmdstat_dump:calls={},", keys - 6)), "{stats}");
        assert_imported(&mut source, &cluster);
    }
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn a_missing_right_is_named_once() {
    let cluster = start(REPLICATED);
    let redis = Redis::start(&cluster);
    let mut source = redis.client();
    fill(&mut source, "app:", 200);
    let url = format!("redis://reader:hunter2@127.0.0.1:{}", redis.port);
    let import_with = |source: &mut Connection, rights: &str| {
        let rights = Vec::from_iter(rights.split(' '));
        run::<()>(source, ("ACL", "SETUSER", "reader", "reset", "on", ">hunter2", rights));
        let output = import(&cluster, &["--from", &url]);
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!said.contains("hunter2"), "{said}");
        (
            output.status.success(),
            said,
            serde_json::from_slice::<serde_json::Value>(&output.stdout).ok(),
        )
    };

    let (succeeded, said, _) = import_with(&mut source, "~* +@all -scan");
    assert!(!succeeded && said.contains("needs the ACL right +scan"), "{said}");
    let (succeeded, said, _) = import_with(&mut source, "~* +@all -dump -exec");
    assert!(
        succeeded && said.matches("+dump").count() == 1 && said.matches("+exec").count() == 1,
        "{said}"
    );
    assert_imported(&mut source, &cluster);

    run::<()>(&mut source, ("MSET", "a", 1, "b", 2, "c", 3, "d", 4, vec![b'k'; 20_000], 5));
    let (succeeded, said, report) = import_with(&mut source, "~app:* ~k* +@all");
    assert!(!succeeded && said.matches("key pattern").count() == 1, "{said}");
    assert!(said.contains("4 keys: the Redis user") && said.contains("1 key: its name"), "{said}");
    let report = report.unwrap();
    assert_eq!(report["left_out"]["keys"], 5);
    assert_eq!(report["keys"], all_keys(&mut source).len() - 5);
}

/// Large values are built in another way than commands build them, and must work all the same.
fn assert_same_after_changes(source: &mut Connection, target: &mut Connection) {
    let commands = "XADD large-stream 99999999999-1 a b,XREADGROUP GROUP workers new COUNT 3 STREAMS large-stream >,\
        XGROUP CREATE large-stream other 0,XGROUP DELCONSUMER large-stream workers bob,XACK large-stream workers 15000-7,\
        XPENDING large-stream workers,XPENDING large-stream other,XTRIM large-stream MAXLEN 9000,\
        XINFO GROUPS large-stream,HPERSIST large-hash FIELDS 2 1 3,HDEL large-hash 2,\
        HPEXPIRETIME large-hash FIELDS 4 1 2 3 4,HLEN large-hash,PEXPIRETIME large-hash";
    for command in commands.split(',') {
        let words = Vec::from_iter(command.split(' '));
        assert_eq!(run::<Value>(source, &words), run::<Value>(target, &words), "{command}");
    }
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn an_rdb_file_is_imported_and_a_damaged_one_changes_nothing() {
    let cluster = start(REPLICATED);
    let redis = Redis::start(&cluster);
    let mut source = redis.client();
    let elements = std::env::var("ELEMENTS").map_or(LARGE_ELEMENTS, |it| it.parse().unwrap());
    fill(&mut source, "", elements);
    let library = "#!lua name=lib\nredis.register_function('f', function() return 1 end)";
    run::<()>(&mut source, ("FUNCTION", "LOAD", library));
    run::<()>(&mut source, ("SELECT", 7));
    run::<()>(&mut source, ("SET", "elsewhere", 7));
    run::<()>(&mut source, ("SELECT", 0));
    run::<()>(&mut source, "SAVE");

    let (file, bad) = (cluster.path("dump.rdb"), cluster.path("bad.rdb"));
    let whole = std::fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() - 2] ^= 1;
    for (bytes, cause) in [
        (&whole[..whole.len() / 2], "cut short"),
        (&flipped, "checksum"),
        (b"PANDOBK\x02 and so on", "not an RDB file"),
    ] {
        std::fs::write(&bad, bytes).unwrap();
        assert!(complaint(import(&cluster, &["--rdb", &bad])).contains(cause));
    }
    let mut target = cluster.nodes[3].client();
    assert_eq!(run::<u64>(&mut target, "DBSIZE"), 0);

    let (output, peak_mib) = cluster.operate_measured(&["import", "--json", "--rdb", &file]);
    assert!(peak_mib < BOUND_MIB);
    assert_eq!(json(output)["function_libraries_left_out"], 1);
    assert_imported(&mut source, &cluster);
    assert!(content(&mut source, "large-stream") == content(&mut target, "large-stream"));
    assert_same_after_changes(&mut source, &mut target);
    run::<()>(&mut target, ("SELECT", 7));
    assert_eq!(run::<u64>(&mut target, ("GET", "elsewhere")), 7);

    // The key that follows one with an oversized element is still found.
    run::<()>(&mut source, "FLUSHALL");
    run::<()>(&mut source, ("RPUSH", "oversized", "a", vec![0u8; 40 << 20], "b"));
    run::<()>(&mut source, ("SELECT", 1));
    run::<()>(&mut source, ("SET", "after", 1));
    run::<()>(&mut source, "SAVE");
    let output = import(&cluster, &["--rdb", &file]);
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(!output.status.success() && report["keys"] == 1);
    assert_eq!(report["left_out"]["causes"][0]["examples"][0]["name"], "oversized");
}

/// Writes `ca.pem`, and a certificate and key that serve both a server and a client.
fn issue_certificates(cluster: &Cluster) -> [String; 3] {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, "test CA");
    let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate =
        CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &ca).unwrap();
    [
        ("redis-ca.pem", ca.pem()),
        ("redis.pem", certificate.pem()),
        ("redis.key", key.serialize_pem()),
    ]
    .map(|(name, pem)| {
        std::fs::write(cluster.path(name), pem).unwrap();
        cluster.path(name)
    })
}

/// It has its plain port, then one for TLS, and then one for its cluster's bus.
fn start_with_tls(cluster: &Cluster, [ca, cert, key]: &[String; 3], is_in_cluster: bool) -> Redis {
    let port = free_ports(3);
    let mut options = format!(
        "--tls-port {} --tls-ca-cert-file {ca} --tls-cert-file {cert} --tls-key-file {key}",
        port + 1
    );
    if is_in_cluster {
        options += &format!(
            " --cluster-enabled yes --cluster-port {} --cluster-config-file {port}.conf",
            port + 2
        );
    }
    Redis::start_with(cluster, port, &Vec::from_iter(options.split(' ')))
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn tls_takes_a_ca_and_a_client_certificate() {
    let cluster = start(REPLICATED);
    let files = issue_certificates(&cluster);
    let redis = start_with_tls(&cluster, &files, false);
    fill(&mut redis.client(), "", 200);
    let [ca, cert, key] = &files;
    let url = format!("rediss://127.0.0.1:{}", redis.port + 1);

    let refusal = |args: &[&str]| complaint(import(&cluster, &[&["--from"], args].concat()));
    let said = refusal(&[&url]);
    assert!(said.contains("--cacert"), "{said}");
    let said = refusal(&[&url, "--cacert", ca]);
    assert!(said.contains("--cert"), "{said}");
    let said = refusal(&[&url.replace("rediss", "redis")]);
    assert!(said.contains("rediss://"), "{said}");
    let said = refusal(&[&redis.url(), "--cacert", ca]);
    assert!(said.contains("rediss://"), "{said}");
    json(import(&cluster, &["--from", &url, "--cacert", ca, "--cert", cert, "--key", key]));
    assert_imported(&mut redis.client(), &cluster);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn every_master_of_a_cluster_is_imported_unless_slots_are_moving() {
    let cluster = start(REPLICATED);
    let files = issue_certificates(&cluster);
    let nodes = [(); 3].map(|()| start_with_tls(&cluster, &files, true));
    let mut masters = nodes.each_ref().map(Redis::client);
    for (master, slots) in masters.iter_mut().zip([(0, 5460), (5461, 10922), (10923, 16383)]) {
        run::<()>(master, ("CLUSTER", "ADDSLOTSRANGE", slots));
        run::<()>(master, ("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, nodes[0].port + 2));
    }
    // The slots of these tags are one in each range.
    for (master, tag) in masters.iter_mut().zip(["{b}", "{c}", "{a}"]) {
        eventually("the cluster has formed", || {
            run::<String>(master, ("CLUSTER", "INFO")).contains("cluster_state:ok")
        });
        fill(master, tag, 200);
    }
    let keys: usize = masters.iter_mut().map(|master| all_keys(master).len()).sum();

    let [ca, cert, key] = &files;
    let tls_url = format!("rediss://127.0.0.1:{}", nodes[2].port + 1);
    let over_tls = ["--from", &tls_url, "--cacert", ca, "--cert", cert, "--key", key];
    for args in [&["--from", &nodes[1].url()][..], &over_tls] {
        run::<()>(&mut cluster.nodes[3].client(), "FLUSHALL");
        assert_eq!(json(import(&cluster, args))["keys"], keys);
        masters.iter_mut().for_each(|master| assert_imported(master, &cluster));
    }

    let taker: String = run(&mut masters[1], ("CLUSTER", "MYID"));
    run::<()>(&mut masters[0], ("CLUSTER", "SETSLOT", 1, "MIGRATING", taker));
    assert!(complaint(import(&cluster, &over_tls)).contains("moving slots"));
}
