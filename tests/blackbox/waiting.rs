//! Blocking commands, and the order of a connection's commands.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::cluster::connect;
use crate::support::*;

/// Returns once the sidecar has taken the command.
fn send(node: &Node, command: &str) -> TcpStream {
    let mut socket = node.socket();
    socket.write_all(format!("PING\r\n{command}\r\nQUIT\r\n").as_bytes()).unwrap();
    socket.read_exact(&mut [0; 7]).unwrap();
    socket
}

fn rest(mut socket: TcpStream) -> String {
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    reply.replace("\r\n", "|")
}

#[test]
fn blocked_clients_write_nothing_and_are_served_in_their_order() {
    let cluster = start_with_delay(CODED);
    let sidecar = &cluster.nodes[4];
    let block = |_| {
        let reads = sidecar.metric("fast_read");
        let socket = send(sidecar, "BLPOP urgent jobs 0");
        eventually("it has looked", || sidecar.metric("fast_read") >= reads + 2.0);
        socket
    };
    let waiters: Vec<_> = (0..8).map(block).collect();
    assert_eq!(rest(send(sidecar, "BLPOP jobs 2.5")), "*-1|+OK|");
    assert_eq!(sidecar.metric("fast_write"), 0.0);
    assert_eq!(cluster.status()["sites"][0]["records"], 0);

    run::<()>(&mut cluster.nodes[5].client(), ("RPUSH", "jobs", Vec::from_iter(0..9)));
    for (number, waiter) in waiters.into_iter().enumerate() {
        assert_eq!(rest(waiter), format!("*2|$4|jobs|$1|{number}|+OK|"));
    }
    assert_eq!(run::<Vec<u64>>(&mut cluster.nodes[5].client(), ("LRANGE", "jobs", 0, -1)), [8]);
}

/// Sends the pop on new keys, and leaves once it should be under way. Returns whether it was: on a busy
/// machine the client may leave before the pop starts, or after it has ended.
fn leave_during(pop: &str, sidecar: &Node, suffix: &str) -> bool {
    let (list, set, client) = (format!("l{suffix}"), format!("z{suffix}"), &mut sidecar.client());
    run::<()>(client, ("RPUSH", &list, ["a", "b", "c"].as_slice()));
    run::<()>(client, ("ZADD", &set, "-inf", "a", 0.1, "b", 1e23, "c"));
    let (mut watcher, key) = (sidecar.client(), if pop.contains('z') { &set } else { &list });
    run::<()>(&mut watcher, ("WATCH", key));
    let reads = sidecar.metric("fast_read");
    let socket = send(sidecar, &pop.replace("{}", suffix));
    let looked = if pop.contains("none") { 2.0 } else { 1.0 };
    eventually("it has found the elements", || sidecar.metric("fast_read") >= reads + looked);
    std::thread::sleep(Duration::from_millis(50));
    socket.shutdown(Shutdown::Write).unwrap();
    // Every reply to a pop has a string in it, and HELLO's ends with its modules.
    if rest(socket).rsplit("modules").next().is_some_and(|reply| reply.contains('$')) {
        return false;
    }
    let exec: Option<redis::Value> = redis::pipe().atomic().get("k").query(&mut watcher).unwrap();
    assert_eq!(run::<Vec<String>>(client, ("LRANGE", &list, 0, -1)), ["a", "b", "c"], "{pop}");
    let scores: Vec<f64> = run(client, ("ZMSCORE", &set, "a", "b", "c"));
    assert_eq!(scores, [f64::NEG_INFINITY, 0.1, 1e23], "{pop}");
    assert!(!run::<bool>(client, ("EXISTS", format!("to{suffix}"))), "{pop}");
    exec.is_none()
}

#[test]
fn what_is_popped_for_a_client_that_has_left_goes_back_where_it_was() {
    // A read takes 200 ms, and a write twice that, which leaves time to leave during one.
    let cluster = start_on_wan(REPLICATED, "from,a,b,c\na,0,200,200\nb,200,0,200\nc,200,200,0\n");
    let pops = [
        "BLPOP l{} 0",
        "BRPOP none l{} 0",
        "BLMPOP 0 1 l{} LEFT COUNT 2",
        "BLMOVE l{} to{} RIGHT LEFT 0",
        "HELLO 3\r\nBZPOPMAX z{} 0",
        "BZMPOP 0 1 z{} MIN COUNT 3",
    ];
    for (number, pop) in pops.into_iter().enumerate() {
        let attempt =
            |attempt| leave_during(pop, &cluster.nodes[3], &format!("{number}.{attempt}"));
        assert!((0..5).any(attempt), "{pop} was never undone");
    }
}

