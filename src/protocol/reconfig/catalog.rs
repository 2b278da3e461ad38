//! The plans that a deployment has had, and from them where each key lives.
//!
//! A key's home is the oldest epoch since which its placement has not changed, so a new plan moves
//! only the keys that it must. One shard of one epoch is a group: an instance of the protocol that
//! shares nothing with the others.
//!
//! Invariant: there is one catalog for each revision, since each is written by a compare-and-set on
//! one key, and a node only ever adopts a higher revision.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::plan::region::{Address, Region};
use crate::plan::slots::KeySlot;
use crate::plan::{Epoch, Layout, Plan, SiteId};
use crate::protocol::ids::{GroupId, Key};

const MAX_PLANS: usize = 64;
const MAX_RETIRED: usize = 4096;

/// One process of a site.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Member {
    pub region: Region,
    pub shard: u8,
}

impl std::fmt::Display for Member {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.shard {
            0 => write!(f, "{}", self.region),
            shard => write!(f, "{}/{shard}", self.region),
        }
    }
}

/// How far the change to the newest plan has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Settled,
    /// The new groups are being set up. Nothing has moved, so another plan may still replace it.
    Preparing,
    /// Commands go to a key's old group until they meet its seal.
    Moving,
    /// Commands move their key first, so that writes to the old groups die down.
    Draining,
    /// The old groups take no new keys, so that a listing of them is complete.
    Closing,
}

/// A key's home before and after the change that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyHomes {
    pub from: GroupId,
    pub to: GroupId,
}

/// What a key is to a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    Home,
    Arriving,
    Leaving,
    /// Leaving, in the last stage.
    Closed,
    Gone,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub id: GroupId,
    pub plan: Arc<Plan>,
    /// It is new in a change that is only being prepared.
    pub is_unborn: bool,
    pub is_arriving: bool,
    /// The plan's layouts in which it has keys, each with whether some of those are leaving.
    in_use: BTreeMap<usize, bool>,
}

impl Group {
    /// With their positions in the plan.
    pub fn layouts(&self) -> impl Iterator<Item = (usize, &Layout)> {
        self.in_use.keys().map(|index| (*index, &self.plan.layouts()[*index]))
    }

    pub fn leaving_layouts(&self) -> impl Iterator<Item = &Layout> {
        self.layouts().filter(|(index, _)| self.in_use[index]).map(|(_, layout)| layout)
    }

    pub fn sites(&self) -> BTreeSet<SiteId> {
        self.layouts().flat_map(|(_, layout)| layout.sites.clone()).collect()
    }

    pub fn member(&self, site: SiteId) -> Member {
        Member { region: self.plan.region(site).clone(), shard: self.id.shard }
    }

    /// Which of the group's sites that process is.
    pub fn site_of(&self, member: &Member) -> Option<SiteId> {
        let site = self.plan.site_id(&member.region)?;
        (member.shard == self.id.shard && self.sites().contains(&site)).then_some(site)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "EncodedCatalog", into = "EncodedCatalog")]
pub struct Catalog {
    /// Rises with every change. At zero nothing was ever agreed, and the plan is a node's config's.
    pub revision: u64,
    pub stage: Stage,
    /// Processes that an earlier plan needed, and none does now.
    pub retired: Vec<Member>,
    /// Oldest first, each with its fingerprint. Those that decide no key's home are left out.
    plans: Vec<(Arc<Plan>, u64)>,
    groups: BTreeMap<GroupId, Group>,
}

/// Part of the stored and the wire format.
#[derive(Serialize, Deserialize)]
struct EncodedCatalog {
    revision: u64,
    stage: Stage,
    retired: Vec<Member>,
    plans: Vec<(Epoch, String)>,
}

type Plans = [(Arc<Plan>, u64)];

fn home(plans: &Plans, name: &[u8], slot: KeySlot) -> GroupId {
    let place = |plan: &Plan| (plan.layout(name).placement, slot.shard(plan.file().shards));
    let (mut oldest, earlier) = plans.split_last().expect("a catalog has a plan");
    let newest @ (_, shard) = place(&oldest.0);
    oldest =
        earlier.iter().rev().take_while(|(plan, _)| place(plan) == newest).last().unwrap_or(oldest);
    let epoch = oldest.0.epoch;
    let mut fingerprint = oldest.1;
    if (epoch, shard) != (Epoch::FIRST, 0) {
        let parts = [fingerprint, epoch.0.into(), shard.into()];
        fingerprint = xxh3_64(parts.map(u64::to_le_bytes).as_flattened());
    }
    GroupId { epoch, shard, fingerprint }
}

