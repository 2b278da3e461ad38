//! A deployment of real `pando` processes on loopback. The black-box tests use this too.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pando::plan::Plan;
use pando::transport::tls::identity::Role;
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);

/// Dropping it kills the processes and removes their files.
pub struct Cluster {
    pub nodes: Vec<Node>,
    pub directory: TempDir,
}

#[derive(Deserialize)]
pub struct Node {
    pub role: Role,
    pub region: String,
    pub config: PathBuf,
    pub redis_port: Option<u16>,
    pub metrics_port: u16,
    #[serde(skip)]
    pub environment: Vec<(String, String)>,
    #[serde(skip)]
    pub binary: PathBuf,
    #[serde(skip)]
    pub process: Option<Child>,
}

/// The first of `count` ports that are free just now, below those that the kernel hands out.
pub fn free_ports(count: u16) -> u16 {
    let is_free = |port| {
        TcpListener::bind(("127.0.0.1", port)).and(UdpSocket::bind(("127.0.0.1", port))).is_ok()
    };
    let mut candidates = std::iter::repeat_with(|| rand::random_range(10_000..31_000));
    candidates.find(|first| (*first..first + count).all(is_free)).expect("the candidates never end")
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    let began = Instant::now();
    while !condition() {
        ensure!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep(Duration::from_millis(50));
    }
    Ok(())
}

impl Cluster {
    /// Runs `pando init`, and starts nothing.
    pub fn init(binary: &Path, plan: &Plan, rtt: Option<&Path>) -> Result<Self> {
        let mut cluster = Self { nodes: Vec::new(), directory: TempDir::new()? };
        let wan = rtt.into_iter().flat_map(|rtt| ["--emulate-wan".as_ref(), rtt.as_os_str()]);
        cluster.issue(binary, plan, &wan.collect::<Vec<_>>())?;
        Ok(cluster)
    }

    /// Adds the nodes that a later plan needs, and starts none. Returns the plan's file.
    pub fn join(&mut self, plan: &Plan) -> Result<PathBuf> {
        self.issue(&self.nodes[0].binary.clone(), plan, &["--join".as_ref()])
    }

    fn issue(&mut self, binary: &Path, plan: &Plan, options: &[&OsStr]) -> Result<PathBuf> {
        let mut file = plan.file().clone();
        file.addresses.clear();
        let path = self.directory.path().join("plan.toml");
        fs::write(&path, file.to_toml())?;
        let ports =
            free_ports(2 * (plan.sites().len() * file.shards + plan.front_ends().count()) as u16);
        let mut init = Command::new(binary);
        init.args(["init", "--json", "--base-port", &ports.to_string(), "--plan"]);
        init.arg(&path).arg("--out").arg(self.directory.path()).args(options);
        let output = init.output().with_context(|| format!("cannot run {}", binary.display()))?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let printed: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        let nodes = Vec::<Node>::deserialize(&printed["nodes"])?;
        self.nodes.extend(nodes.into_iter().map(|node| Node { binary: binary.into(), ..node }));
        Ok(path)
    }

    /// Starts what is not running, without waiting for sites that only `pando apply` makes ready.
    pub fn start_newcomers(&mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(Node::start)?;
        wait_until("every node is up", || {
            self.nodes.iter().all(|node| node.http("/readyz").is_ok_and(|it| it.1 != "starting\n"))
        })
    }

    /// Starts every node that is not running, and waits until all are ready.
    pub fn start_all(&mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(Node::start)?;
        self.nodes.iter_mut().try_for_each(Node::wait_until_ready)
    }

    pub fn path(&self, name: &str) -> String {
        self.directory.path().join(name).to_string_lossy().into()
    }

    /// A command with the operator's config.
    pub fn admin(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.nodes[0].binary);
        command.args(args).args(["--config", &self.path("admin.toml")]);
        command
    }

    pub fn sidecars(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.role == Role::Sidecar)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.nodes.iter_mut().for_each(Node::kill);
    }
}

impl Node {
    pub fn log_path(&self) -> PathBuf {
        self.config.with_extension("log")
    }

