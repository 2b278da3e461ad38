//! What a client can see of a sidecar and do to its other clients.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::support::*;

/// Returns its id too.
fn sent(node: &Node, requests: &str) -> (BufReader<TcpStream>, String) {
    let mut socket = BufReader::new(node.socket());
    socket.get_mut().write_all(format!("CLIENT ID\r\n{requests}\r\n").as_bytes()).unwrap();
    let id = line(&mut socket)[1..].into();
    (socket, id)
}

fn line(socket: &mut BufReader<TcpStream>) -> String {
    socket.lines().next().unwrap().unwrap()
}

#[test]
fn a_blocked_client_can_be_listed_unblocked_and_killed() {
    let cluster = start(REPLICATED);
    let node = &cluster.nodes[3];
    let (mut popper, popper_id) = sent(node, "BLPOP list 0\r\nBLPOP list 0");
    let (mut reader, reader_id) = sent(node, "XREAD BLOCK 0 STREAMS stream $");
    let (mut subscriber, subscriber_id) = sent(node, "SUBSCRIBE news");
    eventually("two are blocked", || node.lines("INFO clients").contains("|blocked_clients:2|"));
    assert!(node.lines(&format!("CLIENT LIST ID {popper_id}")).contains(" flags=b "));
    let subscribers = node.lines("CLIENT LIST TYPE pubsub");
    assert!(
        subscribers.contains(&format!("|id={subscriber_id} ")) && subscribers.lines().count() == 2
    );

    assert_eq!(node.lines(&format!("CLIENT UNBLOCK {subscriber_id}")), ":0|");
    assert_eq!(node.lines(&format!("CLIENT UNBLOCK {popper_id}")), ":1|");
    assert_eq!(node.lines(&format!("CLIENT UNBLOCK {reader_id} ERROR")), ":1|");
    assert_eq!(line(&mut popper), "*-1");
    assert_eq!(line(&mut reader), "-UNBLOCKED client unblocked via CLIENT UNBLOCK");

    assert_eq!(
        node.lines(&format!("CLIENT KILL ID {popper_id}\r\nCLIENT KILL TYPE pubsub")),
        ":1|:1|"
    );
    assert_eq!(popper.read(&mut [0]).unwrap(), 0);
    subscriber.read_to_end(&mut Vec::new()).unwrap();
    node.lines("RPUSH list kept");
    eventually("the killed client has taken nothing", || node.lines("LLEN list") == ":1|");
}

#[test]
fn replies_can_be_switched_off_and_skipped() {
    let cluster = start(REPLICATED);
    let requests = "CLIENT REPLY OFF\r\nINCR n\r\nNOSUCH\r\nCLIENT REPLY ON\r\nINCR n\r\n\
                    CLIENT REPLY SKIP\r\nFCALL f 0\r\nINCR n";
    assert_eq!(cluster.nodes[3].lines(requests), "+OK|:2|:3|");
}

#[test]
fn a_monitor_sees_each_command_on_one_line_and_no_password() {
    let cluster = start(REPLICATED);
    let (mut monitor, _) = sent(&cluster.nodes[3], "MONITOR");
    assert_eq!(line(&mut monitor), "+OK");
    cluster.nodes[3]
        .lines("AUTH secret\r\nHELLO 2 AUTH default secret\r\nSELECT 4\r\nSET k \"a\\r\\n\\xff\"");
    let shown = [(); 4].map(|()| line(&mut monitor));
    assert!(shown.iter().all(|line| !line.contains("secret")), "{shown:?}");
    assert!(
        shown[3].contains(" [4 127.0.0.1:") && shown[3].ends_with(r#"] "SET" "k" "a\r\n\xff""#)
    );
}

#[test]
fn info_counts_the_keys_of_all_shards_and_this_sidecars_commands() {
    let mut cluster = start(&format!("shards = 2\n{REPLICATED}"));
    let node = cluster.sidecars().next().unwrap();
    Keys { count: 300, bytes: 1 }.write_in_any_order(node);
    let requests = "CONFIG RESETSTAT\r\nSELECT 5\r\nSET a 1 EX 1000\r\nMGET a b c\r\nLPOP a";
    let info = node.lines(&format!("{requests}\r\nINFO stats errorstats"));
    for line in ["keyspace_hits:1", "keyspace_misses:2", "errorstat_WRONGTYPE:count=1"] {
        assert!(info.contains(&format!("|{line}|")), "{info}");
    }
    let keyspace = "# Keyspace|db0:keys=300,expires=0,avg_ttl=0|db5:keys=1,expires=1,avg_ttl=9";
    eventually("the keys are counted", || node.lines("INFO keyspace").contains(keyspace));
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.start_all().unwrap();
    let node = cluster.sidecars().next().unwrap();
    eventually("and again after a restart", || node.lines("INFO keyspace").contains(keyspace));
}

#[test]
fn config_set_takes_only_what_it_can_honour() {
    let cluster = start(REPLICATED);
    let node = &cluster.nodes[3];
    assert_eq!(node.lines("CONFIG SET maxmemory-policy noeviction appendonly yes"), "+OK|");
    assert!(node.lines("CONFIG SET maxmemory 1gb").ends_with("and evicts nothing|"));
    assert!(node.lines("CONFIG SET list-compress-depth 3 hz 5").ends_with("no meaning in Pando|"));
    assert!(node.lines("CONFIG GET list-compress-depth").ends_with("|0|"));
    assert_eq!(node.lines("SET k v\r\nWAIT 1 0\r\nWAITAOF 1 1 0"), "+OK|:1|*2|:1|:1|");
}
