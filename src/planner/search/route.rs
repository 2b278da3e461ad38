//! What a front-end still needs in order to write in time through one delegate.

use super::cover::Demand;
use super::partial_plan::PartialPlan;
use crate::plan::file::MAX_SITES;
use crate::planner::model::Model;
use crate::planner::protocol::{ConsensusProtocol, Shape};
use crate::planner::score::{NEVER, Ticks};
use crate::planner::set::RegionSet;

pub struct DelegateRoute {
    /// Whether Phase 1 has a quorum of its own, and then how soon the value reaches the delegate.
    handover: Option<Ticks>,
    /// The candidates, quickest first.
    legs: Vec<(Ticks, u8)>,
}

/// One demand for the larger of a write's two quorums, and one for the smaller.
pub type Needs = [Demand; 2];

impl DelegateRoute {
    pub fn new(model: &Model, ends: (usize, usize)) -> Self {
        let Model { network, protocol, .. } = model;
        let sites = (network.candidates & network.measured[ends.1]).iter();
        let mut legs: Vec<_> =
            sites.map(|site| (protocol.leg(network, ends, site), site as u8)).collect();
        legs.sort_unstable();
        let handover =
            (*protocol == ConsensusProtocol::Pando).then(|| network.one_way(ends.0, ends.1));
        Self { handover, legs }
    }

    /// `None` if not even the quickest open sites would keep a write within `limit`.
    pub fn needs(&self, shape: Shape, node: &PartialPlan, limit: Ticks) -> Option<Needs> {
        let slots = shape.sites - node.chosen.len();
        let phase1 = self.handover.map_or(0, |_| shape.read_quorum);
        let few = phase1.min(shape.write_quorum);
        let many = phase1.max(shape.write_quorum);
        let handover = self.handover.unwrap_or(0);
        let (few_floor, many_floor) = if few == phase1 { (handover, 0) } else { (0, handover) };

        // Position i holds the time by which i chosen sites, or i open ones, have answered.
        let mut chosen = [0; MAX_SITES + 1];
        let mut open = [0; MAX_SITES + 1];
        let mut chosen_count = 0;
        let mut open_count = 0;
        let mut useful = RegionSet::default();
        let mut cutoff = limit.checked_sub(few_floor)?;
        for &(time, site) in &self.legs {
            if time > cutoff {
                break;
            } else if node.chosen.contains(site.into()) {
                chosen_count += 1;
                chosen[chosen_count] = time;
            } else if node.open.contains(site.into()) {
                useful = useful.with(site.into());
                if open_count == slots {
                    continue;
                }
                open_count += 1;
                open[open_count] = time;
            } else {
                continue;
            }
            if chosen_count + open_count == few {
                cutoff = limit - time.max(few_floor);
            }
        }

        let reached = |quorum: usize, added: usize| match quorum.checked_sub(added) {
            Some(rest) if rest <= chosen_count => chosen[rest].max(open[added]),
            _ => NEVER,
        };
        let mut few_time = NEVER;
        let mut many_time = NEVER;
        let mut count = None;
        for added in 0..=open_count {
            few_time = few_time.min(reached(few, added).max(few_floor));
            many_time = many_time.min(reached(many, added).max(many_floor));
            count = count.or((few_time + many_time <= limit).then_some(added));
        }
        let larger = Demand { sites: useful, count: count? };

        let cutoff = (limit - many_time).min(limit / 2);
        let near = self.legs.iter().take_while(|(time, _)| *time <= cutoff);
        let near: RegionSet = near.map(|(_, site)| usize::from(*site)).collect();
        Some([larger, Demand::remaining(near, few, node)])
    }
}
