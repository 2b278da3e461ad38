//! Where data lives: sites, splits, quorums and delegates.

pub mod file;
pub mod latency;
pub mod quorums;
pub mod region;
pub mod slots;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::input::fields::Problems;
use crate::input::text::{nearest, read_text};
use file::{FrontEndEntry, KeyspaceEntry, MAX_SITES, PlanFile};
use quorums::Quorums;
use region::{Address, Region};

/// A write that waits out a lease must end while its receipt is still kept.
const MAX_LEASE: Duration = Duration::from_secs(5);
const MAX_FRONT_ENDS: usize = 256;
const MAX_KEYSPACES: usize = 64;

/// Two sites near each front-end, so that every read stays on its continent.
const DEMO: &str = r#"
sites = ["eastus", "japanwest", "koreasouth", "northcentralus", "northeurope", "westeurope"]
data_splits = 2
quorums = { phase1a = 2, phase1b = 3, phase2 = 5 }
front_ends = [
    { region = "eastus", delegate = "northcentralus" },
    { region = "westeurope", delegate = "northeurope" },
    { region = "japanwest", delegate = "northcentralus" },
]
"#;

/// Counts the plans that a deployment has had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u32);

impl Epoch {
    pub const FIRST: Self = Self(1);
}

/// A site's position in [`Plan::sites`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SiteId(pub u8);

impl SiteId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// How the keys of one keyspace are stored.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub prefix: String,
    pub faults: usize,
    /// The site at position `i` holds split `i`.
    pub sites: Vec<SiteId>,
    pub data_splits: usize,
    pub quorums: Quorums,
    pub lease: Option<Duration>,
    pub max_staleness: Option<Duration>,
    /// The same for two layouts, of any plans, if a key can pass between them without moving.
    pub placement: u64,
    delegates: Vec<(Region, SiteId)>,
}

impl Layout {
    pub fn split_index(&self, site: SiteId) -> Option<usize> {
        self.sites.iter().position(|member| *member == site)
    }

    /// The site that runs Phase 2 for a front-end, unless it does so itself.
    pub fn delegate(&self, front_end: &Region) -> Option<SiteId> {
        self.delegates.iter().find(|(region, _)| region == front_end).map(|(_, site)| *site)
    }

    pub fn delegations_to(&self, site: SiteId) -> usize {
        self.delegates.iter().filter(|(_, delegate)| *delegate == site).count()
    }

    /// How many sites must be up for every read and write to succeed.
    pub fn working_set(&self) -> usize {
        self.quorums.phase2.max(self.quorums.phase1a)
    }

    /// The fewest sites that include a member of every Phase 2 quorum.
    pub fn blocking_set(&self) -> usize {
        self.sites.len() - self.quorums.phase2 + 1
    }
}

/// A plan that has passed every check.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub epoch: Epoch,
    file: PlanFile,
    sites: Vec<Region>,
    layouts: Vec<Layout>,
}

