//! What releases have stored opens, whole, in this one. The fixtures are never written again.

use std::fs;
use std::path::Path;

use crate::support::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

const ONE_SITE: &str = r#"
faults = 0
sites = ["a"]
data_splits = 1
quorums = { phase1a = 1, phase1b = 1, phase2 = 1 }
front_ends = [{ region = "a" }]
"#;

fn on_fixture(name: &str) -> Cluster {
    let (mut cluster, fixture) = (init(ONE_SITE), Path::new(FIXTURES).join(name));
    let data_dir = cluster.nodes[0].data_dir();
    fs::remove_dir_all(&data_dir).unwrap();
    for file in files_under(&fixture) {
        let copy = data_dir.join(file.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
    cluster.nodes.iter_mut().for_each(|node| node.set("PANDO_DEPLOYMENT", "fixture"));
    cluster
}

fn assert_whole(cluster: &Cluster) {
    let client = &mut cluster.nodes[1].client();
    assert_eq!(run::<u64>(client, "DBSIZE"), 7);
    assert_eq!(run::<String>(client, ("GET", "inline")), "hello");
    assert_eq!(run::<u64>(client, ("PEXPIRETIME", "inline")), 4_102_444_800_000);
    for (key, length) in [("in-sled", 9000), ("in-a-file", 140_000)] {
        assert!(run::<Vec<u8>>(client, ("GET", key)) == [&vec![0; length][..], b"end"].concat());
    }
    assert_eq!(run::<Vec<String>>(client, ("LRANGE", "list", 0, -1)), ["a", "b"]);
    assert_eq!(run::<Vec<String>>(client, ("SMEMBERS", "set")), ["a"]);
    assert_eq!(run::<f64>(client, ("ZSCORE", "zset", "a")), 1.5);
    assert_eq!(run::<String>(client, ("HGET", "hash", "a")), "b");
    assert_eq!(run::<u64>(client, ("APPEND", "inline", "!")), 6);
    run::<()>(client, ("SELECT", 3));
    assert_eq!(run::<String>(client, ("GET", "elsewhere")), "three");
}

#[test]
fn a_store_of_each_format_opens() {
    for name in ["format-1", "format-2"] {
        assert_whole(&on_fixture(name).started());
    }
    assert_paged_values(&on_fixture("format-3").started());
}

/// Each collection has 150 elements of 100 digits. The hash has one more, in a page that is a file.
fn assert_paged_values(cluster: &Cluster) {
    let client = &mut cluster.nodes[1].client();
    let elements = Vec::from_iter((0..150).map(|number| format!("{number:0100}")));
    assert_eq!(run::<u64>(client, "DBSIZE"), 5);
    assert_eq!(run::<Vec<String>>(client, ("LRANGE", "list", 0, -1)), elements);
    assert_eq!(run::<Vec<String>>(client, ("ZRANGE", "zset", 0, -1)), elements);
    assert_eq!(run::<Vec<f64>>(client, ("ZMSCORE", "zset", &elements[74..77])), [-0.5, 0.0, 0.5]);
    assert_eq!(run::<Vec<u8>>(client, ("HMGET", "hash", &elements)), Vec::from_iter(0..150));
    assert!(run::<Vec<u8>>(client, ("HGET", "hash", "large")) == [0; 140_000]);
    assert_eq!(run::<String>(client, ("GET", "string")), elements.concat());
    assert_eq!(run::<u64>(client, ("PEXPIRETIME", "set")), 4_102_444_800_000);
    assert_eq!(run::<u64>(client, ("SREM", "set", &elements[1..])), 149);
    assert_eq!(run::<Vec<String>>(client, ("SMEMBERS", "set")), elements[..1]);
}

#[test]
fn a_backup_with_paged_values_is_restored() {
    let cluster = start(ONE_SITE);
    cluster.operate(&["restore", "--in", &format!("{FIXTURES}/format-2.backup")]);
    assert_paged_values(&cluster);
}

#[test]
fn a_backup_with_a_stream_expiring_fields_functions_and_settings_is_restored() {
    let cluster = start(ONE_SITE);
    cluster.operate(&["restore", "--in", &format!("{FIXTURES}/format-2-kinds.backup")]);
    let sidecar = &cluster.nodes[1];
    for (request, reply) in [
        ("XRANGE stream (1-1 +", "*1|*2|$3|2-1|*2|$1|g|$1|w|"),
        ("XPENDING stream group", "*4|:1|$3|1-1|$3|1-1|*1|*2|$8|consumer|$1|1|"),
        ("HPEXPIRETIME some FIELDS 2 kept brief", "*2|:-1|:4102444800000|"),
        ("HGET all brief\r\nPEXPIRETIME all", "$1|2|:4102444900000|"),
        ("HLEN paged\r\nHPEXPIRETIME paged FIELDS 1 150", ":150|*1|:4102444800150|"),
        ("FCALL seven 0", ":7|"),
    ] {
        assert_eq!(sidecar.lines(request), reply);
    }
    eventually("the setting holds", || sidecar.lines("CONFIG GET notify*").ends_with("|xE|"));
}

/// Format 2 kept every collection whole.
#[test]
fn a_large_whole_collection_is_paged_when_it_changes_and_can_shrink_past_the_limit() {
    let mut cluster = on_fixture("format-2-whole");
    cluster.nodes[1].set("PANDO_SIDECAR_MAX_VALUE_BYTES", "2000");
    let cluster = cluster.started();
    let client = &mut cluster.nodes[1].client();
    let scan = |client: &mut _| run::<(u64, Vec<String>)>(client, ("HSCAN", "hash", 0)).1.len();
    assert_eq!(scan(client), 300);
    assert_eq!(run::<u8>(client, ("EXPIRE", "hash", 1000)), 1);
    assert_eq!(run::<u8>(client, ("HDEL", "hash", format!("{:0100}", 7))), 1);
    assert_eq!(scan(client), 20);
    assert_eq!(run::<u8>(client, ("HLEN", "hash")), 149);
    assert_eq!(run::<u8>(client, ("HGET", "hash", format!("{:0100}", 8))), 8);
}

#[test]
fn a_backup_of_the_first_format_is_restored() {
    let cluster = start(ONE_SITE);
    cluster.operate(&["restore", "--in", &format!("{FIXTURES}/format-1.backup")]);
    assert_whole(&cluster);
}

#[test]
fn a_store_of_a_newer_format_or_another_shard_is_refused_untouched() {
    for (format, shard, cause) in
        [("4", "0", "run a newer pando"), ("2", "1", "belongs to shard 0")]
    {
        let mut cluster = on_fixture("format-2");
        let site = &mut cluster.nodes[0];
        let (directory, owner) = (site.data_dir(), site.data_dir().join("site.json"));
        let text = fs::read_to_string(&owner).unwrap();
        fs::write(owner, text.replace(r#""format": 2"#, &format!(r#""format": {format}"#)))
            .unwrap();
        let contents = || {
            Vec::from_iter(
                files_under(&directory).into_iter().map(|it| (fs::read(&it).unwrap(), it)),
            )
        };
        let before = contents();
        site.set("PANDO_SITE_SHARD", shard);
        site.start().unwrap();
        assert!(site.wait_until_ready().unwrap_err().to_string().contains(cause));
        assert!(contents() == before);
    }
}
