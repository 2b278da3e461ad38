//! The files that `pando plan` writes.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pando::plan::Plan;
use pando::plan::file::{KeyspaceEntry, PlanFile};

use super::args::Args;

/// Fails before any search if `path` cannot be written, or is one of the inputs.
pub fn check(args: &Args, path: &Path) -> Result<()> {
    let shown = path.display();
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(folder.is_none_or(Path::is_dir), "cannot write {shown}: create its folder first");
    ensure!(!path.is_dir(), "cannot write {shown}: it is a folder; name a file");
    if let Ok(target) = path.canonicalize() {
        let mut inputs = args.rtt.iter().chain(&args.transfer_prices);
        let is_input = inputs.any(|input| input.canonicalize().is_ok_and(|it| it == target));
        ensure!(!is_input, "{shown} is an input of this command; write to another file");
    }
    if let Some(plan) = Plan::load(path).ok().filter(|_| args.keyspace.is_none()) {
        let PlanFile { addresses, keyspaces, shards, .. } = plan.file();
        ensure!(
            addresses.is_empty() && keyspaces.is_empty() && *shards == 1,
            "{shown} has shards, addresses or keyspaces, which would be lost; write to another file"
        );
    }
    Ok(())
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// The plan that `--keyspace` adds to.
pub struct ExistingPlan {
    prefix: String,
    file: PlanFile,
}

impl ExistingPlan {
    pub fn load(args: &Args) -> Result<Option<Self>> {
        let (Some(prefix), Some(path)) = (&args.keyspace, &args.out) else { return Ok(None) };
        ensure!(!prefix.is_empty(), "--keyspace needs a key prefix, such as eu:");
        let plan = Plan::load(path).context(
            "--keyspace adds to an existing plan; first plan the other keys with the same --out",
        )?;
        for region in &args.from {
            ensure!(
                plan.front_ends().any(|known| known == region),
                "{region} is not a front-end of {}; add it there, or drop it from --from",
                path.display()
            );
        }
        Ok(Some(Self { prefix: prefix.clone(), file: plan.file().clone() }))
    }

    /// A keyspace that exists keeps its place and its lease or staleness setting.
    pub fn with_keyspace(self, plan: PlanFile) -> Result<PlanFile> {
        let Self { prefix, mut file } = self;
        if !file.keyspaces.iter().any(|space| space.prefix == prefix) {
            file.keyspaces.push(KeyspaceEntry { prefix: prefix.clone(), ..<_>::default() });
        }
        for space in file.keyspaces.iter_mut().filter(|space| space.prefix == prefix) {
            space.faults = Some(plan.faults);
            space.sites = Some(plan.sites.clone());
            space.data_splits = Some(plan.data_splits);
            space.quorums = Some(plan.quorums);
            space.front_ends = Some(plan.front_ends.clone());
        }
        Plan::new(file.clone()).with_context(|| {
            format!(
                "the keyspace, on {}, does not fit the plan; keep to its sites with --only, or \
                 take out its [addresses] and add them afterwards",
                crate::cli::terminal::list(&plan.sites)
            )
        })?;
        Ok(file)
    }
}
