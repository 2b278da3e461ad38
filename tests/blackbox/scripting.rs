//! Functions, and the commands on all keys and databases inside scripts and transactions.

use std::collections::BTreeSet;

use crate::support::*;

fn library(name: &str, result: u32) -> String {
    format!("#!lua name={name}\nredis.register_function('{name}', function() return {result} end)")
}

#[test]
fn a_function_is_there_in_every_region_once_it_is_loaded_and_outlives_a_backup() {
    let cluster = start_with_delay(CODED);
    std::thread::scope(|scope| {
        for (sidecar, name) in cluster.sidecars().zip(["f", "g", "h"]) {
            scope.spawn(move || {
                run::<()>(&mut sidecar.client(), ("FUNCTION", "LOAD", library(name, 0)))
            });
        }
    });
    let [here, there] = &mut [4, 5].map(|node| cluster.nodes[node].client());
    for result in 1..4 {
        run::<()>(here, ("FUNCTION", "LOAD", "REPLACE", library("f", result)));
        assert_eq!(run::<u32>(there, ("FCALL", "f", 0)), result);
    }
    run::<()>(there, "MULTI");
    run::<()>(there, ("FCALL", "g", 0));
    run::<()>(here, ("FUNCTION", "LOAD", "REPLACE", library("g", 7)));
    assert_eq!(run::<Vec<u32>>(there, "EXEC"), [7]);
    let file = cluster.path("functions.backup");
    cluster.operate(&["backup", "--out", &file]);
    let pipeline = "FLUSHALL\r\nFCALL g 0\r\nFCALL h 0\r\nFUNCTION FLUSH\r\nFCALL g 0";
    assert_eq!(cluster.nodes[6].lines(pipeline), "+OK|:7|:0|+OK|-ERR Function not found|");
    cluster.operate(&["restore", "--in", &file]);
    assert_eq!(run::<u32>(there, ("FCALL", "f", 0)), 3);

    let dump: Vec<u8> = run(here, ("FUNCTION", "DUMP"));
    assert!(error_of(there, ("FUNCTION", "RESTORE", &dump)).contains("already exists"));
    run::<()>(here, ("FUNCTION", "DELETE", "g"));
    run::<()>(there, ("FUNCTION", "RESTORE", &dump, "REPLACE"));
    assert_eq!(run::<u32>(here, ("FCALL", "g", 0)), 7);
}

#[test]
fn a_script_gets_an_unsorted_set_in_alphabetical_order() {
    let cluster = start(REPLICATED);
    let sort = "EVAL \"return redis.call('SORT', KEYS[1], 'BY', 'nosort')\" 1 s";
    assert_eq!(cluster.nodes[3].lines(&format!("SADD s b c a\r\n{sort}")), ":3|*3|$1|a|$1|b|$1|c|");
}

#[test]
fn evals_do_not_push_out_a_loaded_script() {
    let cluster = start(REPLICATED);
    let client = &mut cluster.nodes[3].client();
    let digest: String = run(client, ("SCRIPT", "LOAD", "return 'kept'"));
    let mut evals = redis::pipe();
    (0..5000).for_each(|number| _ = evals.cmd("EVAL").arg(format!("return {number}")).arg(0));
    evals.exec(client).unwrap();
    assert_eq!(run::<String>(client, ("EVALSHA", digest, 0)), "kept");
}

#[test]
fn a_transaction_leaves_its_database_selected_only_if_it_runs() {
    let cluster = start(REPLICATED);
    let transaction = "MULTI\r\nSELECT 1\r\nSET k one\r\nEXEC\r\nGET k";
    let queued = "+OK|+QUEUED|+QUEUED|";
    let refused = cluster.nodes[3].lines(&format!("WATCH k\r\nSET k zero\r\n{transaction}"));
    assert_eq!(refused, format!("+OK|+OK|{queued}*-1|$4|zero|"));
    assert_eq!(cluster.nodes[3].lines(transaction), format!("{queued}*2|+OK|+OK|$3|one|"));
}

#[test]
fn a_script_lists_all_keys_with_its_own_changes_while_other_regions_share_them() {
    const WALK: &str =
        "redis.call('INCR', KEYS[1]) redis.call('SET', ARGV[1], 1) redis.call('DEL', ARGV[2])
        local cursor, scanned = '0', 0
        repeat
          local page = redis.call('SCAN', cursor, 'MATCH', 'key-*')
          cursor, scanned = page[1], scanned + #page[2]
        until cursor == '0'
        return {scanned, redis.call('KEYS', ARGV[1]:sub(1, 2) .. '*')}";
    let cluster = start_with_delay(CODED);
    Keys { count: 5000, bytes: 1 }.write_in_any_order(&cluster.nodes[4]);
    std::thread::scope(|scope| {
        for (region, sidecar) in cluster.sidecars().enumerate() {
            scope.spawn(move || {
                let client = &mut sidecar.client();
                for round in 1..4 {
                    let [new, old] = [round, round - 1].map(|it| format!("{region}:{it}"));
                    let found: (usize, BTreeSet<String>) =
                        run(client, ("EVAL", WALK, 1, "shared", &new, old));
                    assert_eq!(found, (5000, [new].into()));
                }
            });
        }
    });
    let replies = cluster.nodes[5].lines("MULTI\r\nGETDEL shared\r\nDBSIZE\r\nEXEC");
    assert!(replies.ends_with("*2|$1|9|:5003|"), "{replies}");
}