/// One name and slot for each class of keys that the plans tell apart.
fn classes(plans: &Plans) -> Vec<(&[u8], KeySlot)> {
    let layouts = plans.iter().flat_map(|(plan, _)| plan.layouts());
    let prefixes: BTreeSet<&[u8]> = layouts.map(|layout| layout.prefix.as_bytes()).collect();
    let counts: BTreeSet<usize> = plans.iter().map(|(plan, _)| plan.file().shards).collect();
    let slots = KeySlot::all().take(if counts.last() > Some(&1) { usize::MAX } else { 1 });
    let slots: BTreeMap<Vec<u8>, KeySlot> =
        slots.map(|slot| (counts.iter().map(|count| slot.shard(*count)).collect(), slot)).collect();
    prefixes
        .into_iter()
        .flat_map(|prefix| slots.values().map(move |slot| (prefix, *slot)))
        .collect()
}

impl Catalog {
    pub fn first(plan: Arc<Plan>) -> Self {
        let fingerprint = plan.fingerprint();
        Self::new(0, Stage::Settled, Vec::new(), vec![(plan, fingerprint)])
    }

    fn new(
        revision: u64,
        stage: Stage,
        retired: Vec<Member>,
        plans: Vec<(Arc<Plan>, u64)>,
    ) -> Self {
        let mut catalog = Self { revision, stage, retired, plans, groups: BTreeMap::new() };
        let mut groups = BTreeMap::<GroupId, Group>::new();
        for (name, slot) in classes(&catalog.plans) {
            let KeyHomes { from, to } = catalog.homes_of(name, slot);
            for id in [from, to] {
                let (plan, _) = catalog
                    .plans
                    .iter()
                    .find(|(plan, _)| plan.epoch == id.epoch)
                    .expect("a home is one of the plans");
                let group = groups.entry(id).or_insert_with(|| Group {
                    id,
                    plan: plan.clone(),
                    is_unborn: id != from && stage == Stage::Preparing,
                    is_arriving: id != from,
                    in_use: BTreeMap::new(),
                });
                *group.in_use.entry(plan.layout_index(name)).or_default() |= id != to;
            }
        }
        catalog.groups = groups;
        catalog
    }

    pub fn newest(&self) -> &Arc<Plan> {
        &self.plans[self.plans.len() - 1].0
    }

    fn settled_plans(&self) -> &Plans {
        &self.plans[..self.plans.len() - usize::from(self.stage != Stage::Settled)]
    }

    /// The newest plan that has taken full effect.
    pub fn settled(&self) -> &Arc<Plan> {
        &self.plans[self.settled_plans().len() - 1].0
    }

    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.values()
    }

    /// The groups to which commands may go.
    pub fn serving(&self) -> impl Iterator<Item = &Group> {
        self.groups().filter(|group| !group.is_unborn)
    }

    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.get(&id)
    }

    pub fn members(&self) -> BTreeSet<Member> {
        self.groups()
            .flat_map(|group| group.sites().into_iter().map(|site| group.member(site)))
            .collect()
    }

    /// From the newest plan that gives one.
    pub fn address(&self, region: &Region) -> Option<&Address> {
        self.plans.iter().rev().find_map(|(plan, _)| plan.file().addresses.get(region))
    }

    fn homes_of(&self, name: &[u8], slot: KeySlot) -> KeyHomes {
        let from = home(self.settled_plans(), name, slot);
        KeyHomes {
            from,
            to: if self.stage == Stage::Settled { from } else { home(&self.plans, name, slot) },
        }
    }

    pub fn homes(&self, key: &Key) -> KeyHomes {
        self.homes_of(key.name(), KeySlot::of(key.hash()))
    }

    pub fn ownership(&self, key: &Key, group: GroupId) -> Ownership {
        let KeyHomes { from, to } = self.homes(key);
        match (from == group, to == group) {
            (true, true) => Ownership::Home,
            (false, true) => Ownership::Arriving,
            (true, false) if self.stage == Stage::Closing => Ownership::Closed,
            (true, false) => Ownership::Leaving,
            (false, false) => Ownership::Gone,
        }
    }

    /// Begins the change to `plan`, in place of one that is only being prepared. A change that moves
    /// nothing is settled at once.
    pub fn propose(&self, plan: &Plan) -> Result<Self> {
        ensure!(self.stage <= Stage::Preparing, "another change of plan is under way");
        let mut plans = self.settled_plans().to_vec();
        ensure!(
            plans.len() < MAX_PLANS,
            "keys are spread over {MAX_PLANS} epochs; apply a plan that moves them all, such as \
             one with other quorums"
        );
        let mut plan = plan.clone();
        plan.epoch = Epoch(self.newest().epoch.0 + 1);
        let fingerprint = plan.fingerprint();
        plans.push((Arc::new(plan), fingerprint));
        let mut next = Self::new(self.revision + 1, Stage::Preparing, self.retired.clone(), plans);
        if !next.groups().any(|group| group.is_arriving) {
            next = Self { revision: next.revision, ..next.enter(Stage::Settled) };
        }
        next.retire(self);
        Ok(next)
    }

    /// The next revision, in which the change under way is at `stage`.
    pub fn enter(&self, stage: Stage) -> Self {
        let mut plans = self.plans.clone();
        if stage == Stage::Settled {
            let classes = classes(&self.plans);
            for index in (0..plans.len() - 1).rev() {
                let fewer = [&plans[..index], &plans[index + 1..]].concat();
                if classes
                    .iter()
                    .all(|(name, slot)| home(&fewer, name, *slot) == home(&plans, name, *slot))
                {
                    plans = fewer;
                }
            }
        }
        let mut next = Self::new(self.revision + 1, stage, self.retired.clone(), plans);
        next.retire(self);
        next
    }

    fn retire(&mut self, before: &Self) {
        let members = self.members();
        self.retired.extend(before.members());
        let mut seen = BTreeSet::new();
        self.retired.retain(|member| !members.contains(member) && seen.insert(member.clone()));
        self.retired.drain(..self.retired.len().saturating_sub(MAX_RETIRED));
    }
}

