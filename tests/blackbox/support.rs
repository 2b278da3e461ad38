use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pando::plan::Plan;
use pando::rtt::RttTable;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use redis::{Connection, FromRedisValue, ToRedisArgs};

use crate::cluster::{connect, free_ports, wait_until};

pub use crate::cluster::{Cluster, Node};

pub const PANDO: &str = env!("CARGO_BIN_EXE_pando");

/// Nodes 0 to 3 are the sites, and 4 to 6 the sidecars.
pub const CODED: &str = r#"
sites = ["eastus", "centralus", "northcentralus", "westus"]
data_splits = 2
quorums = { phase1a = 2, phase1b = 3, phase2 = 3 }
front_ends = [
    { region = "eastus", delegate = "centralus" },
    { region = "westus", delegate = "northcentralus" },
    { region = "canadaeast" },
]
"#;

/// Nodes 0 to 2 are the sites, and 3 the sidecar.
pub const REPLICATED: &str = r#"
sites = ["a", "b", "c"]
data_splits = 1
quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
front_ends = [{ region = "a" }]
"#;

/// Holds the calling test until no other has a cluster. One that floods the disk or the cores would
/// make another's commands miss their deadlines.
pub fn take_turn() {
    static TURN: Mutex<()> = Mutex::new(());
    thread_local!(static HELD: MutexGuard<'static, ()> = TURN.lock().unwrap_or_else(PoisonError::into_inner));
    HELD.with(|_| ());
}

pub fn init(plan: &str) -> Cluster {
    take_turn();
    // A soak wants the release build, and need not wait for a release build of the tests.
    let binary =
        std::env::var_os("PANDO_BIN").map_or(PANDO.into(), |it| Path::new(&it).join("pando"));
    Cluster::init(&binary, &Plan::parse(plan).unwrap(), None).unwrap()
}

pub fn start(plan: &str) -> Cluster {
    init(plan).started()
}

pub fn start_with_delay(plan: &str) -> Cluster {
    start_on_wan(plan, &RttTable::built_in().to_csv(&Plan::parse(plan).unwrap().regions()))
}

pub fn start_on_wan(plan: &str, round_trips: &str) -> Cluster {
    take_turn();
    let (plan, rtt) = (Plan::parse(plan).unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&rtt, round_trips).unwrap();
    Cluster::init(PANDO.as_ref(), &plan, Some(rtt.path())).unwrap().started()
}

pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    wait_until(what, condition).unwrap();
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

pub fn run<T: FromRedisValue>(client: &mut Connection, args: impl ToRedisArgs) -> T {
    redis::Cmd::new().arg(args).query(client).unwrap()
}

pub fn error_of(client: &mut Connection, args: impl ToRedisArgs) -> String {
    redis::Cmd::new().arg(args).exec(client).unwrap_err().to_string()
}

pub fn pando(args: &[&str]) -> Output {
    Command::new(PANDO).args(args).output().unwrap()
}

pub fn loadtest(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_pando-loadtest")).args(args).output().unwrap()
}

/// What a command that must fail says.
pub fn complaint(output: Output) -> String {
    assert!(!output.status.success() && output.stdout.is_empty(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// The most memory that a running process has had.
pub fn peak_mib(pid: u32) -> Option<u64> {
    let kib = match std::fs::read_to_string(format!("/proc/{pid}/status")) {
        Ok(status) => status.split("VmHWM:").nth(1)?.to_owned(),
        Err(_) => {
            let ps = Command::new("ps").args(["-o", "rss=", "-p", &pid.to_string()]).output();
            String::from_utf8(ps.ok()?.stdout).ok()?
        }
    };
    Some(kib.split_whitespace().next()?.parse::<u64>().ok()? / 1024)
}

pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// The one JSON document that a command that must succeed prints.
pub fn json(output: Output) -> serde_json::Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// A real Redis.
pub struct Redis {
    process: Child,
    pub port: u16,
}

impl Redis {
    pub fn start(beside: &Cluster) -> Self {
        Self::start_with(beside, free_ports(1), &[])
    }

    /// The options come last, so they can override the others.
    pub fn start_with(beside: &Cluster, port: u16, options: &[&str]) -> Self {
        let mut redis = Command::new(std::env::var("REDIS_SERVER").expect("the path of Redis 8"));
        redis
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()])
            .args(options);
        let process = redis.current_dir(beside.path("")).stdout(Stdio::null()).spawn().unwrap();
        let redis = Self { process, port };
        eventually("Redis listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        redis
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn client(&self) -> Connection {
        connect(&self.url()).unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Cluster {
    /// Also returns the most memory that the command has taken, in MiB. It must succeed.
    pub fn operate_measured(&self, args: &[&str]) -> (Output, u64) {
        let mut child = self.admin(args).stdout(Stdio::piped()).spawn().unwrap();
        let mut peak = 0;
        while child.try_wait().unwrap().is_none() {
            peak = peak_mib(child.id()).unwrap_or(peak);
            std::thread::sleep(Duration::from_millis(20));
        }
        println!("{} peaked at {peak} MiB", args[0]);
        assert!(child.wait().unwrap().success());
        (child.wait_with_output().unwrap(), peak)
    }

    pub fn operate(&self, args: &[&str]) -> serde_json::Value {
        json(self.admin(args).arg("--json").output().unwrap())
    }

    /// Issues the nodes that the plan lacks, and starts none. Returns the path of the plan.
    pub fn prepare(&mut self, plan: &str) -> String {
        self.join(&Plan::parse(plan).unwrap()).unwrap().to_str().unwrap().into()
    }

    /// Starts what is not running, and waits until every node reaches every site.
    pub fn started(mut self) -> Self {
        self.start_all().unwrap();
        self.wait_for_links();
        self
    }

    pub fn wait_for_links(&self) {
        eventually("all links are up", || {
            self.nodes
                .iter()
                .all(|node| !node.samples("pando_site_reachable").unwrap().contains(&0.0))
        });
    }

    pub fn status(&self) -> serde_json::Value {
        let output = pando(&["status", "--json", "--config", &self.path("admin.toml")]);
        serde_json::from_slice(&output.stdout).unwrap()
    }
}

impl Node {
    pub fn client(&self) -> Connection {
        connect(&self.url()).unwrap()
    }

    pub fn socket(&self) -> TcpStream {
        let socket = TcpStream::connect(("127.0.0.1", self.redis_port.unwrap())).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        socket
    }

    /// The replies to inline requests, with `|` for each line's end.
    pub fn lines(&self, requests: &str) -> String {
        let replies = self.exchange(format!("{requests}\r\nQUIT\r\n")).replace("\r\n", "|");
        replies.strip_suffix("+OK|").unwrap_or(&replies).into()
    }

    /// Sends raw bytes, and returns all that comes back until the sidecar hangs up.
    pub fn exchange(&self, request: impl AsRef<[u8]>) -> String {
        let (mut socket, mut reply) = (self.socket(), String::new());
        socket.write_all(request.as_ref()).unwrap();
        socket.read_to_string(&mut reply).unwrap();
        reply
    }

    pub fn metric(&self, part: &str) -> f64 {
        self.samples(part)
            .unwrap()
            .into_iter()
            .reduce(|a, b| a + b)
            .unwrap_or_else(|| panic!("no metric has {part}"))
    }
}

/// Numbered keys with values of one size.
pub struct Keys {
    pub count: u64,
    pub bytes: usize,
}

impl Keys {
    /// Sends `command` for each key in pipelines, and returns the replies.
    pub fn each<T: FromRedisValue>(&self, node: &Node, command: &str) -> Vec<T> {
        self.each_on(node.client(), command)
    }

    fn each_on<T: FromRedisValue>(&self, mut client: redis::Connection, command: &str) -> Vec<T> {
        let mut replies = Vec::new();
        for chunk in (0..self.count).collect::<Vec<_>>().chunks(250) {
            let mut pipeline = redis::pipe();
            for number in chunk {
                let value = (command == "SET").then(|| noise(*number, self.bytes));
                pipeline.cmd(command).arg(format!("key-{}-{number}", self.bytes)).arg(value);
            }
            replies.extend(pipeline.query::<Vec<T>>(&mut client).unwrap());
        }
        replies
    }

    pub fn write(&self, node: &Node) {
        assert!(self.each::<String>(node, "SET").iter().all(|reply| reply == "OK"));
    }

    /// Writes each key by itself, so that no round is left to resolve afterwards.
    pub fn write_in_any_order(&self, node: &Node) {
        let mut client = node.client();
        redis::cmd("CLIENT").arg("ORDER").arg("KEY").exec(&mut client).unwrap();
        assert!(self.each_on::<String>(client, "SET").iter().all(|reply| reply == "OK"));
    }

    pub fn verify(&self, node: &Node) {
        for (number, value) in (0..).zip(self.each::<Option<Vec<u8>>>(node, "GET")) {
            assert!(
                value == Some(noise(number, self.bytes)),
                "key {number} of {} bytes",
                self.bytes
            );
        }
    }
}
