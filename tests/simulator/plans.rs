//! Random legal plans, and changes to them.

use pando::plan::Plan;
use pando::plan::file::{FrontEndEntry, KeyspaceEntry, PlanFile};
use pando::plan::quorums::Quorums;
use pando::plan::region::Region;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};

const SITE_COUNTS: [usize; 8] = [3, 3, 4, 4, 5, 5, 6, 7];

fn regions(prefix: &str, count: usize) -> Vec<Region> {
    (0..count).map(|number| format!("{prefix}{number}").parse().unwrap()).collect()
}

/// Any legal numbers for `n` sites: faults, data splits and quorums.
fn random_shape(n: usize, rng: &mut SmallRng) -> (usize, usize, Quorums) {
    let f = if n >= 5 && rng.random_bool(0.5) { 2 } else { 1 };
    let k = rng.random_range(1..=(n - 2 * f).min(3));
    loop {
        let [phase1a, phase1b, phase2] = [(); 3].map(|()| rng.random_range(1..=n - f));
        let quorums = Quorums { phase1a, phase1b, phase2 };
        // The tightest quorums leave the least to chance, so they are preferred.
        let is_tight = phase1a == (n - phase2 + 1).max(k).max(f + 1);
        if quorums.violations(n, k, f).is_empty() && (is_tight || rng.random_bool(0.1)) {
            return (f, k, quorums);
        }
    }
}

fn keyspaces(sites: &[Region], chance: f64, rng: &mut SmallRng) -> Vec<KeyspaceEntry> {
    let keyspace = rng.random_bool(chance).then(|| {
        let mut some = sites.to_vec();
        some.shuffle(rng);
        some.truncate(rng.random_range(3..=sites.len()));
        let (faults, data_splits, quorums) = random_shape(some.len(), rng);
        KeyspaceEntry {
            prefix: "b".into(),
            sites: Some(some),
            faults: Some(faults),
            data_splits: Some(data_splits),
            quorums: Some(quorums),
            lease_ms: rng.random_bool(0.5).then(|| rng.random_range(50..500)),
            ..KeyspaceEntry::default()
        }
    });
    keyspace.into_iter().collect()
}

fn front_ends(count: usize, sites: &[Region], rng: &mut SmallRng) -> Vec<FrontEndEntry> {
    let entry = |region| FrontEndEntry {
        region,
        delegate: sites.choose(rng).cloned().filter(|_| rng.random_bool(0.6)),
    };
    regions("app", count).into_iter().map(entry).collect()
}

fn plan_on(sites: Vec<Region>, apps: usize, rng: &mut SmallRng) -> PlanFile {
    let (faults, data_splits, quorums) = random_shape(sites.len(), rng);
    let (front_ends, keyspaces) = (front_ends(apps, &sites, rng), keyspaces(&sites, 0.3, rng));
    PlanFile {
        faults,
        sites,
        data_splits,
        shards: 1,
        quorums,
        front_ends,
        keyspaces,
        addresses: <_>::default(),
    }
}

pub fn first(rng: &mut SmallRng) -> Plan {
    let sites = regions("site", *SITE_COUNTS.choose(rng).unwrap());
    let shards = if rng.random_bool(0.03) { 2 } else { 1 };
    Plan::new(PlanFile { shards, ..plan_on(sites, rng.random_range(2..=4), rng) }).unwrap()
}

/// Other sites, splits and quorums. It has no use for `dead`.
pub fn unlike(plan: &Plan, dead: Option<&Region>, rng: &mut SmallRng) -> Plan {
    let mut sites = regions("site", 7);
    sites.retain(|site| Some(site) != dead);
    sites.shuffle(rng);
    sites.truncate(*SITE_COUNTS[..6].choose(rng).unwrap());
    Plan::new(plan_on(sites, plan.front_ends().count(), rng)).unwrap()
}

pub fn after(plan: &Plan, rng: &mut SmallRng) -> Plan {
    let mut file = plan.file().clone();
    match rng.random_range(0..8) {
        0 => file.front_ends = front_ends(file.front_ends.len(), &file.sites, rng),
        1 | 2 => file.shards = 3 - file.shards,
        3 => file.keyspaces = keyspaces(&file.sites, 0.7, rng),
        _ => return unlike(plan, None, rng),
    }
    Plan::new(file).unwrap()
}
