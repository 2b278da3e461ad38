//! `pando-loadtest run`, `compare` and `verify`. These check what is counted, never how fast it is.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::cluster::{connect, free_ports};
use crate::support::*;

/// A second of a workload on a few keys, after the second of warm-up.
fn brief_run(store: [&str; 2], workload: &str, more: &[&str]) -> Value {
    let args = ["--json", "--seconds", "1", "--clients", "4", "--workload", workload];
    json(loadtest(&[&["run"], &store[..], &args, more].concat()))
}

/// Four clients that swap one key must both win and lose.
fn assert_swaps_race(store: [&str; 2]) {
    let total = &brief_run(store, "cas", &["--keys", "1"])["total"];
    let (conflicts, attempts) = (total["conflicts"].as_u64(), total["write"]["count"].as_u64());
    assert!(Some(0) < conflicts && conflicts < attempts, "{total}");
}

#[test]
fn run_drives_pando() {
    let cluster = start(REPLICATED);
    let (url, chart) = (cluster.nodes[3].url(), cluster.path("chart.svg"));
    let addresses = format!("<east>={url},west={url}");
    let open_loop = ["--rate", "100", "--keys", "50", "--value-size", "2KiB", "--chart", &chart];
    let result = brief_run(["--redis", &addresses], "A", &open_loop);
    for address in result["addresses"].as_array().unwrap() {
        let count = |class: &str| address[class]["count"].as_u64().unwrap();
        assert_eq!(count("read") + count("write"), 50, "{address}");
    }
    assert_eq!(result["addresses"][1]["name"], "west");
    assert!(fs::read_to_string(chart).unwrap().contains(">&lt;east&gt; read<"));
    let mut client = cluster.nodes[3].client();
    assert_eq!(run::<usize>(&mut client, &["STRLEN", "pando-loadtest:49"]), 2048);

    brief_run(["--redis", &url], "incr", &["--rate", "20", "--keys", "1"]);
    assert_eq!(run::<u64>(&mut client, &["GET", "pando-loadtest:counter:0"]), 40);
    assert_swaps_race(["--redis", &url]);
}

#[test]
fn bad_input_is_refused_with_the_reason() {
    // A server of the test's own, which is not Redis: it hangs up on everyone.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let with_password = format!("rediss://:secret@{address}");
    for (args, reason) in [
        (&["run"][..], "--redis"),
        (&["run", "--redis", &address], "check that a Redis server listens there"),
        (&["run", "--etcd", &address], "check that etcd listens there"),
        (&["run", "--redis", &address, "--value-size", "2MiB"], "1 B to 1 MiB"),
        (&["run", "--redis", &with_password], "TLS"),
        (&["compare", "--only", "speed"], "wan-median"),
        (&["compare", "--pando", "no-such-binary"], "--pando"),
    ] {
        let complaint = complaint(loadtest(args));
        assert!(complaint.contains(reason) && !complaint.contains("secret"), "{complaint}");
    }
}

#[test]
fn compare_reports_a_row_as_json_markdown_and_svg() {
    take_turn();
    let out = tempfile::tempdir().unwrap();
    let args = ["compare", "--only", "repeat-write", "--seconds", "1", "--json", "--out"];
    let result = json(loadtest(&[&args[..], &[out.path().to_str().unwrap()]].concat()));
    let check = &result["rows"][0]["checks"][0];
    let figure = |name: &str| check[name].as_f64().unwrap();
    assert!((figure("ratio") - figure("measured") / figure("reference")).abs() < 1e-9);
    assert_eq!(check["met"], figure("ratio") <= 1.0);
    let read = |name: &str| fs::read_to_string(out.path().join(name)).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&read("results.json")).unwrap(), result);
    assert!(read("results.md").contains(&format!("| {:.3}x: ", figure("ratio"))));
    assert!(read("repeat-write.svg").contains(">japanwest<"));
}