impl Plan {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&read_text(path)?).with_context(|| format!("bad plan {}", path.display()))
    }

    /// Six sites for front-ends in the US, Europe and Japan.
    pub fn demo() -> Self {
        Self::parse(DEMO).expect("the demo plan is legal")
    }

    pub fn parse(text: &str) -> Result<Self> {
        let problems = Problems::default();
        let plan = PlanFile::parse(text, &problems)?
            .and_then(|file| problems.keep(Self::with_problems(file, &problems)));
        problems.check()?;
        plan.context("the plan is incomplete")
    }

    pub fn new(file: PlanFile) -> Result<Self> {
        let problems = Problems::default();
        let plan = Self::with_problems(file, &problems)?;
        problems.check().map(|()| plan)
    }

    /// The plan is sound only if no problem is added.
    fn with_problems(file: PlanFile, problems: &Problems) -> Result<Self> {
        let keyspace_sites = file.keyspaces.iter().flat_map(|space| space.sites.iter().flatten());
        let mut sites = Vec::new();
        for site in file.sites.iter().chain(keyspace_sites) {
            if !sites.contains(site) {
                sites.push(site.clone());
            }
            ensure!(sites.len() <= MAX_SITES, "a plan has at most {MAX_SITES} sites");
        }
        ensure!(
            file.keyspaces.len() <= MAX_KEYSPACES,
            "a plan has at most {MAX_KEYSPACES} keyspaces"
        );
        ensure!(
            (1..=MAX_FRONT_ENDS).contains(&file.front_ends.len()),
            "a plan has 1 to {MAX_FRONT_ENDS} [[front_ends]]"
        );

        let mut plan = Self { epoch: Epoch::FIRST, file, sites, layouts: Vec::new() };
        let top =
            KeyspaceEntry { front_ends: Some(plan.file.front_ends.clone()), ..<_>::default() };
        let spaces = std::iter::once(&top).chain(&plan.file.keyspaces);
        plan.layouts = spaces.map(|space| plan.resolve(space, problems)).collect();
        if let Some(prefix) = first_repeat(plan.layouts.iter().map(|layout| &layout.prefix)) {
            problems.add(format_args!("keyspace {prefix:?} needs a non-empty prefix of its own"));
        }
        plan.check_addresses(problems);
        Ok(plan)
    }

    fn resolve(&self, space: &KeyspaceEntry, problems: &Problems) -> Layout {
        let note = |problem: String| match space.prefix.as_str() {
            "" => problems.add(problem),
            prefix => problems.add(format_args!("keyspace {prefix:?}: {problem}")),
        };
        let regions = space.sites.as_ref().unwrap_or(&self.file.sites);
        let mut layout = Layout {
            prefix: space.prefix.clone(),
            faults: space.faults.unwrap_or(self.file.faults),
            sites: regions.iter().filter_map(|region| self.site_id(region)).collect(),
            data_splits: space.data_splits.unwrap_or(self.file.data_splits),
            quorums: space.quorums.unwrap_or(self.file.quorums),
            lease: space.lease_ms.map(|ms| Duration::from_millis(ms).min(MAX_LEASE)),
            max_staleness: space.max_staleness_ms.map(Duration::from_millis),
            placement: 0,
            delegates: Vec::new(),
        };
        let slugs: BTreeSet<String> = regions.iter().map(Region::slug).collect();
        // A site that restarts must know the longest lease that it may have granted.
        let shape = (slugs, layout.faults, layout.data_splits, layout.quorums, layout.lease);
        layout.placement = xxh3_64(&postcard::to_stdvec(&shape).expect("it holds only plain data"));
        let violations =
            layout.quorums.violations(regions.len(), layout.data_splits, layout.faults);
        violations.into_iter().for_each(note);
        if let Some(region) = first_repeat(regions) {
            note(format!("sites lists {region} twice"));
        }
        if space.lease_ms.is_some() && space.max_staleness_ms.is_some() {
            note("give lease_ms or max_staleness_ms, not both".into());
        }

        let entries = space.front_ends.as_ref().unwrap_or(&self.file.front_ends);
        if let Some(region) = first_repeat(entries.iter().map(|entry| &entry.region)) {
            note(format!("front_ends lists {region} twice"));
        }
        for FrontEndEntry { region, delegate } in entries {
            if !self.front_ends().any(|known| known == region) {
                note(format!("{region} is not one of the plan's front_ends"));
            }
            let Some(delegate) = delegate.as_ref().filter(|delegate| *delegate != region) else {
                continue;
            };
            match self.site_id(delegate).filter(|site| layout.sites.contains(site)) {
                Some(site) => layout.delegates.push((region.clone(), site)),
                // An inherited delegate that the keyspace does not use means no delegation.
                None if space.front_ends.is_none() => {}
                None => {
                    let hint = nearest(delegate.as_str(), regions.iter().map(Region::as_str))
                        .map_or(String::new(), |site| format!("; did you mean {site}?"));
                    note(format!("the delegate of {region}, {delegate}, is not a site{hint}"));
                }
            }
        }
        layout
    }

    fn check_addresses(&self, problems: &Problems) {
        let addresses = &self.file.addresses;
        for region in addresses.keys().filter(|region| !self.sites.contains(region)) {
            problems.add(format_args!("addresses names {region}, which is not a site"));
        }
        let of_shards =
            addresses.values().flat_map(|address| self.shards().map(|it| address.of_shard(it)));
        let of_shards = problems.keep(of_shards.collect::<Result<Vec<_>>>()).unwrap_or_default();
        if let Some(address) = first_repeat(&of_shards) {
            problems.add(format_args!("addresses gives {address} to two sites"));
        }
        if !addresses.is_empty() {
            for region in self.sites.iter().filter(|region| !addresses.contains_key(region)) {
                problems.add(format_args!("addresses lacks the site {region}"));
            }
        }
    }

    /// With an address for every site: its own, or else the one that `known` gives.
    pub fn with_addresses(&self, known: impl Fn(&Region) -> Option<Address>) -> Result<Self> {
        let addresses = self.sites.iter().map(|site| {
            let address = self.file.addresses.get(site).cloned().or_else(|| known(site));
            Ok((site.clone(), address.with_context(|| format!("there is no address for {site}"))?))
        });
        Self::new(PlanFile { addresses: addresses.collect::<Result<_>>()?, ..self.file.clone() })
    }

    pub fn file(&self) -> &PlanFile {
        &self.file
    }

    /// The sites of all keyspaces.
    pub fn sites(&self) -> &[Region] {
        &self.sites
    }

    pub fn shards(&self) -> impl Iterator<Item = u8> + use<> {
        0..self.file.shards as u8
    }

    pub fn site_ids(&self) -> impl Iterator<Item = SiteId> + use<> {
        (0..self.sites.len() as u8).map(SiteId)
    }

    pub fn site_id(&self, region: &Region) -> Option<SiteId> {
        self.sites.iter().position(|site| site == region).map(|index| SiteId(index as u8))
    }

    pub fn region(&self, site: SiteId) -> &Region {
        &self.sites[site.index()]
    }

    pub fn front_ends(&self) -> impl Iterator<Item = &Region> {
        self.file.front_ends.iter().map(|entry| &entry.region)
    }

    /// Every region with a site or a front-end.
    pub fn regions(&self) -> Vec<Region> {
        let elsewhere = self.front_ends().filter(|region| self.site_id(region).is_none());
        self.sites.iter().chain(elsewhere).cloned().collect()
    }

    /// The default layout, then one for each keyspace.
    pub fn layouts(&self) -> &[Layout] {
        &self.layouts
    }

    /// The position in [`Self::layouts`] of the longest prefix that `key` starts with.
    pub fn layout_index(&self, key: &[u8]) -> usize {
        let layouts = self.layouts.iter().enumerate();
        // The default layout is left out: `memcmp` is slow on an empty prefix's dangling pointer.
        layouts
            .filter(|(_, layout)| {
                !layout.prefix.is_empty() && key.starts_with(layout.prefix.as_bytes())
            })
            .max_by_key(|(_, layout)| layout.prefix.len())
            .map_or(0, |(index, _)| index)
    }

    pub fn layout(&self, key: &[u8]) -> &Layout {
        &self.layouts[self.layout_index(key)]
    }

    /// Whether a node may pass from one plan to the other by a restart alone.
    pub fn stores_alike(&self, other: &Self) -> bool {
        let leases = |plan: &Self| Vec::from_iter(plan.layouts.iter().map(|layout| layout.lease));
        self.fingerprint() == other.fingerprint() && leases(self) == leases(other)
    }

    /// Covers all that safety depends on. Nodes and stores that differ in it must not mix, while
    /// front-ends, delegates and addresses may change freely.
    pub fn fingerprint(&self) -> u64 {
        let mut text = String::new();
        for Layout { prefix, faults, sites, data_splits, quorums, .. } in &self.layouts {
            let Quorums { phase1a, phase1b, phase2 } = quorums;
            let sites: Vec<_> = sites.iter().map(|site| self.region(*site).slug()).collect();
            text += &format!(
                "{}:{prefix} {} {faults} {data_splits} {phase1a} {phase1b} {phase2}\n",
                prefix.len(),
                sites.join(",")
            );
        }
        if self.file.shards > 1 {
            text += &format!("{} shards\n", self.file.shards);
        }
        xxh3_64(text.as_bytes())
    }
}

fn first_repeat<'a, T: Ord>(items: impl IntoIterator<Item = &'a T>) -> Option<&'a T> {
    let mut seen = BTreeSet::new();
    items.into_iter().find(|item| !seen.insert(*item))
}