#[test]
fn commands_that_were_read_whole_run_after_their_client_has_closed() {
    let cluster = start_with_delay(CODED);
    let mut socket = cluster.nodes[4].socket();
    // Each PUBLISH waits for the write before it, so most run long after the first reply has bounced.
    let pipeline: String = (0..10).map(|n| format!("RPUSH log {n}\r\nPUBLISH c m\r\n")).collect();
    socket.write_all(format!("{pipeline}RPUSH log cut").as_bytes()).unwrap();
    drop(socket);
    let client = &mut cluster.nodes[5].client();
    eventually("all have run", || run::<u64>(client, ("LLEN", "log")) == 10);
    eventually("the connection has ended", || cluster.nodes[4].metric("pando_clients") == 0.0);
    assert_eq!(run::<Vec<u64>>(client, ("LRANGE", "log", 0, -1)), Vec::from_iter(0..10));
}

#[test]
fn what_follows_a_blocked_pop_does_not_run_after_its_client_has_left() {
    let cluster = start(REPLICATED);
    drop(send(&cluster.nodes[3], "BLPOP lock 0\r\nSET critical ran"));
    eventually("the connection has ended", || cluster.nodes[3].metric("pando_clients") == 0.0);
    assert!(!run::<bool>(&mut cluster.nodes[3].client(), ("EXISTS", "critical")));
}

#[test]
fn no_region_sees_a_pipelined_flag_before_its_data() {
    let cluster = start_with_delay(CODED);
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for mut client in [5, 6].map(|node| cluster.nodes[node].client()) {
            scope.spawn(move || {
                while !is_over.load(Ordering::Relaxed) {
                    let [flag, data]: [Option<u64>; 2] =
                        redis::pipe().get("flag").get("data").query(&mut client).unwrap();
                    assert!(flag <= data, "{flag:?} {data:?}");
                }
            });
        }
        let mut client = cluster.nodes[4].client();
        let written = (0..40).try_for_each(|n| {
            let (own,): (u64,) = redis::pipe()
                .set("data", n)
                .ignore()
                .get("data")
                .set("flag", n)
                .ignore()
                .query(&mut client)?;
            assert_eq!(own, n);
            std::thread::sleep(Duration::from_millis(n));
            redis::RedisResult::Ok(())
        });
        is_over.store(true, Ordering::Relaxed);
        written.unwrap();
    });
}

#[test]
fn a_bulk_loader_can_opt_out_of_order_across_keys() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[3].set("PANDO_SIDECAR_PIPELINE_ORDER", "Key");
    let cluster = cluster.started();
    let sidecar = &cluster.nodes[3];
    let pipeline = "SET a 1\r\nSET b 1\r\nINCR a\r\nGET a";
    assert_eq!(rest(send(sidecar, pipeline)), "+OK|+OK|:2|$1|2|+OK|");
    assert_eq!(sidecar.metric("round_committed"), 0.0);
    let ordered = format!("CLIENT ORDER sometimes\r\nCLIENT ORDER CONNECTION\r\n{pipeline}");
    assert_eq!(
        rest(send(sidecar, &ordered)),
        "-ERR give CONNECTION or KEY|+OK|+OK|+OK|:2|$1|2|+OK|"
    );
    assert_eq!(sidecar.metric("round_committed"), 1.0);
}

#[test]
fn a_sidecar_that_has_yet_to_reach_its_sites_keeps_order_across_keys() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[3].set("PANDO_SIDECAR_DEADLINE_MS", "15000");
    cluster.nodes[3].start().unwrap();
    eventually("it listens", || connect(&cluster.nodes[3].url()).is_ok());
    let socket = send(&cluster.nodes[3], "SET data 1\r\nSET flag 1");
    let cluster = cluster.started();
    assert_eq!(rest(socket), "+OK|+OK|+OK|");
    assert_eq!(cluster.nodes[3].metric("round_committed"), 1.0);
}

#[test]
fn a_sidecar_that_starts_without_a_write_quorum_still_reads_several_keys() {
    let mut cluster = start(CODED);
    for key in ["a", "b"] {
        run::<()>(&mut cluster.nodes[4].client(), ("SET", key, 1));
    }
    eventually("every site has both keys", || {
        cluster.status()["sites"].as_array().unwrap().iter().all(|site| site["records"] == 2)
    });
    assert_eq!(run::<Vec<u64>>(&mut cluster.nodes[5].client(), ("MGET", "a", "b")), [1, 1]);
    [0, 1, 4].into_iter().for_each(|node| cluster.nodes[node].kill());
    cluster.nodes[4].start().unwrap();
    eventually("it listens", || connect(&cluster.nodes[4].url()).is_ok());
    assert_eq!(run::<Vec<u64>>(&mut cluster.nodes[4].client(), ("MGET", "a", "b")), [1, 1]);
}
