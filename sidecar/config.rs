//! A node's config file, with `PANDO_*` variables on top.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use pando::input::fields::{Fields, Problems, variable_for};
use pando::input::text::read_text;
use pando::plan::Plan;
use pando::plan::region::{Address, Region};
use pando::plan::slots::MAX_SHARDS;
use pando::protocol::connection::order::Order;
use pando::protocol::limits::MAX_VALUE_BYTES;
use pando::protocol::tuning::Tuning;
use pando::rtt::RttTable;
use pando::storage::store::StoreOptions;
use pando::transport::emulator::impairments::{Impairments, Wan};
use pando::transport::network::Network;
use pando::transport::tls::identity::{Identity, Role};
use pando::usage::Slo;

use crate::certificates::{ClientTls, NodeCertificates};
use crate::cgroup;
use crate::reload::Files;

pub struct Config {
    pub network: Network,
    pub certificates: NodeCertificates,
    /// As the config has it. The network knows of any later one.
    pub plan: Plan,
    pub emulated_wan: Option<RttTable>,
    pub emulated_wan_file: Option<Files<1>>,
    pub metrics_listen: Option<SocketAddr>,
    pub site: Option<SiteConfig>,
    pub sidecar: Option<SidecarConfig>,
}

#[derive(Clone)]
pub struct SiteConfig {
    pub listen: SocketAddr,
    pub shard: u8,
    pub store: StoreOptions,
    /// How long it may wait its turn once it is told to stop.
    pub stop_wait: Duration,
    pub tuning: Tuning,
}

#[derive(Clone)]
pub struct SidecarConfig {
    pub listen: SocketAddr,
    pub tuning: Tuning,
    pub max_value_bytes: usize,
    pub max_clients: usize,
    pub memory_bytes: usize,
    /// What a connection keeps until its client says otherwise.
    pub pipeline_order: Order,
    pub password: Option<String>,
    pub tls: Option<ClientTls>,
    pub slo: Slo,
}

/// What a config is loaded for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Serve,
    Administer,
}

fn from_environment(field: &str) -> Option<(String, String)> {
    let name = variable_for(field);
    let value = std::env::var_os(&name)?.to_string_lossy().into_owned();
    Some((name, value))
}

impl Config {
    /// Fails with every problem that it finds.
    pub fn load(path: &Path, purpose: Purpose) -> Result<Self> {
        let text = read_text(path)?;
        let problems = Problems::default();
        let loader = Loader { base: path.parent().unwrap_or(Path::new("")), problems: &problems };
        let load = || {
            let fields = Fields::parse(&text, &problems)?.overridden_by(&from_environment);
            if !fields.has("plan") {
                let explanation = format!(
                    "it is a plan, not a config; `pando init --plan {} --out DIR` writes a \
                     config for each node, and admin.toml for the operator",
                    path.display()
                );
                fields.refuse_if_has(&["sites", "quorums"], &explanation)?;
            }
            let config = loader.config(fields, purpose);
            problems.check()?;
            config.context("it is incomplete")
        };
        load().with_context(|| format!("bad config {}", path.display()))
    }
}

const MEMORY_BYTES: u64 = 256 << 20;
/// What a busy site takes apart from sled's cache: promises, recent changes and buffers.
const BESIDE_CACHE_BYTES: u64 = 160 << 20;

/// sled counts its pages at their size on disk, which is about a quarter of that in memory.
fn cache_within(memory_bytes: u64) -> u64 {
    (memory_bytes.saturating_sub(BESIDE_CACHE_BYTES) / 4).max(1 << 20)
}

const MIN_SIDECAR_BYTES: u64 = 64 << 20;
/// For a sidecar whose cgroup has no limit.
const UNCONFINED_SIDECAR_BYTES: u64 = 4 << 30;

/// What the cgroup's limit leaves beside the process's site, if it has one.
fn default_sidecar_memory(site: Option<&SiteConfig>) -> u64 {
    let site_bytes = site.map_or(0, |site| 2 * site.store.max_overlay_bytes);
    let left = cgroup::memory_limit().map(|limit| limit.saturating_sub(site_bytes));
    left.unwrap_or(UNCONFINED_SIDECAR_BYTES).max(MIN_SIDECAR_BYTES)
}

impl SiteConfig {
    pub fn new(listen: SocketAddr, data_dir: PathBuf) -> Self {
        let store = StoreOptions {
            data_dir,
            cache_bytes: cache_within(MEMORY_BYTES),
            max_overlay_bytes: MEMORY_BYTES / 2,
            min_free_bytes: 128 << 20,
        };
        Self { listen, shard: 0, store, stop_wait: Duration::ZERO, tuning: Tuning::default() }
    }
}

