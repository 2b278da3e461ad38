//! What `pando init --join` reads of the deployment that it adds nodes to.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pando::input::syntax::parse_toml;
use pando::input::text::read_text;
use pando::plan::Plan;
use pando::transport::tls::authority::Authority;
use toml::{Table, Value};

use crate::cli::deployment::{ADMIN_CONFIG, Addresses, CA, CA_KEY, Deployment};
use crate::config::{Config, Purpose};

pub struct Existing<'a> {
    directory: &'a Path,
    id: String,
    admin: Table,
    pub addresses: Addresses,
    /// Past every port that a node of the deployment has on loopback.
    pub free_port: Option<u16>,
}

fn read_table(path: &Path) -> Result<Table> {
    parse_toml(&read_text(path)?).with_context(|| format!("bad config {}", path.display()))
}

impl<'a> Existing<'a> {
    pub fn load(directory: &'a Path) -> Result<Self> {
        let path = directory.join(ADMIN_CONFIG);
        ensure!(
            path.exists() && directory.join(CA_KEY).exists(),
            "--join needs --out to be the directory that `pando init` wrote, with {ADMIN_CONFIG} and {CA_KEY}"
        );
        let Config { network, plan, .. } = Config::load(&path, Purpose::Administer)?;
        let paths = fs::read_dir(directory)?.filter_map(|entry| Some(entry.ok()?.path()));
        let configs = paths.filter(|path| path.extension().is_some_and(|it| it == "toml"));
        let ports = configs.filter_map(|path| {
            let config = read_table(&path).ok()?;
            config
                .get("metrics_listen")?
                .as_str()?
                .parse::<SocketAddr>()
                .ok()?
                .port()
                .checked_add(1)
        });
        Ok(Self {
            directory,
            id: network.deployment,
            admin: read_table(&path)?,
            addresses: plan.file().addresses.clone().into_iter().chain(network.addresses).collect(),
            free_port: ports.max(),
        })
    }

    pub fn has_node(&self, name: &str) -> bool {
        self.directory.join(format!("{name}.toml")).exists()
    }

    /// The new nodes get a plan file of their own, so that the others' stays as it is.
    pub fn extend(&self, plan: &Plan, addresses: &Addresses) -> Result<Deployment> {
        let [bundle, key] = [CA, CA_KEY].map(|name| read_text(&self.directory.join(name)));
        let authority =
            Authority::open(&bundle?, &key?).with_context(|| format!("cannot use {CA_KEY}"))?;
        let text = plan.file().to_toml();
        let mut names = (2..).map(|number| format!("common/plan-{number}.toml"));
        let is_usable = |name: &String| {
            fs::read_to_string(self.directory.join(name)).ok().is_none_or(|it| it == text)
        };
        let name = names.find(is_usable).expect("the names never end");
        let mut deployment = Deployment::extending(&self.id, authority, (&name, plan), addresses);
        if self.directory.join(&name).exists() {
            deployment.remove_file(&name);
        }
        if let Some(table) = self.admin.get("emulate_wan") {
            deployment.share("emulate_wan", table.clone());
        }
        Ok(deployment)
    }

    /// Adds the loopback addresses that no plan has to the operator's config, where `apply` finds them.
    pub fn record_addresses(&self, addresses: &Addresses) -> Result<()> {
        let mut admin = self.admin.clone();
        let listed = admin.entry("addresses").or_insert(Value::Table(Table::new()));
        let listed = listed.as_table_mut().context("addresses is not a table")?;
        let new = addresses.iter().filter(|(site, _)| !self.addresses.contains_key(site));
        let before = listed.len();
        listed.extend(new.map(|(site, address)| (site.to_string(), address.to_string().into())));
        if listed.len() > before {
            let path = self.directory.join(ADMIN_CONFIG);
            let staged = path.with_extension("new");
            fs::write(&staged, toml::to_string(&admin)?)
                .and_then(|()| fs::rename(staged, &path))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}
