//! Tests that need programs besides Rust's. `scripts/check-with-tools.sh` installs and runs them.

use std::process::{Command, Stdio};

use crate::support::*;

#[test]
#[ignore = "needs redis-cli; scripts/check-with-tools.sh runs it"]
fn redis_cli_writes_in_one_region_and_reads_in_the_others() {
    let cluster = start_with_delay(CODED);
    let cli = |node: &Node, args: &[&str]| {
        let output = Command::new("redis-cli").args(["-u", &node.url()]).args(args).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    assert_eq!(cli(&cluster.nodes[4], &["SET", "greeting", "hello"]), "OK\n");
    assert!(cluster.sidecars().all(|sidecar| cli(sidecar, &["GET", "greeting"]) == "hello\n"));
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
