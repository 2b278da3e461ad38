//! A plan in the making, and the limits that it must keep within.

use crate::planner::protocol::Shape;
use crate::planner::score::Scores;
use crate::planner::set::RegionSet;

/// A plan in the making.
#[derive(Clone)]
pub(super) struct PartialPlan {
    pub(super) chosen: RegionSet,
    /// Neither chosen nor rejected.
    pub(super) open: RegionSet,
    /// For each front-end, the delegates that could still serve it.
    pub(super) delegates: Vec<RegionSet>,
    /// The front-ends that the chosen sites do not yet give a fast enough write.
    pub(super) waiting: RegionSet,
}

/// One question to a [`super::Search`].
pub(super) struct SearchQuery<'a> {
    pub(super) shape: Shape,
    pub(super) limits: &'a Scores,
    /// For each front-end, the sites near enough to read from.
    pub(super) readable: Vec<RegionSet>,
}