    /// Does nothing if it runs already.
    pub fn start(&mut self) -> Result<()> {
        if self.process.is_none() {
            let log = File::options().create(true).append(true).open(self.log_path())?;
            let mut serve = Command::new(&self.binary);
            serve.arg("serve").arg("--config").arg(&self.config).envs(self.environment.clone());
            self.process =
                Some(serve.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn()?);
        }
        Ok(())
    }

    /// Fails if the process has ended by itself.
    pub fn check_alive(&mut self) -> Result<()> {
        if let Some(status) = self.process.as_mut().map(Child::try_wait).transpose()?.flatten() {
            self.process = None;
            let log = fs::read_to_string(self.log_path())?;
            bail!("the {} in {} ended with {status}:\n{log}", self.role, self.region);
        }
        Ok(())
    }

    pub fn wait_until_ready(&mut self) -> Result<()> {
        let mut alive = Ok(());
        wait_until(&format!("the {} in {} is ready", self.role, self.region), || {
            alive = self.check_alive();
            alive.is_err() || self.http("/readyz").is_ok_and(|(status, _)| status == 200)
        })?;
        alive
    }

    pub fn signal(&self, signal: Signal) {
        // It fails only for a process that has ended, which `check_alive` reports.
        self.process.as_ref().and_then(|child| kill_process(Pid::from_child(child), signal).ok());
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.process.take().and_then(|mut child| child.wait().ok());
    }

    /// The status code and the body.
    pub fn http(&self, path: &str) -> Result<(u16, String)> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.metrics_port))?;
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("a cut response")?;
        Ok((head.split(' ').nth(1).context("no status")?.parse()?, body.into()))
    }

    /// The samples whose name or labels contain `part`.
    pub fn samples(&self, part: &str) -> Result<Vec<f64>> {
        let (_, text) = self.http("/metrics")?;
        let lines = text.lines().filter(|line| !line.starts_with('#') && line.contains(part));
        lines.map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse()?)).collect()
    }

    pub fn set(&mut self, variable: &str, value: &str) {
        self.environment.push((variable.into(), value.into()));
    }

    /// Has the process run under libfaketime from its next start, with a clock that is right so far.
    pub fn fake_time(&mut self, library: &Path) -> Result<()> {
        self.set("LD_PRELOAD", &library.to_string_lossy());
        self.set("FAKETIME_TIMESTAMP_FILE", &self.config.with_extension("time").to_string_lossy());
        self.set("FAKETIME_CACHE_DURATION", "1");
        self.set("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        self.set("FAKETIME_FORCE_MONOTONIC_FIX", "0");
        self.set("NO_FAKE_STAT", "1");
        self.put_clock_ahead(0)
    }

    /// Takes effect within two seconds.
    pub fn put_clock_ahead(&self, seconds: i64) -> Result<()> {
        let draft = self.config.with_extension("next-time");
        fs::write(&draft, format!("{seconds:+}\n"))?;
        Ok(fs::rename(draft, self.config.with_extension("time"))?)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.config.with_file_name("data").join(self.config.file_stem().unwrap_or_default())
    }

    /// Copies the data directory at one instant, as a volume snapshot does.
    pub fn take_snapshot(&self) -> Result<()> {
        self.signal(Signal::STOP);
        sleep(Duration::from_millis(100));
        let copy = self.data_dir().with_extension("snapshot");
        let copied = Command::new("cp").arg("-a").arg(self.data_dir()).arg(copy).status();
        self.signal(Signal::CONT);
        ensure!(copied?.success(), "cannot copy the data of {}", self.region);
        Ok(())
    }

    /// Kills the process, and puts the snapshot in place of its directory.
    pub fn restore_snapshot(&mut self) -> Result<()> {
        self.kill();
        fs::remove_dir_all(self.data_dir())?;
        Ok(fs::rename(self.data_dir().with_extension("snapshot"), self.data_dir())?)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.redis_port.unwrap_or_default())
    }
}

pub fn connect(url: &str) -> redis::RedisResult<redis::Connection> {
    let connection =
        redis::Client::open(url)?.get_connection_with_timeout(Duration::from_secs(5))?;
    connection.set_read_timeout(Some(PATIENCE))?;
    Ok(connection)
}
