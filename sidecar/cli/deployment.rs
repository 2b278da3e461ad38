//! The files that make up a deployment.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pando::plan::{Address, Plan};
use pando::rtt::RttTable;
use pando::transport::{Authority, Identity, Role};
use toml::{Table, Value};

pub const ADMIN_CONFIG: &str = "admin.toml";

pub struct Deployment {
    pub authority: Authority,
    /// What every config has.
    common: Table,
    /// By path within the deployment's directory.
    files: BTreeMap<String, String>,
}

pub fn table<const N: usize>(entries: [(&str, String); N]) -> Value {
    Value::Table(entries.into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect())
}

impl Deployment {
    /// Starts with the files that all nodes share, and the operator's.
    pub fn new(
        id: &str,
        plan: &Plan,
        addresses: &[Address],
        wan: Option<&RttTable>,
    ) -> Result<Self> {
        let authority = Authority::new(id)?;
        let mut files = BTreeMap::from([
            ("common/plan.toml".into(), plan.file().to_toml()),
            ("common/ca.pem".into(), authority.own.certificate.clone()),
            ("keys/ca.key".into(), authority.own.key.clone()),
        ]);
        let mut common = Table::new();
        common.insert("deployment".into(), id.into());
        common.insert("plan".into(), "common/plan.toml".into());
        if let Some(wan) = wan {
            files.insert("common/rtt.csv".into(), wan.to_csv(wan.regions()));
            common.insert("emulate_wan".into(), "common/rtt.csv".into());
        }
        let addresses = plan.sites().iter().zip(addresses);
        let addresses =
            addresses.map(|(site, address)| (site.to_string(), address.to_string().into()));
        let addresses = addresses.filter(|_| plan.file().addresses.is_empty()).collect::<Table>();
        common
            .extend((!addresses.is_empty()).then(|| ("addresses".into(), Value::Table(addresses))));
        let mut deployment = Self { authority, common, files };
        let admin = Identity { role: Role::Admin, region: "admin".parse()? };
        deployment.add_config("admin", &[admin], Table::new())?;
        Ok(deployment)
    }

    /// Adds `NAME.toml` with a certificate of its own.
    pub fn add_config(
        &mut self,
        name: &str,
        identities: &[Identity],
        mut config: Table,
    ) -> Result<()> {
        let issued = self.authority.issue(identities)?;
        let (cert, key) = (format!("keys/{name}.pem"), format!("keys/{name}.key"));
        self.add_file(cert.clone(), issued.certificate);
        self.add_file(key.clone(), issued.key);
        config.extend(self.common.clone());
        config.insert(
            "tls".into(),
            table([("ca", "common/ca.pem".into()), ("cert", cert), ("key", key)]),
        );
        self.add_file(format!("{name}.toml"), toml::to_string(&config)?);
        Ok(())
    }

    pub fn file(&self, path: &str) -> Option<&str> {
        self.files.get(path).map(String::as_str)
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
                let mode = if name.ends_with(".key") || name.ends_with(".secrets.yaml") {
                    0o600
                } else {
                    0o644
                };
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