impl SidecarConfig {
    pub fn new(listen: SocketAddr) -> Self {
        Self {
            listen,
            tuning: Tuning::default(),
            max_value_bytes: 16 << 20,
            max_clients: 10_000,
            memory_bytes: UNCONFINED_SIDECAR_BYTES as usize,
            pipeline_order: Order::Connection,
            password: None,
            tls: None,
            slo: Slo::default(),
        }
    }
}

struct Loader<'a> {
    /// Relative paths start at the config file.
    base: &'a Path,
    problems: &'a Problems,
}

impl Loader<'_> {
    fn config(&self, mut fields: Fields, purpose: Purpose) -> Option<Config> {
        fields.require(&["deployment", "plan"]);
        if purpose == Purpose::Serve && (fields.has("site") || fields.has("sidecar")) {
            fields.require(&["region"]);
        }
        let deployment = fields.value("deployment");
        let region = fields.value::<Region>("region");
        let plan =
            self.path(&mut fields, "plan").and_then(|it| self.problems.keep(Plan::load(&it)));
        let wan_file =
            fields.has("emulate_wan").then(|| self.files(&mut fields, ["emulate_wan"])).flatten();
        let wan = wan_file.as_ref().and_then(|it| self.problems.keep(RttTable::load(&it.paths[0])));
        let impairments = impairments(fields.table_or_empty("emulate"));
        if impairments != Impairments::default() && wan_file.is_none() {
            self.problems.add("[emulate] needs emulate_wan, the table of round trips");
        }
        let metrics_listen = listen(&mut fields, "metrics_listen");
        let mut tls = fields.table_or_empty("tls");
        let files = self.files(&mut tls, ["ca", "cert", "key"]);
        let revoked = tls.has("revoked").then(|| self.files(&mut tls, ["revoked"])).flatten();
        drop(tls);
        let addresses = fields.table_or_empty("addresses").entries().into_iter().collect();
        let site = fields.table_or_empty("site");
        let sidecar = fields.table_or_empty("sidecar");
        let roles = [(Role::Site, &site), (Role::Sidecar, &sidecar)]
            .map(|(role, fields)| (!fields.is_empty() || fields.has("listen")).then_some(role));
        let site = roles[0].and_then(|_| self.site(site));
        let sidecar = roles[1].and_then(|_| self.sidecar(sidecar, site.as_ref()));
        let roles: Vec<Role> = match purpose {
            Purpose::Serve => roles.into_iter().flatten().collect(),
            Purpose::Administer => vec![Role::Admin],
        };
        if roles.is_empty() {
            self.problems.add("it has no [site] and no [sidecar], so there is nothing to serve");
        }

        let addresses = plan.as_ref().and_then(|plan| self.addresses(addresses, plan, purpose));
        let region = region.or("admin".parse().ok().filter(|_| purpose == Purpose::Administer))?;
        let identities = roles.iter().map(|role| Identity { role: *role, region: region.clone() });
        let certificates = files.map(|files| NodeCertificates {
            files,
            revoked,
            identities: identities.collect(),
        });
        let credentials = certificates.as_ref().and_then(|it| self.problems.keep(it.load()));
        let mut plan = plan?;
        self.problems.keep(check_region(&region, &roles, &plan));
        wan.as_ref().and_then(|table| self.problems.keep(table.require(&plan.regions())));
        let addresses = addresses?;
        if purpose == Purpose::Administer {
            // Nodes that join later learn the first sites' addresses from what the operator agrees.
            plan = self.problems.keep(plan.with_addresses(|site| addresses.get(site).cloned()))?;
        }
        let mut network = Network::new(deployment?, region, plan.clone(), credentials?);
        network.shard = site.as_ref().map_or(0, |site| site.shard);
        network.addresses = addresses;
        network.wan =
            wan.clone().filter(|_| purpose == Purpose::Serve).map(|it| Wan::new(it, impairments));
        Some(Config {
            network,
            certificates: certificates?,
            plan,
            emulated_wan: wan,
            emulated_wan_file: wan_file,
            metrics_listen,
            site,
            sidecar,
        })
    }

    fn path(&self, fields: &mut Fields, key: &'static str) -> Option<PathBuf> {
        fields.value(key).map(|FilePath(path)| self.base.join(path))
    }

    fn files<const N: usize>(
        &self,
        fields: &mut Fields,
        keys: [&'static str; N],
    ) -> Option<Files<N>> {
        fields.require(&keys);
        let found = keys.map(|key| {
            let path = self.path(fields, key)?;
            self.problems.keep(read_text(&path)).map(|text| (path, text))
        });
        let (paths, texts): (Vec<_>, Vec<_>) = found.into_iter().flatten().unzip();
        Some(Files { paths: paths.try_into().ok()?, texts: texts.try_into().ok()? })
    }

    /// Those that the config or the environment gives. Each site needs one there or in the plan.
    fn addresses(
        &self,
        mut given: BTreeMap<Region, Address>,
        plan: &Plan,
        purpose: Purpose,
    ) -> Option<BTreeMap<Region, Address>> {
        // The operator's also name the sites of later plans.
        for region in
            given.keys().filter(|it| plan.site_id(it).is_none() && purpose == Purpose::Serve)
        {
            self.problems.add(format_args!("addresses names {region}, which is not a site"));
        }
        let mut is_complete = true;
        for site in plan.sites() {
            let found = match from_environment(&format!("addresses.{site}")) {
                Some((variable, text)) => {
                    (text.parse().with_context(|| format!("{variable} = {text:?}")))
                        .map(|address| drop(given.insert(site.clone(), address)))
                }
                None => (given.get(site).or(plan.file().addresses.get(site)).map(drop))
                    .with_context(|| format!("addresses lacks the site {site}")),
            };
            is_complete &= self.problems.keep(found).is_some();
        }
        is_complete.then_some(given)
    }

    fn site(&self, mut fields: Fields) -> Option<SiteConfig> {
        fields.require(&["listen", "data_dir"]);
        let listen = listen(&mut fields, "listen");
        let data_dir = self.path(&mut fields, "data_dir");
        let cache_bytes = fields.number("cache_bytes", 1 << 20..=1 << 40);
        let memory_bytes = fields.number("memory_bytes", BESIDE_CACHE_BYTES..=1 << 42);
        let min_free_bytes = fields.number("min_free_bytes", 0..=1 << 60);
        let repair_rate = fields.number("repair_bytes_per_second", 64 << 10..=1 << 40);
        let scrub_interval = fields.number("scrub_interval_s", 1..=1 << 30);
        let shard = fields.number("shard", 0..=MAX_SHARDS as u64 - 1);
        let auto_rebuild = fields.value("auto_rebuild");
        let stop_wait = fields.number("stop_wait_s", 0..=3600);
        let mut site = SiteConfig::new(listen?, data_dir?);
        replace(&mut site.tuning.auto_rebuild, auto_rebuild);
        replace(&mut site.stop_wait, stop_wait.map(Duration::from_secs));
        replace(&mut site.shard, shard.map(|shard| shard as u8));
        replace(&mut site.store.cache_bytes, cache_bytes.or(memory_bytes.map(cache_within)));
        replace(&mut site.store.max_overlay_bytes, memory_bytes.map(|bytes| bytes / 2));
        replace(&mut site.store.min_free_bytes, min_free_bytes);
        replace(&mut site.tuning.repair_bytes_per_second, repair_rate);
        replace(&mut site.tuning.scrub_interval, scrub_interval.map(Duration::from_secs));
        Some(site)
    }

    fn password(&self, fields: &mut Fields) -> Option<String> {
        let file = self
            .path(fields, "password_file")
            .and_then(|path| self.problems.keep(read_text(&path)));
        let password = match (fields.value::<String>("password"), file) {
            (Some(_), Some(_)) => {
                Err(anyhow!("give sidecar.password or sidecar.password_file, not both"))
            }
            (password, file) => Ok(password.or(file.map(|text| text.trim().into()))?),
        };
        self.problems.keep(password.and_then(|it| {
            if it.is_empty() { Err(anyhow!("the sidecar's password is empty")) } else { Ok(it) }
        }))
    }

    fn client_tls(&self, fields: &mut Fields) -> Option<ClientTls> {
        let keys = ["tls_cert", "tls_key"];
        let files = keys.iter().any(|key| fields.has(key)).then(|| self.files(fields, keys));
        self.problems.keep(ClientTls::load(files??))
    }

    fn slo(&self, fields: &mut Fields) -> Slo {
        let mut slo = Slo::default();
        for (deadline, key) in slo.deadlines.iter_mut().zip(["read_slo_ms", "write_slo_ms"]) {
            replace(deadline, fields.number(key, 1..=60_000).map(Duration::from_millis));
        }
        replace(&mut slo.target, fields.value("slo_target").map(|Share(share)| share));
        slo
    }

    fn sidecar(&self, mut fields: Fields, site: Option<&SiteConfig>) -> Option<SidecarConfig> {
        fields.require(&["listen"]);
        let listen = listen(&mut fields, "listen");
        let deadline = fields.number("deadline_ms", 50..=15_000);
        let max_value_bytes = fields.number("max_value_bytes", 1..=MAX_VALUE_BYTES as u64);
        let max_clients = fields.number("max_clients", 1..=1 << 20);
        let memory_bytes = fields.number("memory_bytes", MIN_SIDECAR_BYTES..=1 << 42);
        let hedge_percent = fields.number("hedge_percent", 0..=100);
        let cache_bytes = fields.number("cache_bytes", 0..=1 << 40);
        let pipeline_order = fields.value("pipeline_order");
        let is_open = fields.value("allow_remote_without_password").unwrap_or(false);
        let password = self.password(&mut fields);
        let tls = self.client_tls(&mut fields);
        if !is_open && password.is_none() && !listen?.ip().is_loopback() {
            self.problems.add(
                "sidecar.listen is not a loopback address, so anyone who reaches it could read and \
                 write; set sidecar.password, or else sidecar.allow_remote_without_password = true",
            );
        }
        let slo = self.slo(&mut fields);
        let mut sidecar = SidecarConfig { password, tls, slo, ..SidecarConfig::new(listen?) };
        replace(&mut sidecar.tuning.deadline, deadline.map(Duration::from_millis));
        replace(&mut sidecar.max_value_bytes, max_value_bytes.map(|bytes| bytes as usize));
        replace(&mut sidecar.tuning.hedge_percent, hedge_percent.map(|percent| percent as u32));
        sidecar.memory_bytes =
            memory_bytes.unwrap_or_else(|| default_sidecar_memory(site)) as usize;
        sidecar.tuning.cache_bytes = sidecar.tuning.cache_bytes.min(sidecar.memory_bytes / 64);
        replace(&mut sidecar.tuning.cache_bytes, cache_bytes.map(|bytes| bytes as usize));
        replace(&mut sidecar.max_clients, max_clients.map(|count| count as usize));
        replace(&mut sidecar.pipeline_order, pipeline_order);
        Some(sidecar)
    }
}

