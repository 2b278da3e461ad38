//! The regions that one question is about, and the delays between them.

use anyhow::{Context, Result, bail, ensure};

use super::score::{NEVER, Ticks, nearest_ticks};
use super::set::RegionSet;
use crate::plan::region::Region;
use crate::rtt::RttTable;

/// Where data must and may live. In `only` and `exclude`, `*` stands for any text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SiteRules {
    pub require: Vec<Region>,
    pub only: Vec<String>,
    pub exclude: Vec<String>,
}

pub struct Topology {
    /// The front-ends, then the other candidate sites.
    pub regions: Vec<Region>,
    pub front_ends: usize,
    /// Allowed regions that lack a round trip to some front-end or required site.
    pub left_out: Vec<Region>,
    pub(super) candidates: RegionSet,
    pub(super) required: RegionSet,
    /// For each region, those that it has a round trip to. Only they may share a plan with it.
    pub(super) measured: Vec<RegionSet>,
    one_way: Vec<Ticks>,
}

impl Topology {
    pub fn new(table: &RttTable, front_ends: &[Region], rules: &SiteRules) -> Result<Self> {
        ensure!(
            front_ends.len() <= RegionSet::CAPACITY,
            "give at most {} front-ends",
            RegionSet::CAPACITY
        );
        let mut regions: Vec<Region> = Vec::new();
        for region in front_ends {
            let region = table.find(region)?;
            ensure!(!regions.contains(region), "--from names {region} twice; name it once");
            regions.push(region.clone());
        }
        let fixed = [front_ends, &rules.require].concat();
        table.require(&fixed)?;

        let mut allowed = rules.allowed(table)?;
        if let Some(region) = rules.require.iter().find(|region| !allowed.contains(region)) {
            bail!("{region} is required, but --only or --exclude rules it out; drop one of them");
        }
        let unusable =
            |site: &mut Region| fixed.iter().any(|r| table.one_way_ms(r, site).is_none());
        let left_out = allowed.extract_if(.., unusable).collect();
        regions.extend(allowed.iter().filter(|site| !front_ends.contains(site)).cloned());
        ensure!(
            regions.len() <= RegionSet::CAPACITY,
            "the planner takes at most {} regions, not {}; narrow them with --only or --exclude",
            RegionSet::CAPACITY,
            regions.len()
        );

        let members = |keep: &dyn Fn(&Region) -> bool| -> RegionSet {
            (0..regions.len()).filter(|at| keep(&regions[*at])).collect()
        };
        let pairs = regions.iter().flat_map(|a| regions.iter().map(move |b| (a, b)));
        Ok(Self {
            front_ends: front_ends.len(),
            left_out,
            candidates: members(&|region| allowed.contains(region)),
            required: members(&|region| rules.require.contains(region)),
            measured: regions
                .iter()
                .map(|a| members(&|b| table.one_way_ms(a, b).is_some()))
                .collect(),
            one_way: pairs
                .map(|(a, b)| table.one_way_ms(a, b).map_or(NEVER, nearest_ticks))
                .collect(),
            regions,
        })
    }

    pub fn candidate_count(&self) -> usize {
        self.candidates.len()
    }

    pub fn required_count(&self) -> usize {
        self.required.len()
    }

    /// Whether some two candidates have no round trip between them.
    pub fn has_gaps(&self) -> bool {
        !self.is_measured(self.candidates)
    }

    pub(super) fn is_measured(&self, sites: RegionSet) -> bool {
        sites.iter().all(|site| (sites - self.measured[site]).is_empty())
    }

    pub(super) fn one_way(&self, from: usize, to: usize) -> Ticks {
        self.one_way[from * self.regions.len() + to]
    }
}

impl SiteRules {
    pub fn allowed(&self, table: &RttTable) -> Result<Vec<Region>> {
        let only = matching(table, &self.only).context("bad --only")?;
        let excluded = matching(table, &self.exclude).context("bad --exclude")?;
        let allowed = |region: &&Region| {
            (self.only.is_empty() || only.contains(region)) && !excluded.contains(region)
        };
        Ok(table.regions().iter().filter(allowed).cloned().collect())
    }
}

/// A pattern that matches nothing is an error, or a typo could let data leave its country.
fn matching<'a>(table: &'a RttTable, patterns: &[String]) -> Result<Vec<&'a Region>> {
    let mut found = Vec::new();
    for pattern in patterns {
        if pattern.contains('*') {
            let before = found.len();
            found.extend(table.regions().iter().filter(|region| matches(pattern, region)));
            ensure!(found.len() > before, "{pattern:?} matches no region of the round-trip table");
        } else {
            found.push(table.find(&pattern.parse()?)?);
        }
    }
    Ok(found)
}

/// Case, spaces and punctuation are ignored, as they are in names.
fn matches(pattern: &str, region: &Region) -> bool {
    let name = fold(region.as_str());
    let parts: Vec<String> = pattern.split('*').map(fold).collect();
    let [head, middle @ .., tail] = parts.as_slice() else { return false };
    let inside = name.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail));
    middle.iter().fold(inside, |rest, part| Some(rest?.split_once(part)?.1)).is_some()
}

pub(super) fn fold(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
