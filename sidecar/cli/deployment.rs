//! The files that make up a deployment.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pando::plan::Plan;
use pando::plan::region::{Address, Region};
use pando::rtt::RttTable;
use pando::transport::tls::authority::Authority;
use pando::transport::tls::identity::{Identity, Role};
use toml::{Table, Value};

pub const ADMIN_CONFIG: &str = "admin.toml";

pub const CA: &str = "common/ca.pem";
pub const CA_KEY: &str = "keys/ca.key";

/// Of the files that hold private keys.
const SECRET_ENDINGS: [&str; 3] = [".key", ".secrets.yaml", ".install.yaml"];

pub type Addresses = BTreeMap<Region, Address>;

/// For file names. No slug has a full stop.
pub fn shard_name(region: &Region, shard: u8) -> String {
    if shard == 0 { region.slug() } else { format!("{}.{shard}", region.slug()) }
}

pub struct Deployment {
    pub id: String,
    pub authority: Authority,
    /// What every config has.
    common: Table,
    /// By path within the deployment's directory.
    files: BTreeMap<String, String>,
}

pub fn table<const N: usize>(entries: [(&str, String); N]) -> Value {
    Value::Table(entries.into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect())
}

/// Adds to what the folder's `.gitignore` may have already.
fn hide_secrets_from_git(folder: &Path) -> std::io::Result<()> {
    let path = folder.join(".gitignore");
    let patterns = SECRET_ENDINGS.map(|ending| format!("*{ending}\n")).concat();
    let present = fs::read(&path).unwrap_or_default();
    if String::from_utf8_lossy(&present).contains(&patterns) {
        return Ok(());
    }
    let gap = if present.is_empty() { "" } else { "\n" };
    let mut file = OpenOptions::new().create(true).append(true).open(path)?;
    write!(file, "{gap}# Private keys.\n{patterns}")
}

impl Deployment {
    /// Starts with the files that all nodes share, and the operator's.
    pub fn new(
        id: &str,
        plan: &Plan,
        addresses: &Addresses,
        wan: Option<&RttTable>,
    ) -> Result<Self> {
        let mut deployment =
            Self::extending(id, Authority::new(id)?, ("common/plan.toml", plan), addresses);
        deployment.add_file(CA.into(), deployment.authority.own.certificate.clone());
        deployment.add_file(CA_KEY.into(), deployment.authority.own.key.clone());
        if let Some(wan) = wan {
            deployment.add_file("common/rtt.csv".into(), wan.to_csv(wan.regions()));
            deployment.share("emulate_wan", "common/rtt.csv".into());
        }
        let admin = Identity { role: Role::Admin, region: "admin".parse()? };
        deployment.add_config("admin", &[admin], Table::new())?;
        Ok(deployment)
    }

    /// Starts with a plan alone, which is to be written to `path`.
    pub fn extending(
        id: &str,
        authority: Authority,
        (path, plan): (&str, &Plan),
        addresses: &Addresses,
    ) -> Self {
        let files = BTreeMap::from([(path.into(), plan.file().to_toml())]);
        let mut deployment = Self { id: id.into(), authority, common: Table::new(), files };
        deployment.share("deployment", id.into());
        deployment.share("plan", path.into());
        if plan.file().addresses.is_empty() {
            let own = addresses.iter().filter(|(site, _)| plan.site_id(site).is_some());
            let own = own.map(|(site, address)| (site.to_string(), address.to_string().into()));
            deployment.share("addresses", Value::Table(own.collect()));
        }
        deployment
    }

    /// Puts a key in each config that is added from now on.
    pub fn share(&mut self, key: &str, value: Value) {
        self.common.insert(key.into(), value);
    }

    /// Adds `NAME.toml` with a certificate of its own.
    pub fn add_config(
        &mut self,
        name: &str,
        identities: &[Identity],
        mut config: Table,
    ) -> Result<()> {
        let issued = self.authority.issue(identities)?;
        let cert = format!("keys/{name}.pem");
        let key = format!("keys/{name}.key");
        self.add_file(cert.clone(), issued.certificate);
        self.add_file(key.clone(), issued.key);
        config.extend(self.common.clone());
        config.insert("tls".into(), table([("ca", CA.into()), ("cert", cert), ("key", key)]));
        self.add_file(format!("{name}.toml"), toml::to_string(&config)?);
        Ok(())
    }

    pub fn file(&self, path: &str) -> Option<&str> {
        self.files.get(path).map(String::as_str)
    }

    pub fn remove_file(&mut self, path: &str) {
        self.files.remove(path);
    }

    pub fn add_file(&mut self, path: String, content: String) {
        self.files.insert(path, content);
    }

    /// Fails before it writes anything if one of the files exists.
    pub fn write_new(&self, directory: &Path, also_absent: &[PathBuf]) -> Result<()> {
        for path in self.files.keys().map(|name| directory.join(name)).chain(also_absent.to_vec()) {
            ensure!(
                path.symlink_metadata().is_err(),
                "{} exists, and init never overwrites; choose another --out",
                path.display()
            );
        }
        self.write(directory)
    }

    pub fn write(&self, directory: &Path) -> Result<()> {
        for (name, content) in &self.files {
            let path = directory.join(name);
            let write = || {
                fs::create_dir_all(path.parent().unwrap_or(directory))?;
                let is_secret = SECRET_ENDINGS.iter().any(|ending| name.ends_with(ending));
                if is_secret {
                    hide_secrets_from_git(path.parent().unwrap_or(directory))?;
                }
                let mode = if is_secret { 0o600 } else { 0o644 };
                let mut file = OpenOptions::new()
                    .write(true)
                    .create(true)
                    .truncate(true)
                    .mode(mode)
                    .open(&path)?;
                file.write_all(content.as_bytes())
            };
            write().with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}