fn impairments(mut fields: Fields) -> Impairments {
    let [jitter, spike] = ["jitter_ms", "spike_ms"].map(|key| fields.number(key, 0..=60_000));
    let [loss, spikes] =
        ["loss", "spikes"].map(|key| fields.value(key).map_or(0.0, |Chance(it)| it));
    let spike = spike.unwrap_or(if spikes > 0.0 { 200 } else { 0 });
    let bandwidth_kbit = fields.number("bandwidth_kbit", 100..=100_000_000);
    Impairments {
        bits_per_second: bandwidth_kbit.map(|kbit| kbit * 1000),
        jitter: Duration::from_millis(jitter.unwrap_or(0)),
        loss,
        spikes,
        spike: Duration::from_millis(spike),
    }
}

fn replace<T>(default: &mut T, given: Option<T>) {
    if let Some(given) = given {
        *default = given;
    }
}

fn check_region(region: &Region, roles: &[Role], plan: &Plan) -> Result<()> {
    ensure!(
        !roles.contains(&Role::Site) || plan.site_id(region).is_some(),
        "region {region} is not one of the plan's sites"
    );
    ensure!(
        !roles.contains(&Role::Sidecar) || plan.regions().contains(region),
        "region {region} is not in the plan; add it to the plan's front_ends"
    );
    Ok(())
}

struct Share(f64);

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let share = text.trim().parse().ok().filter(|share| 0.0 < *share && *share < 1.0);
        share.map(Self).ok_or("give a fraction between 0 and 1, such as 0.99")
    }
}

struct Chance(f64);

impl FromStr for Chance {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let chance = text.trim().parse().ok().filter(|chance| (0.0..=1.0).contains(chance));
        chance.map(Self).ok_or("give a fraction from 0 to 1, such as 0.02")
    }
}

struct FilePath(PathBuf);

impl FromStr for FilePath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim().is_empty() { Err("give a path") } else { Ok(Self(text.into())) }
    }
}

fn listen(fields: &mut Fields, key: &'static str) -> Option<SocketAddr> {
    struct Listen(SocketAddr);

    impl FromStr for Listen {
        type Err = &'static str;

        fn from_str(text: &str) -> Result<Self, Self::Err> {
            let address = text.trim().to_lowercase().replace("localhost:", "127.0.0.1:").parse();
            address.map(Self).map_err(|_| "give an IP address and a port, such as 127.0.0.1:6379")
        }
    }

    fields.value(key).map(|Listen(address)| address)
}
