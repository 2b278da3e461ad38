//! The lower bound of the paper's addendum: what no linearizable protocol can beat.
//!
//! A request takes one round, a site may hold any share of an object, and each front-end has its
//! own quorums. A larger quorum never hurts then, so a front-end's quorum is every site within
//! its latency limit, and the least storage is a linear program.
//!
//! It errs low in two ways. It has no limit on the number of sites, and messages take the fastest
//! path through other regions, as otherwise a delegate could beat it.

use super::network::Topology;
use super::packing::least_total;
use super::score::{Axis, Scores, Ticks, ticks_within, to_ms};
use super::set::RegionSet;

pub struct LowerBound {
    faults: usize,
    /// From each front-end to each candidate site.
    round_trips: Vec<Vec<Ticks>>,
    /// The distinct round trips in ms, rising. The bound changes nowhere else.
    pub(super) steps: Vec<f64>,
}

impl LowerBound {
    pub fn new(network: &Topology, faults: usize) -> Self {
        let round_trips: Vec<Vec<Ticks>> = (0..network.front_ends)
            .map(|front_end| {
                let times = fastest_paths(network, front_end);
                network.candidates.iter().map(|site| 2 * times[site]).collect()
            })
            .collect();
        let mut steps = round_trips.concat();
        steps.sort_unstable();
        steps.dedup();
        Self { faults, round_trips, steps: steps.into_iter().map(to_ms).collect() }
    }

    /// The least read latency, write latency or storage that the other two limits leave possible.
    pub fn least(&self, axis: Axis, limits: &Scores) -> Option<f64> {
        if !matches!(axis, Axis::Read | Axis::Write) {
            return self.least_storage(limits);
        }
        let first = self.steps.partition_point(|ms| !self.allows(&limits.with(axis, *ms)));
        self.steps.get(first).copied()
    }

    pub fn allows(&self, limits: &Scores) -> bool {
        self.least_storage(limits).is_some_and(|storage| storage <= limits[Axis::Storage])
    }

    fn quorums(&self, limit_ms: f64) -> Vec<RegionSet> {
        let limit = ticks_within(limit_ms);
        let within = |times: &Vec<Ticks>| (0..times.len()).filter(|s| times[*s] <= limit).collect();
        let mut quorums: Vec<RegionSet> = self.round_trips.iter().map(within).collect();
        quorums.sort_unstable();
        quorums.dedup();
        quorums
    }

    fn least_storage(&self, limits: &Scores) -> Option<f64> {
        let sites = self.round_trips.first()?.len();
        let reads = self.quorums(limits[Axis::Read]);
        let writes = self.quorums(limits[Axis::Write]);
        let sound = |quorum: &RegionSet| {
            quorum.len() > self.faults && writes.iter().all(|write| !(*write & *quorum).is_empty())
        };
        if sites <= 2 * self.faults || !reads.iter().chain(&writes).all(sound) {
            return None;
        }
        // A read quorum holds a copy, and so does a write quorum that has lost its fullest sites.
        Some(least_total(sites, |shares| {
            let mut fullest: Vec<usize> = (0..sites).collect();
            fullest.sort_by(|a, b| shares[*b].total_cmp(&shares[*a]));
            let survivors = writes.iter().map(|quorum| {
                fullest.iter().copied().filter(|s| quorum.contains(*s)).skip(self.faults).collect()
            });
            let held =
                |group: RegionSet| (group.iter().map(|site| shares[site]).sum::<f64>(), group);
            let groups = reads.iter().copied().chain(survivors).map(held);
            groups.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, group)| group).unwrap_or_default()
        }))
    }
}

/// Dijkstra's algorithm.
fn fastest_paths(network: &Topology, from: usize) -> Vec<Ticks> {
    let regions = 0..network.regions.len();
    let mut times: Vec<Ticks> = regions.clone().map(|to| network.one_way(from, to)).collect();
    let mut unsettled: RegionSet = regions.collect();
    while let Some(via) = unsettled.iter().min_by_key(|region| times[*region]) {
        unsettled = unsettled.without(via);
        for to in unsettled.iter() {
            times[to] = times[to].min(times[via] + network.one_way(via, to));
        }
    }
    times
}
