//! The deployments of Pando that are measured.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pando::plan::Plan;
use pando::rtt::RttTable;
use pando::transport::tls::identity::Role;

use super::Bench;
use super::machine::{self, MIB};
use crate::cluster::{Cluster, Node};
use crate::load::address::{Address, Protocol};

pub const REPLICATED: &str = r#"
sites = ["a", "b", "c"]
data_splits = 1
quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
front_ends = [{ region = "a" }]
"#;

pub const CODED: &str = r#"
sites = ["a", "b", "c", "d"]
data_splits = 2
quorums = { phase1a = 2, phase1b = 3, phase2 = 3 }
front_ends = [{ region = "a" }]
"#;

const BUDGET_VARIABLE: &str = "PANDO_SITE_MEMORY_BYTES";
const DEFAULT_BUDGET_BYTES: u64 = 256 << 20;
/// Lets the last links come up and their round trips settle.
pub const LINKS_SETTLE: Duration = Duration::from_secs(2);
/// Counters of bytes trail by a tenth of a second.
pub const COUNTERS_SETTLE: Duration = Duration::from_millis(300);
/// The disk is read once its use has not changed for this many seconds, or after the most. It has
/// to be longer than an idle site waits before it checkpoints its log.
const STEADY_SECONDS: usize = 3;
const MOST_SECONDS: usize = 15;

pub struct Deployment {
    pub cluster: Cluster,
    pub plan: Plan,
    /// The sidecars, in the order of the plan's front-ends.
    pub addresses: Vec<Address>,
}

/// Each site's memory budget, which the environment may set.
pub fn site_budget_bytes() -> Result<u64> {
    std::env::var(BUDGET_VARIABLE).map_or(Ok(DEFAULT_BUDGET_BYTES), |text| {
        text.parse().with_context(|| format!("{BUDGET_VARIABLE} must be a number of bytes"))
    })
}

impl Deployment {
    pub fn without_delay(bench: &Bench, plan: &str) -> Result<Self> {
        let plan = Plan::parse(plan)?;
        Self::start(Cluster::init(&bench.pando, &plan, None)?, plan)
    }

    /// Without delay, and with each node started through `wrapper`.
    pub fn wrapped(binary: &Path, wrapper: &Path, plan: &str) -> Result<Self> {
        let plan = Plan::parse(plan)?;
        let mut cluster = Cluster::init(binary, &plan, None)?;
        cluster.nodes.iter_mut().for_each(|node| node.binary = wrapper.into());
        Self::start(cluster, plan)
    }

    pub fn on_wan(bench: &Bench, plan: Plan) -> Result<Self> {
        Self::on_wan_with(bench, plan, &[])
    }

    /// The sidecars get these variables.
    pub fn on_wan_with(bench: &Bench, plan: Plan, variables: &[(&str, &str)]) -> Result<Self> {
        let (rtt, table) = (tempfile::NamedTempFile::new()?, RttTable::built_in());
        std::fs::write(&rtt, table.to_csv(table.regions()))?;
        let mut cluster = Cluster::init(&bench.pando, &plan, Some(rtt.path()))?;
        for sidecar in cluster.nodes.iter_mut().filter(|node| node.role == Role::Sidecar) {
            variables.iter().for_each(|(name, value)| sidecar.set(name, value));
        }
        let deployment = Self::start(cluster, plan)?;
        sleep(LINKS_SETTLE);
        Ok(deployment)
    }

    fn start(mut cluster: Cluster, plan: Plan) -> Result<Self> {
        for site in cluster.nodes.iter_mut().filter(|node| node.role == Role::Site) {
            site.set(BUDGET_VARIABLE, &site_budget_bytes()?.to_string());
        }
        cluster.start_all()?;
        let addresses = cluster.nodes.iter().filter_map(|node| {
            Some(Address::loopback(&node.region, Protocol::Redis, node.redis_port?))
        });
        Ok(Self { addresses: addresses.collect(), cluster, plan })
    }

    pub fn sites(&mut self) -> impl Iterator<Item = &mut Node> {
        self.cluster.nodes.iter_mut().filter(|node| node.role == Role::Site)
    }

    /// The sum of the sidecars' samples whose name or labels contain `part`.
    pub fn sidecar_count(&self, part: &str) -> Result<f64> {
        self.cluster.sidecars().map(|node| Ok(node.samples(part)?.iter().sum::<f64>())).sum()
    }

    /// What a command with the operator's config prints as JSON.
    pub fn operate(&self, args: &[&str]) -> Result<serde_json::Value> {
        let output = self.cluster.admin(args).arg("--json").output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// Of the node in this role that has taken the most.
    pub fn peak_memory_mib(&mut self, role: Role) -> Result<f64> {
        let mut peak = 0.0;
        for node in self.cluster.nodes.iter_mut().filter(|node| node.role == role) {
            node.check_alive()?;
            let process = node.process.as_ref().context("a node is not running")?;
            peak = machine::peak_memory_mib(process.id())?.max(peak);
        }
        Ok(peak)
    }

    /// Of all sites together, once they have caught up and cleaned up.
    pub fn settled_disk_mib(&mut self) -> Result<f64> {
        let data = self.cluster.directory.path().join("data");
        let (mut bytes, mut steady) = (machine::disk_bytes(&data)?, 0);
        for _ in 0..MOST_SECONDS {
            sleep(Duration::from_secs(1));
            crate::check_interrupt()?;
            let before = std::mem::replace(&mut bytes, machine::disk_bytes(&data)?);
            steady = if before == bytes { steady + 1 } else { 0 };
            if steady == STEADY_SECONDS {
                break;
            }
        }
        self.sites().try_for_each(Node::check_alive)?;
        ensure!(bytes > 0, "the sites keep nothing in {}", data.display());
        Ok(bytes as f64 / MIB)
    }
}