#[test]
fn compare_times_transactions_against_a_read_and_a_write() {
    take_turn();
    let result = json(loadtest(&["compare", "--only", "transaction", "--seconds", "1", "--json"]));
    let row = &result["rows"][0];
    let checks = row["checks"].as_array().unwrap();
    assert_eq!((checks.len(), &row["errors"]), (4, &Value::from(0)), "{row}");
    assert!(checks.iter().all(|check| check["ratio"].as_f64() > Some(0.0)), "{row}");
}

#[test]
fn verify_names_the_clients_that_make_no_progress() {
    let mut cluster = start(CODED);
    let urls = [4, 5].map(|node| cluster.nodes[node].url()).join(",");
    let mut client = cluster.nodes[4].client();
    let output = std::thread::scope(|scope| {
        let verify = scope.spawn(|| loadtest(&["verify", "--duration", "5", "--redis", &urls]));
        eventually("verify has begun", || run::<u64>(&mut client, "DBSIZE") > 0);
        cluster.nodes[5].kill();
        verify.join().unwrap()
    });
    let complaint = complaint(output);
    for client in ["the bank teller", "one-key client 1", "list client 1"] {
        assert!(complaint.contains(&format!("{client} at Redis address number 2")), "{complaint}");
    }
    assert!(!complaint.contains("address number 1"), "{complaint}");
}

/// Killed when the test ends.
struct Server(Child);

impl Server {
    fn start(program: &str, args: &str, directory: &tempfile::TempDir) -> Self {
        let mut command = Command::new(program);
        command.args(args.split(' ')).current_dir(directory);
        Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[test]
#[ignore = "needs redis-server; scripts/check-with-tools.sh runs it"]
fn verify_passes_redis_and_leaves_only_the_keys_it_found() {
    take_turn();
    let (directory, port) = (tempfile::tempdir().unwrap(), free_ports(1));
    let args = format!("--bind 127.0.0.1 --port {port}");
    let _redis = Server::start("redis-server", &args, &directory);
    let url = format!("redis://127.0.0.1:{port}");
    eventually("Redis answers", || connect(&url).is_ok());
    let mut client = connect(&url).unwrap();
    run::<()>(&mut client, ("SET", "mine", 1));
    let verdict = json(loadtest(&["verify", "--json", "--duration", "2", "--redis", &url]));
    assert!(verdict["list_calls_answered"].as_u64() > Some(0), "{verdict}");
    assert_eq!(run::<Vec<String>>(&mut client, ("KEYS", "*")), ["mine"]);
}

#[test]
#[ignore = "needs etcd and redis-server; scripts/check-with-tools.sh runs it"]
fn run_drives_etcd_and_redis() {
    take_turn();
    let (directory, port) = (tempfile::tempdir().unwrap(), free_ports(3));
    let [etcd, peer] = [port + 1, port + 2].map(|port| format!("http://127.0.0.1:{port}"));
    let args = format!(
        "--listen-client-urls {etcd} --advertise-client-urls {etcd} --listen-peer-urls {peer} \
         --initial-advertise-peer-urls {peer} --initial-cluster default={peer}"
    );
    let _etcd = Server::start("etcd", &args, &directory);
    let args = format!("--bind 127.0.0.1 --port {port} --requirepass p@ss");
    let _redis = Server::start("redis-server", &args, &directory);
    let redis = format!("redis://:p%40ss@127.0.0.1:{port}/2");
    eventually("Redis answers", || connect(&redis).is_ok());
    assert_swaps_race(["--redis", &redis]);
    assert_eq!(run::<usize>(&mut connect(&redis).unwrap(), &["STRLEN", "pando-loadtest:0"]), 1000);

    eventually("etcd listens", || std::net::TcpStream::connect(("127.0.0.1", port + 1)).is_ok());
    assert_swaps_race(["--etcd", &etcd]);
    let large = ["--keys", "2", "--value-size", "1MiB", "--rate", "4"];
    assert_eq!(brief_run(["--etcd", &etcd], "c", &large)["total"]["read"]["count"], 4);
    let increments = brief_run(["--etcd", &etcd], "incr", &["--keys", "1", "--rate", "20"]);
    assert_eq!(increments["total"]["write"]["count"], 20);
}
