//! Tests that need programs besides Rust's. `scripts/check-with-tools.sh` installs and runs them.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::cluster::{free_ports, wait_until};
use crate::support::*;

/// What the program prints, if it succeeds without complaint.
fn output(program: &str, args: &[&str], input: &str) -> String {
    let mut command = Command::new("timeout");
    command
        .args(["120", program])
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs redis-cli; scripts/check-with-tools.sh runs it"]
fn redis_cli_writes_in_one_region_and_reads_in_the_others() {
    let cluster = start_with_delay(CODED);
    let cli = |node: &Node, args: &[&str], input: &str| {
        output("redis-cli", &[&["-u", &node.url()], args].concat(), input)
    };
    assert_eq!(cli(&cluster.nodes[4], &["SET", "greeting", "hello"], ""), "OK\n");
    assert!(cluster.sidecars().all(|sidecar| cli(sidecar, &["GET", "greeting"], "") == "hello\n"));
    let sets: String = (0..1500).map(|number| format!("SET key-{number} v\r\n")).collect();
    assert!(cli(&cluster.nodes[5], &["--pipe"], &sets).contains("errors: 0, replies: 1500"));
    assert_eq!(cli(&cluster.nodes[6], &["--scan", "--pattern", "key-*"], "").lines().count(), 1500);
}

#[test]
#[ignore = "needs redis-benchmark; scripts/check-with-tools.sh runs it"]
fn redis_benchmark_runs_all_its_tests() {
    let cluster = start(REPLICATED);
    let report =
        output("redis-benchmark", &["-u", &cluster.nodes[3].url(), "-n", "1000", "--csv"], "");
    assert!(report.lines().last().unwrap().contains("MSET"), "{report}");
    assert_eq!(run::<u64>(&mut cluster.nodes[3].client(), &["GET", "counter:__rand_int__"]), 1000);
}

#[test]
#[ignore = "needs Python and Node.js; scripts/check-with-tools.sh runs it"]
fn client_libraries_run_unmodified_across_two_regions() {
    let (cluster, tools) = (start_with_delay(CODED), std::env::var("TOOLS").unwrap());
    let [here, there] = [4, 5].map(|node| cluster.nodes[node].url());
    output(&format!("{tools}/bin/python"), &[&format!("{tools}/redis_py.py"), &here, &there], "");
    output("node", &[&format!("{tools}/node.mjs"), &here, &there], "");
    assert_eq!(
        run::<[u64; 2]>(&mut cluster.nodes[6].client(), &["MGET", "py:number", "js:count"]),
        [42, 6]
    );
}

#[test]
#[ignore = "needs Node.js; scripts/check-with-tools.sh runs it"]
fn bullmq_runs_each_job_once_across_two_regions() {
    let (cluster, tools) = (start_with_delay(CODED), std::env::var("TOOLS").unwrap());
    let [here, there] = [4, 5].map(|node| cluster.nodes[node].url());
    let report = output("node", &[&format!("{tools}/bullmq.mjs"), &here, &there], "");
    println!("{report}");
    assert!(report.contains("jobs a second"));
}

#[test]
#[ignore = "needs Python and Node.js; scripts/check-with-tools.sh runs it"]
fn bull_rq_and_dramatiq_run_each_job_once_across_two_regions() {
    let (cluster, tools) = (start_with_delay(CODED), std::env::var("TOOLS").unwrap());
    let [here, there] = [4, 5].map(|node| cluster.nodes[node].url());
    let python = format!("{tools}/bin/python");
    for (program, script) in
        [("node", "bull.mjs"), (&python, "rq_jobs.py"), (&python, "dramatiq_jobs.py")]
    {
        let report = output(program, &[&format!("{tools}/{script}"), &here, &there], "");
        assert!(report.contains("each ran once"), "{script}: {report}");
    }
}

#[test]
#[ignore = "needs redis_exporter; scripts/check-with-tools.sh runs it"]
fn redis_exporter_reports_the_keys_of_all_regions() {
    let cluster = start_with_delay(CODED);
    cluster.nodes[4].lines("SET a 1\r\nSET b 2 EX 1000\r\nSELECT 3\r\nSET c 3");
    let address = format!("127.0.0.1:{}", free_ports(1));
    let mut exporter = Command::new("prometheus-redis-exporter");
    exporter.args(["-redis.addr", &cluster.nodes[5].url(), "-web.listen-address", &address]);
    let mut exporter = exporter.stderr(Stdio::null()).spawn().unwrap();
    let expected = [
        "redis_up 1",
        "redis_db_keys{db=\"db0\"} 2",
        "redis_db_keys_expiring{db=\"db0\"} 1",
        "redis_db_keys{db=\"db3\"} 1",
        "redis_connected_clients 1",
        "redis_memory_used_bytes ",
        "redis_commands_total{cmd=\"config\"} ",
    ];
    let mut metrics = String::new();
    let reported = wait_until("the exporter reports the keys", || {
        metrics.clear();
        let scraped = TcpStream::connect(&address).and_then(|mut socket| {
            socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
            socket.read_to_string(&mut metrics)
        });
        scraped.is_ok() && expected.iter().all(|line| metrics.contains(&format!("\n{line}")))
    });
    exporter.kill().unwrap();
    exporter.wait().unwrap();
    assert!(reported.is_ok(), "{metrics}");
}

#[test]
#[ignore = "needs strace; scripts/check-with-tools.sh runs it"]
fn a_site_whose_fdatasync_fails_never_acknowledges() {
    let mut cluster = start(REPLICATED);
    Keys { count: 1, bytes: 10 }.write(&cluster.nodes[3]);
    cluster.nodes[1].kill();
    Keys { count: 1, bytes: 11 }.write(&cluster.nodes[3]);

    let pid = cluster.nodes[0].process.as_ref().unwrap().id();
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-e",
        "trace=fdatasync",
        "-e",
        "inject=fdatasync:error=EIO",
        "-p",
        &pid.to_string(),
    ]);
    let mut strace = strace.stderr(Stdio::null()).spawn().unwrap();
    eventually("strace has attached to every thread", || {
        std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().all(|task| {
            let status = std::fs::read_to_string(task.unwrap().path().join("status"));
            status.is_ok_and(|status| !status.contains("TracerPid:\t0\n"))
        })
    });
    let reply = cluster.nodes[3].exchange("SET k v\r\nQUIT\r\n");
    let readiness = cluster.nodes[0].http("/readyz").unwrap();
    strace.kill().unwrap();
    strace.wait().unwrap();
    assert!(reply.starts_with("-UNKNOWN") || reply.starts_with("-TRYAGAIN"), "{reply}");
    assert!(readiness.1.contains("Input/output error"), "{readiness:?}");
}
