//! The subcommands, as an operator meets them.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::cluster::{connect, free_ports};
use crate::support::*;

struct Dev(Child);

impl Dev {
    /// Returns once it has printed its banner, and that banner.
    fn start(data: &TempDir, port: u16) -> (Self, String) {
        let mut dev = Command::new(PANDO);
        dev.args(["dev", "--port", &port.to_string()]).current_dir(data);
        let mut dev = Self(dev.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let lines = BufReader::new(dev.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        (dev, lines.take_while(|line| !line.starts_with("Stop")).collect::<Vec<_>>().join("\n"))
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn dev_runs_without_arguments_and_keeps_its_data() {
    take_turn();
    let (data, port) = (TempDir::new().unwrap(), free_ports(3));
    let client = |offset| connect(&format!("redis://127.0.0.1:{}", port + offset)).unwrap();
    let (dev, banner) = Dev::start(&data, port);
    let words: Vec<&str> = banner
        .lines()
        .find(|line| line.contains("westeurope"))
        .unwrap()
        .split_whitespace()
        .collect();
    assert_eq!(words.join(" "), format!("westeurope redis-cli -p {} 19.0 ms 241.5 ms", port + 1));
    let () = run(&mut client(0), &["SET", "greeting", "hello"]);
    let error = complaint(pando(&[
        "dev",
        "--port",
        &port.to_string(),
        "--data",
        data.path().to_str().unwrap(),
    ]));
    assert!(error.contains("already in use") && error.contains("--port"), "{error}");

    drop(dev);
    let _dev = Dev::start(&data, port);
    assert_eq!(run::<String>(&mut client(2), &["GET", "greeting"]), "hello");
    let status =
        pando(&["status", "--config", data.path().join("pando-data/admin.toml").to_str().unwrap()]);
    assert_eq!(String::from_utf8(status.stdout).unwrap().matches(" up ").count(), 6);
}

#[test]
fn init_never_overwrites_and_keeps_keys_private() {
    let cluster = init(REPLICATED);
    let key = std::fs::read(cluster.path("keys/ca.key")).unwrap();
    let error = complaint(pando(&[
        "init",
        "--plan",
        &cluster.path("plan.toml"),
        "--out",
        &cluster.path(""),
    ]));
    assert!(error.contains("never overwrites"), "{error}");
    assert_eq!(std::fs::read(cluster.path("keys/ca.key")).unwrap(), key);
    assert_eq!(
        std::fs::metadata(cluster.path("keys/site-a.key")).unwrap().permissions().mode() & 0o077,
        0
    );

    let error = complaint(pando(&[
        "dev",
        "--port",
        &free_ports(3).to_string(),
        "--data",
        &cluster.path(""),
    ]));
    assert!(error.contains("another deployment"), "{error}");

    std::fs::write(cluster.path("plan.toml"), REPLICATED.replace("phase2 = 2", "phase2 = 1"))
        .unwrap();
    let error = complaint(pando(&[
        "init",
        "--plan",
        &cluster.path("plan.toml"),
        "--out",
        &cluster.path("new"),
    ]));
    assert!(error.contains("q1a + q2 > n fails with n = 3"), "{error}");
}

#[test]
fn a_bad_config_gets_all_its_errors_before_any_port_is_tried() {
    let cluster = init(REPLICATED);
    let sidecar = &cluster.nodes[3];
    let _taken = TcpListener::bind(("127.0.0.1", sidecar.metrics_port)).unwrap();
    let config = std::fs::read_to_string(&sidecar.config).unwrap();
    let config = config.replace("[sidecar]", "[sidecar]\ndeadline = 5\nmax_clients = 0");
    std::fs::write(&sidecar.config, config.replace("sidecar-a.", "site-b.")).unwrap();
    let mut serve = Command::new(PANDO);
    serve
        .arg("serve")
        .arg("--config")
        .arg(&sidecar.config)
        .env("PANDO_SIDECAR_LISTEN", "0.0.0.0:1");
    let error = complaint(serve.output().unwrap());
    for problem in [
        "4 problems",
        "sidecar.deadline is not a known key; did you mean deadline_ms?",
        "sidecar.max_clients = \"0\": give a whole number from 1",
        "sidecar.listen is not a loopback address",
        "the certificate does not name a.sidecar.pando",
    ] {
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn one_process_is_site_and_sidecar_and_reports_its_latency() {
    let mut cluster = init(REPLICATED);
    let sidecar = cluster.nodes.pop().unwrap();
    cluster.nodes[0]
        .set("PANDO_SIDECAR_LISTEN", &format!("127.0.0.1:{}", sidecar.redis_port.unwrap()));
    let config = std::fs::read_to_string(&cluster.nodes[0].config).unwrap();
    std::fs::write(&cluster.nodes[0].config, config.replace("b = \"127.0.0.1", "b = \"localhost"))
        .unwrap();
    let cluster = cluster.started();
    assert_eq!(
        sidecar.exchange("SET k v\r\nGET k\r\nGET k\r\nQUIT\r\n"),
        "+OK\r\n$1\r\nv\r\n$1\r\nv\r\n+OK\r\n"
    );

    let histogram = "pando_command_duration_seconds_bucket{region=\"a\",class=";
    assert_eq!(cluster.nodes[0].metric(&format!("{histogram}\"read\",le=\"+Inf\"")), 2.0);
    assert_eq!(cluster.nodes[0].metric(&format!("{histogram}\"write\",le=\"+Inf\"")), 1.0);
    eventually("status has both figures", || {
        let front_end = &cluster.status()["front_ends"][0];
        front_end["measured_write_ms"].is_f64() && front_end["predicted_write_ms"].is_f64()
    });
}

#[test]
fn verify_passes_a_running_deployment_and_fails_two_unrelated_ones() {
    let verify = |addresses: &[String]| {
        let urls = addresses.join(",");
        let output =
            loadtest(&["verify", "--json", "--duration", "2", "--seed", "1", "--redis", &urls]);
        let verdict: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(verdict["linearizable"], output.status.success());
        output.status.success()
    };
    let (cluster, unrelated) = (start(CODED), start(REPLICATED));
    assert!(verify(&cluster.sidecars().map(Node::url).collect::<Vec<_>>()));
    assert!(!verify(&[cluster.nodes[4].url(), unrelated.nodes[3].url()]));
}
