//! Real etcd and Redis processes on loopback, which sync every write as Pando does.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pando::plan::region::Region;
use tempfile::TempDir;
use tokio::time::timeout;

use super::delay::DelayRelay;
use super::placement::{Members, Network};
use crate::cluster::{connect, free_ports, wait_until};
use crate::load::address::{Address, Protocol};
use crate::load::block_on;
use crate::load::etcd::Etcd;

pub const ETCD: &str = "etcd";
pub const REDIS: &str = "redis-server";
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping it kills the processes and removes their files.
pub struct Peer {
    /// One for each front-end. Without delay that is the leader alone.
    pub addresses: Vec<Address>,
    processes: Vec<Child>,
    relays: Vec<DelayRelay>,
    directory: TempDir,
}

impl Peer {
    pub fn etcd() -> Result<Self> {
        let (mut peer, ports) = Self::start_etcd(None)?;
        peer.addresses.push(Address::loopback("leader", Protocol::Etcd, ports[0]));
        Ok(peer)
    }

    pub fn etcd_on_wan(members: &Members, clients: &[Region]) -> Result<Self> {
        let (network, (mut peer, ports)) = (Network::built_in(), Self::start_etcd(Some(members))?);
        for client in clients {
            let (member, _) = network.etcd_read(members, client);
            let delay = network.delay(client, &members[member]);
            peer.add_front_end(client, Protocol::Etcd, ports[member], delay)?;
        }
        Ok(peer)
    }

    pub fn redis() -> Result<Self> {
        let (mut peer, port) = Self::start_redis()?;
        peer.addresses.push(Address::loopback("redis", Protocol::Redis, port));
        Ok(peer)
    }

    pub fn redis_on_wan(home: &Region, clients: &[Region]) -> Result<Self> {
        let (network, (mut peer, port)) = (Network::built_in(), Self::start_redis()?);
        for client in clients {
            peer.add_front_end(client, Protocol::Redis, port, network.delay(client, home))?;
        }
        Ok(peer)
    }

    fn new() -> Result<Self> {
        let (addresses, processes, relays) = Default::default();
        Ok(Self { addresses, processes, relays, directory: TempDir::new()? })
    }

    fn start_redis() -> Result<(Self, u16)> {
        let (mut peer, port) = (Self::new()?, free_ports(1));
        let mut redis = Command::new(REDIS);
        redis.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        peer.spawn(redis.args(["--appendonly", "yes", "--appendfsync", "always"]))?;
        peer.wait_until("Redis answers", || {
            Ok(redis::cmd("PING").exec(&mut connect(&format!("redis://127.0.0.1:{port}"))?)?)
        })?;
        Ok((peer, port))
    }

    /// Also returns the members' client ports, the leader's first.
    fn start_etcd(members: Option<&Members>) -> Result<(Self, [u16; 3])> {
        let (mut peer, first_port) = (Self::new()?, free_ports(9));
        let ports = |set: u16| [0, 1, 2].map(|member| first_port + 3 * set + member);
        let (client_ports, peer_ports) = (ports(0), ports(1));
        let url = |port: u16| format!("http://127.0.0.1:{port}");
        let advertised_ports = if members.is_some() { ports(2) } else { peer_ports };
        let advertised = advertised_ports.map(url);
        let cluster = [0, 1, 2].map(|member| format!("{member}={}", advertised[member])).join(",");
        for member in 0..3 {
            if let Some(members) = members {
                let network = Network::built_in();
                let delays = members.each_ref().map(|from| network.delay(from, &members[member]));
                let listener = TcpListener::bind(("127.0.0.1", advertised_ports[member]))?;
                let advertised = advertised.clone();
                let rule = Arc::new(move |bytes: &[u8]| Some(delays[dialler(bytes, &advertised)?]));
                peer.relays.push(DelayRelay::new(listener, peer_ports[member], rule)?);
            }
            let mut etcd = Command::new(ETCD);
            etcd.args(["--name", &member.to_string(), "--initial-cluster", &cluster]);
            etcd.args(["--listen-peer-urls", &url(peer_ports[member])]);
            etcd.args(["--initial-advertise-peer-urls", &advertised[member]]);
            etcd.args(["--listen-client-urls", &url(client_ports[member])]);
            etcd.args(["--advertise-client-urls", &url(client_ports[member])]);
            // It keeps every revision, and a long run would reach the default of 2 GiB.
            peer.spawn(etcd.args(["--quota-backend-bytes", &(8_u64 << 30).to_string()]))?;
        }
        peer.wait_until("etcd's first member leads", || {
            block_on(async { timeout(PROBE_TIMEOUT, make_first_lead(client_ports)).await? })
        })?;
        Ok((peer, client_ports))
    }

    fn spawn(&mut self, command: &mut Command) -> Result<()> {
        let log =
            File::create(self.directory.path().join(format!("{}.log", self.processes.len())))?;
        // etcd takes settings from these, and they would make runs differ.
        for (variable, _) in std::env::vars_os() {
            if variable.to_string_lossy().starts_with("ETCD_") {
                command.env_remove(variable);
            }
        }
        command.current_dir(&self.directory).stdin(Stdio::null());
        let child = command.stdout(log.try_clone()?).stderr(log).spawn();
        self.processes
            .push(child.with_context(|| format!("cannot run {:?}", command.get_program()))?);
        Ok(())
    }

    fn wait_until(&mut self, what: &str, probe: impl Fn() -> Result<()>) -> Result<()> {
        let mut alive = Ok(());
        wait_until(what, || {
            alive = self.check_alive().and(crate::check_interrupt());
            alive.is_err() || probe().is_ok()
        })?;
        alive
    }

    fn check_alive(&mut self) -> Result<()> {
        for (position, process) in self.processes.iter_mut().enumerate() {
            if let Some(status) = process.try_wait()? {
                let log =
                    fs::read_to_string(self.directory.path().join(format!("{position}.log")))?;
                bail!("a peer ended with {status}:\n{log}");
            }
        }
        Ok(())
    }

    fn add_front_end(
        &mut self,
        region: &Region,
        protocol: Protocol,
        port: u16,
        delay: Duration,
    ) -> Result<()> {
        let relay = DelayRelay::fixed(port, delay)?;
        self.addresses.push(Address::loopback(region.as_str(), protocol, relay.port));
        self.relays.push(relay);
        Ok(())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        for process in &mut self.processes {
            process.kill().and_then(|()| process.wait()).ok();
        }
    }
}

/// All members dial the same address for a peer, but each names itself in its Raft requests.
fn dialler(request: &[u8], advertised: &[String]) -> Option<usize> {
    let request = String::from_utf8_lossy(request).to_ascii_lowercase();
    advertised.iter().position(|url| request.contains(&format!("x-peerurls: {url}\r\n")))
}

/// Succeeds once all members follow the first, and otherwise asks their leader to hand over.
async fn make_first_lead(ports: [u16; 3]) -> Result<()> {
    let mut members = Vec::new();
    for port in ports {
        let etcd = Etcd::connect(&format!("127.0.0.1:{port}")).await?;
        members.push((etcd.member_and_leader().await?, etcd));
    }
    let ((first, _), _) = members[0];
    for ((id, leader), etcd) in &members[1..] {
        if id == leader {
            etcd.move_leader(first).await?;
        }
    }
    ensure!(members.iter().all(|((_, leader), _)| *leader == first), "the first does not lead yet");
    Ok(())
}
