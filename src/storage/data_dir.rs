//! A site's data directory as a whole: the agreed plans, and a store for each of its groups.
//!
//! The store of a first plan lies in the directory itself, and each later one in `epoch-N`.

use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::directory::{Directory, OTHER_PLAN, Owner, unless_gone};
use crate::protocol::ids::GroupId;
use crate::protocol::reconfig::catalog::{Catalog, Member};

/// In place of a fingerprint, where the directory itself holds no store.
const NO_STORE: u64 = 0;

pub struct DataDir {
    root: Directory,
    deployment: String,
    member: Member,
    saved_revision: Mutex<u64>,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    #[serde(flatten)]
    owner: Owner,
    #[serde(default)]
    shard: u8,
    catalog: Option<Catalog>,
}

impl DataDir {
    /// Changes nothing. Returns the catalog that the directory was last used under. If it names none,
    /// it must suit the `configured` one.
    pub fn open(
        data_dir: PathBuf,
        deployment: String,
        member: Member,
        configured: &Catalog,
    ) -> Result<(Self, Option<Catalog>)> {
        let mut data_dir =
            Self { root: Directory(data_dir), deployment, member, saved_revision: Mutex::new(0) };
        let check = |Manifest { owner, shard, catalog }| {
            owner.require_site(&data_dir.owner(NO_STORE))?;
            if catalog.is_some() {
                ensure!(
                    shard == data_dir.member.shard,
                    "it belongs to shard {shard}; set site.shard to that"
                );
            } else {
                let mut own =
                    configured.groups().filter(|group| group.site_of(&data_dir.member).is_some());
                ensure!(
                    own.any(|group| group.id.fingerprint == owner.plan_fingerprint),
                    OTHER_PLAN
                );
            }
            Ok(catalog)
        };
        let catalog =
            data_dir.root.read_owner().and_then(|manifest| manifest.map_or(Ok(None), check));
        let catalog = catalog
            .with_context(|| format!("cannot open the data in {}", data_dir.root.0.display()))?;
        data_dir.saved_revision = Mutex::new(catalog.as_ref().map_or(0, |it| it.revision));
        Ok((data_dir, catalog))
    }

    pub fn owner(&self, plan_fingerprint: u64) -> Owner {
        Owner {
            deployment: self.deployment.clone(),
            region: self.member.region.clone(),
            plan_fingerprint,
        }
    }

    fn lock(&self) -> MutexGuard<'_, u64> {
        self.saved_revision.lock().expect("no holder panics")
    }

    fn root_store(&self) -> Result<u64> {
        Ok(self.root.read_owner::<Owner>()?.map_or(NO_STORE, |owner| owner.plan_fingerprint))
    }

    fn write(&self, catalog: &Catalog, root_store: u64) -> Result<()> {
        let manifest = Manifest {
            owner: self.owner(root_store),
            shard: self.member.shard,
            catalog: Some(catalog.clone()),
        };
        fs::create_dir_all(&self.root.0)?;
        self.root.write_owner(&manifest)
    }

    /// Makes the catalog durable, unless a newer one is.
    pub fn save(&self, catalog: &Catalog) -> Result<()> {
        let mut saved = self.lock();
        if catalog.revision > *saved {
            self.write(catalog, self.root_store()?).context("cannot store the new plan")?;
            *saved = catalog.revision;
        }
        Ok(())
    }

    /// Keeps a catalog that was never agreed, in case the config is given another plan too early.
    pub fn save_first(&self, catalog: &Catalog) -> Result<()> {
        let saved = self.lock();
        let root_store = self.root_store()?;
        if *saved == 0 && catalog.revision == 0 && root_store != NO_STORE {
            self.write(catalog, root_store).context("cannot store the plan")?;
        }
        Ok(())
    }

    fn subdirectory(&self, group: GroupId) -> PathBuf {
        self.root.0.join(format!("epoch-{}", group.epoch.0))
    }

    pub fn directory_of(&self, group: GroupId) -> Result<PathBuf> {
        let is_root = *self.lock() == 0 || self.root_store()? == group.fingerprint;
        Ok(if is_root { self.root.0.clone() } else { self.subdirectory(group) })
    }

    /// Deletes the stores that the catalog has no use for. They must be closed.
    pub fn clear_out(&self, catalog: &Catalog) -> Result<()> {
        let saved = self.lock();
        // Only an agreed catalog can tell, and a newer one may be about to need a new store.
        if catalog.revision == 0 || catalog.revision != *saved {
            return Ok(());
        }
        let own =
            || catalog.groups().filter(|it| it.site_of(&self.member).is_some()).map(|it| it.id);
        let root_store = self.root_store()?;
        if own().all(|group| group.fingerprint != root_store) {
            if root_store != NO_STORE {
                self.write(catalog, NO_STORE)?;
            }
            for directory in [self.root.splits(), self.root.slabs(), self.root.sled()] {
                unless_gone(fs::remove_dir_all(directory))?;
            }
            for file in [self.root.log(), self.root.next_log(), self.root.ballast()] {
                unless_gone(fs::remove_file(file))?;
            }
        }
        for entry in fs::read_dir(&self.root.0)? {
            let path = entry?.path();
            let epoch = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_prefix("epoch-")?.parse::<u32>().ok());
            if epoch.is_some() && own().all(|group| self.subdirectory(group) != path) {
                fs::remove_dir_all(path)?;
            }
        }
        Ok(())
    }
}