impl From<Catalog> for EncodedCatalog {
    fn from(Catalog { revision, stage, retired, plans, .. }: Catalog) -> Self {
        let plans = plans.iter().map(|(plan, _)| (plan.epoch, plan.file().to_toml())).collect();
        Self { revision, stage, retired, plans }
    }
}

impl TryFrom<EncodedCatalog> for Catalog {
    type Error = anyhow::Error;

    fn try_from(
        EncodedCatalog { revision, stage, retired, plans }: EncodedCatalog,
    ) -> Result<Self> {
        let least = if stage == Stage::Settled { 1 } else { 2 };
        ensure!((least..=MAX_PLANS).contains(&plans.len()), "it has {} plans", plans.len());
        ensure!(plans.is_sorted_by(|a, b| a.0 < b.0), "its epochs are out of order");
        ensure!(
            revision < u64::MAX && plans.iter().all(|it| it.0.0 < u32::MAX),
            "its numbers have run out"
        );
        let plans = plans.into_iter().map(|(epoch, text)| {
            let mut plan =
                Plan::parse(&text).with_context(|| format!("the plan of epoch {}", epoch.0))?;
            plan.epoch = epoch;
            let fingerprint = plan.fingerprint();
            Ok((Arc::new(plan), fingerprint))
        });
        Ok(Self::new(revision, stage, retired, plans.collect::<Result<_>>()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(sites: &str, more: &str) -> Plan {
        let sites: Vec<String> = sites.chars().map(String::from).collect();
        Plan::parse(&format!(
            "sites = {sites:?}\ndata_splits = 1\nquorums = {{ phase1a = 2, phase1b = 2, phase2 = 2 }}\n\
             front_ends = [{{ region = 'a' }}]\n{more}"
        ))
        .unwrap()
    }

    /// The settled catalog, and the share of keys under `prefix` that moved.
    fn apply(catalog: &Catalog, plan: &Plan, prefix: &str) -> (Catalog, f64) {
        let next = catalog.propose(plan).unwrap();
        let keys: Vec<Key> =
            (0..3000).map(|it| Key::new(0, format!("{prefix}{it}").into())).collect();
        let settled =
            if next.stage == Stage::Settled { next.clone() } else { next.enter(Stage::Settled) };
        for key in &keys {
            assert_eq!(
                next.homes(key),
                KeyHomes { from: catalog.homes(key).to, to: settled.homes(key).from }
            );
        }
        let moved = keys.iter().map(|key| next.homes(key)).filter(|it| it.from != it.to).count();
        let copy: Catalog = postcard::from_bytes(&postcard::to_stdvec(&settled).unwrap()).unwrap();
        assert_eq!(copy, settled);
        (settled, moved as f64 / keys.len() as f64)
    }

    #[test]
    fn only_what_must_move_moves() {
        let first = Catalog::first(Arc::new(plan("abc", "")));
        let keyspace = "[[keyspaces]]\nprefix = 'k'\nsites = ['b', 'c', 'd']";
        assert_eq!(apply(&first, &plan("cba", ""), "").1, 0.0);
        assert_eq!(apply(&first, &plan("abc", keyspace), "").1, 0.0);
        assert_eq!(apply(&first, &plan("abc", keyspace), "k").1, 1.0);
        let (three, moved) = apply(&first, &plan("abc", "shards = 3"), "");
        assert!((moved - 2.0 / 3.0).abs() < 0.05, "{moved}");
        let (one, moved_back) = apply(&three, &plan("abc", ""), "");
        assert_eq!((moved_back, one.retired.len(), one.groups().count()), (moved, 6, 2));
    }

    #[test]
    fn the_history_stays_short_and_an_old_group_never_returns() {
        let first = Catalog::first(Arc::new(plan("abc", "")));
        let mut catalog = first.clone();
        for sites in ["bcd", "dcb", "abc", "cba"].repeat(40) {
            catalog = apply(&catalog, &plan(sites, ""), "").0;
            assert!(
                catalog.plans.len() <= 2
                    && first.groups().all(|old| catalog.group(old.id).is_none())
            );
        }
        assert_eq!(catalog.retired, [Member { region: "d".parse().unwrap(), shard: 0 }]);
    }
}
