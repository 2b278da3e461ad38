//! A sidecar that runs short of memory or of file descriptors.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::scope;
use std::time::Duration;

use crate::support::*;

/// A cluster whose sidecar is started by a shell, after this line.
fn start_after(line: &str) -> Cluster {
    let mut cluster = init(REPLICATED);
    let script = cluster.path("sidecar.sh");
    let sidecar = &mut cluster.nodes[3];
    let binary = sidecar.binary.display();
    std::fs::write(&script, format!("#!/bin/sh -e\n{line}\nexec '{binary}' \"$@\"\n")).unwrap();
    std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
    sidecar.binary = script.into();
    // A busy machine cannot move so much within the usual deadline.
    sidecar.set("PANDO_SIDECAR_DEADLINE_MS", "15000");
    cluster.started()
}

fn packed(args: impl redis::ToRedisArgs) -> Vec<u8> {
    redis::Cmd::new().arg(args).get_packed_command()
}

fn next_line(replies: &mut impl BufRead) -> String {
    replies.lines().next().expect("the connection stays open").unwrap()
}

/// Runs `count` clients at once, and returns their results. Meanwhile another client's small
/// commands must all succeed.
fn beside_a_small_client<T: Send>(
    sidecar: &Node,
    count: usize,
    client: impl Fn(usize, TcpStream) -> T + Sync,
) -> Vec<T> {
    let is_over = AtomicBool::new(false);
    scope(|threads| {
        threads.spawn(|| {
            loop {
                let replies = sidecar.lines("MULTI\r\nSET small 1\r\nEXEC\r\nGET small");
                assert_eq!(replies, "+OK|+QUEUED|*1|+OK|$1|1|");
                if is_over.load(Ordering::Relaxed) {
                    return;
                }
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        let client = &client;
        let start = |number| threads.spawn(move || client(number, sidecar.socket()));
        let clients: Vec<_> = (0..count).map(start).collect();
        let results: Vec<_> = clients.into_iter().map(|it| it.join()).collect();
        is_over.store(true, Ordering::Relaxed);
        results.into_iter().map(Result::unwrap).collect()
    })
}

/// Twenty clients each queue that many megabytes, and only then do all send `EXEC`. Returns the
/// first line of the reply to each transaction that was not refused.
fn queue_large_transactions(sidecar: &Node, megabytes: usize) -> Vec<String> {
    let (all_queued, value) = (Barrier::new(20), noise(1, 1_000_000));
    let outcomes = beside_a_small_client(sidecar, 20, |client, mut socket| {
        socket.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
        let mut replies = BufReader::new(socket.try_clone().unwrap());
        let mut queue = || {
            socket.write_all(b"MULTI\r\n")?;
            for number in 0..megabytes {
                socket.write_all(&packed(("SET", format!("{client}-{number}"), &value)))?;
            }
            (&mut replies).lines().take(1 + megabytes).collect::<Result<Vec<_>, _>>()
        };
        let queued = queue();
        all_queued.wait();
        socket.write_all(b"EXEC\r\n").unwrap();
        (queued.unwrap().into_iter().find(|reply| reply.starts_with('-')), next_line(&mut replies))
    });
    let mut admitted = Vec::new();
    for (client, (error, exec)) in outcomes.into_iter().enumerate() {
        let Some(error) = error else {
            admitted.push(exec);
            continue;
        };
        assert!(error.starts_with("-OOM") && exec.starts_with("-EXECABORT"), "{error} {exec}");
        assert_eq!(sidecar.lines(&format!("EXISTS {client}-0")), ":0|");
    }
    assert!((1..20).contains(&admitted.len()), "{admitted:?}");
    admitted
}

fn peak_of(sidecar: &Node) -> u64 {
    let mib = peak_mib(sidecar.process.as_ref().unwrap().id()).unwrap();
    println!("the sidecar has peaked at {mib} MiB");
    mib
}

#[test]
fn large_commands_take_turns_and_too_large_ones_are_refused() {
    let cluster = start_after("export PANDO_SIDECAR_MEMORY_BYTES=134217728");
    let sidecar = &cluster.nodes[3];
    assert_eq!(queue_large_transactions(sidecar, 6), ["*6"]);

    let value = noise(2, 3_000_000);
    let whole = [b"$3000000\r\n", &value[..], b"\r\n"].concat();
    let expect = |socket: &mut TcpStream, request: Vec<u8>, expected: &[u8]| {
        socket.write_all(&request).unwrap();
        let mut reply = vec![0; expected.len()];
        socket.read_exact(&mut reply[..4]).unwrap();
        assert_eq!(reply[..4].escape_ascii().to_string(), expected[..4].escape_ascii().to_string());
        socket.read_exact(&mut reply[4..]).unwrap();
        assert!(reply == expected);
    };
    beside_a_small_client(sidecar, 12, |client, mut socket| {
        let key = format!("large-{client}");
        expect(&mut socket, packed(("SET", &key, &value)), b"+OK\r\n");
        expect(&mut socket, packed(("GET", &key)), &whole);
        let both = [b"*2\r\n", &whole[..], b"$-1\r\n"].concat();
        expect(&mut socket, packed(("MGET", &key, "missing")), &both);
        let script = "local t = {} for i = 1, 5 do t[i] = string.rep(i, 1e6) end return #t";
        expect(&mut socket, packed(("EVAL", script, 1, &key)), b":5\r\n");
    });

    // The reads behind the first must not take the memory that it needs.
    let mut socket = sidecar.socket();
    let reads = "GET large-0\r\nGET large-1\r\n".to_owned() + &"GET missing\r\n".repeat(2000);
    expect(&mut socket, reads.into(), &[whole.repeat(2), b"$-1\r\n".repeat(2000)].concat());

    let refusal = "-OOM the command is too large for sidecar.memory_bytes; it was not applied|";
    assert_eq!(sidecar.lines("MGET large-0 large-1 large-2 large-3"), refusal);
    let script = "local s = string.rep('x', 1e6) for i = 1, 20 do redis.call('SET', i, s) end";
    let replies = sidecar.lines(&format!("MSET a 1 b 2\r\nEVAL \"{script}\" 0\r\nEXISTS 1 a"));
    assert_eq!(replies, format!("+OK|{refusal}:1|"));
    let set = packed(("SET", "nine", &value[..1_000_000])).repeat(9);
    let replies = sidecar.exchange([b"MULTI\r\n", &set[..], b"EXEC\r\nQUIT\r\n"].concat());
    assert!(replies.replace("\r\n", "|").ends_with(&format!("{refusal}+OK|")), "{replies}");
    // The allocator keeps freed memory for a time, and this build's code alone takes 30 MiB.
    assert!(peak_of(sidecar) < 2 * 128);
}

#[cfg(target_os = "linux")]
mod capped {
    use std::path::PathBuf;

    use super::*;

    /// A memory cgroup of the test's own.
    struct Cgroup(PathBuf);

    impl Cgroup {
        fn new(bytes: u64) -> Self {
            let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap();
            let name = format!("pando-test-{}", std::process::id());
            // Version 2 gives no controller to the children of a group that has processes.
            let (parent, file) = match groups.lines().find_map(|it| it.split_once(":memory:")) {
                Some((_, own)) => (format!("/sys/fs/cgroup/memory{own}"), "memory.limit_in_bytes"),
                None => ("/sys/fs/cgroup".into(), "memory.max"),
            };
            let group = Self(PathBuf::from(parent).join(name));
            std::fs::create_dir(&group.0).expect("the right to make a cgroup");
            std::fs::write(group.0.join(file), bytes.to_string()).unwrap();
            group
        }
    }

    impl Drop for Cgroup {
        fn drop(&mut self) {
            std::fs::remove_dir(&self.0).ok();
        }
    }

    #[test]
    #[ignore = "needs root, to make a cgroup"]
    fn twenty_large_transactions_stay_within_the_containers_limit() {
        let cgroup = Cgroup::new(1 << 30);
        let mut cluster = start_after(&format!("echo $$ >'{}/cgroup.procs'", cgroup.0.display()));
        let sidecar = &mut cluster.nodes[3];
        assert!(sidecar.lines("INFO memory").contains("pando_memory_bytes:1073741824|"));
        for reply in queue_large_transactions(sidecar, 55) {
            println!("EXEC: {reply}");
            // A slow machine may not get so much to the sites in time.
            assert!(reply == "*55" || reply.contains("deadline") || reply.starts_with("-UNKNOWN"));
        }
        sidecar.check_alive().unwrap();
        assert!(peak_of(sidecar) < 1024);
    }
}

#[test]
fn out_of_descriptors_clients_are_told_so_and_health_checks_answer() {
    let cluster = start_after("ulimit -n 128");
    let sidecar = &cluster.nodes[3];
    let mut served = Vec::new();
    let mut refused = 0;
    for _ in 0..200 {
        let mut socket = sidecar.socket();
        socket.write_all(b"PING\r\n").unwrap();
        match next_line(&mut BufReader::new(&socket)).as_str() {
            "+PONG" => served.push(socket),
            "-ERR max number of clients reached" => refused += 1,
            other => panic!("{other}"),
        }
    }
    assert!(served.len() > 50 && refused > 72, "{} served, {refused} refused", served.len());
    assert_eq!(sidecar.http("/readyz").unwrap().0, 200);
    served[0].write_all(b"SET a 1\r\n").unwrap();
    assert_eq!(next_line(&mut BufReader::new(&served[0])), "+OK");
    served.clear();
    eventually("the clients have gone", || sidecar.metric("pando_clients") == 0.0);
    assert_eq!(sidecar.lines("GET a"), "$1|1|");
}

#[test]
#[cfg(target_os = "linux")]
fn an_idle_clients_socket_has_a_keepalive_timer() {
    let cluster = start(REPLICATED);
    let socket = cluster.nodes[3].socket();
    let [own, sidecars] =
        [socket.local_addr(), socket.peer_addr()].map(|it| format!(":{:04X}", it.unwrap().port()));
    eventually("the sidecar's end has the timer", || {
        std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
            let fields: Vec<&str> = line.split_whitespace().collect();
            fields[1].ends_with(&sidecars)
                && fields[2].ends_with(&own)
                && fields[5].starts_with("02:")
        })
    });
}
