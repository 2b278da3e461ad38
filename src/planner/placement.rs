//! Sites and delegates, with what they achieve.

use super::protocol::Shape;
use super::score::Scores;
use super::set::RegionSet;

#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub shape: Shape,
    pub scores: Scores,
    pub(super) sites: RegionSet,
    /// For each front-end; its own position means no delegation.
    pub(super) delegates: Vec<usize>,
}
