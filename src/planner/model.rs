//! What a given set of sites achieves under one protocol.

use super::cost::Costs;
use super::network::Topology;
use super::placement::Placement;
use super::protocol::{ConsensusProtocol, Shape};
use super::score::{Axis, NEVER, Scores, Ticks, ticks_within, to_ms};
use super::set::RegionSet;
use crate::plan::file::{FrontEndEntry, PlanFile};
use crate::plan::latency::Latency;
use crate::plan::quorums::Quorums;

#[derive(Clone, Copy)]
pub struct Model<'a> {
    pub network: &'a Topology,
    pub protocol: ConsensusProtocol,
    pub faults: usize,
    /// Given only when dollars are the goal. Delegates are then the cheapest, not the fastest.
    pub costs: Option<&'a Costs>,
}

fn nth_smallest(times: &[Ticks], nth: usize) -> Ticks {
    times.get(nth - 1).copied().unwrap_or(NEVER)
}

fn sorted(sites: RegionSet, time: impl Fn(usize) -> Ticks) -> Vec<Ticks> {
    let mut times: Vec<Ticks> = sites.iter().map(time).collect();
    times.sort_unstable();
    times
}

impl Model<'_> {
    fn read(&self, shape: Shape, sites: RegionSet, front_end: usize) -> Ticks {
        let times = sorted(sites, |site| 2 * self.network.one_way(front_end, site));
        nth_smallest(&times, shape.read_quorum)
    }

    fn write(&self, shape: Shape, sites: RegionSet, ends: (usize, usize)) -> Ticks {
        let legs = sorted(sites, |site| self.protocol.leg(self.network, ends, site));
        let phase1 = match self.protocol {
            ConsensusProtocol::Pando => {
                nth_smallest(&legs, shape.read_quorum).max(self.network.one_way(ends.0, ends.1))
            }
            _ => 0,
        };
        phase1 + nth_smallest(&legs, shape.write_quorum)
    }

    /// Who may run a front-end's writes, given the sites.
    pub(super) fn delegates(&self, front_end: usize, sites: RegionSet) -> RegionSet {
        match self.protocol {
            ConsensusProtocol::Pando | ConsensusProtocol::RsPaxos => sites.with(front_end),
            ConsensusProtocol::EPaxos => RegionSet::of(front_end),
            ConsensusProtocol::MultiPaxos => sites,
        }
    }

    /// The sites with their best delegates, if they keep within the limits.
    pub(super) fn place(
        &self,
        shape: Shape,
        sites: RegionSet,
        limits: &Scores,
    ) -> Option<Placement> {
        let front_ends = 0..self.network.front_ends;
        let read = front_ends.clone().map(|front_end| self.read(shape, sites, front_end)).max()?;
        if to_ms(read) > limits[Axis::Read] || !self.network.is_measured(sites) {
            return None;
        }
        let write_limit = ticks_within(limits[Axis::Write]);
        let rank = |ends| {
            let time = Some(self.write(shape, sites, ends)).filter(|time| *time <= write_limit)?;
            Some((self.costs.map_or(0, |costs| costs.write(shape, sites, ends)), time))
        };
        let delegates: Vec<usize> = if self.protocol == ConsensusProtocol::MultiPaxos {
            let total = |leader| {
                front_ends.clone().try_fold((0, 0), |(sum, worst), front_end| {
                    rank((front_end, leader)).map(|(cost, time)| (sum + cost, time.max(worst)))
                })
            };
            let (_, leader) = sites.iter().filter_map(|site| Some((total(site)?, site))).min()?;
            vec![leader; front_ends.len()]
        } else {
            let best = |front_end| {
                let choices = self.delegates(front_end, sites).iter();
                let ranked =
                    choices.filter_map(|d| Some((rank((front_end, d))?, d != front_end, d)));
                ranked.min().map(|(.., delegate)| delegate)
            };
            front_ends.map(best).collect::<Option<_>>()?
        };
        let writes =
            delegates.iter().copied().enumerate().map(|ends| self.write(shape, sites, ends));
        let scores = Scores::UNLIMITED
            .with(Axis::Read, to_ms(read))
            .with(Axis::Write, to_ms(writes.max()?))
            .with(Axis::Storage, shape.storage())
            .with(Axis::Sites, shape.sites as f64);
        let mut placement = Placement { shape, scores, sites, delegates };
        let dollars = self.costs.map_or(0.0, |costs| costs.monthly(self.network, &placement).total);
        placement.scores = scores.with(Axis::Cost, dollars);
        placement.scores.within(limits).then_some(placement)
    }

    pub fn latency(&self, placement: &Placement, front_end: usize) -> Latency {
        let Placement { shape, sites, delegates, .. } = placement;
        Latency {
            read_ms: to_ms(self.read(*shape, *sites, front_end)),
            write_ms: to_ms(self.write(*shape, *sites, (front_end, delegates[front_end]))),
        }
    }

    /// The worst that losing one site does to each latency, unless it can stop requests. A
    /// front-end that loses its delegate runs both phases itself.
    pub fn latency_with_site_down(&self, plan: &Placement, front_end: usize) -> Option<Latency> {
        let mut read = 0;
        let mut write = 0;
        for down in plan.sites.iter() {
            let rest = plan.sites.without(down);
            let delegate = Some(plan.delegates[front_end]).filter(|delegate| *delegate != down);
            read = read.max(self.read(plan.shape, rest, front_end));
            write =
                write.max(self.write(plan.shape, rest, (front_end, delegate.unwrap_or(front_end))));
        }
        (read.max(write) < NEVER).then(|| Latency { read_ms: to_ms(read), write_ms: to_ms(write) })
    }

    pub fn plan_file(&self, placement: &Placement) -> PlanFile {
        let Shape { sites: n, data_splits, read_quorum, write_quorum } = placement.shape;
        let region = |at: usize| self.network.regions[at].clone();
        let mut sites: Vec<_> = placement.sites.iter().map(region).collect();
        sites.sort();
        let front_ends = placement.delegates.iter().enumerate().map(|(front_end, delegate)| {
            let delegate = (*delegate != front_end).then(|| region(*delegate));
            FrontEndEntry { region: region(front_end), delegate }
        });
        PlanFile {
            shards: 1,
            faults: self.faults,
            sites,
            data_splits,
            quorums: Quorums {
                phase1a: read_quorum,
                phase1b: n + data_splits - write_quorum,
                phase2: write_quorum,
            },
            front_ends: front_ends.collect(),
            keyspaces: Vec::new(),
            addresses: <_>::default(),
        }
    }
}
