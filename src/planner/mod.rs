//! Chooses sites, splits, quorums and delegates. docs/planner.md describes the model.

mod access_sets;
mod bound;
mod budget;
mod continent;
mod cost;
mod frontier;
mod gap;
mod model;
mod network;
mod packing;
mod prices;
mod protocol;
mod remedy;
mod score;
mod search;
mod set;
mod solver;
#[cfg(test)]
mod tests;

pub use access_sets::AccessKind;
pub use bound::LowerBound;
pub use budget::Budget;
pub use continent::Continent;
pub use cost::{Bill, Costs, SECONDS_PER_MONTH, Workload};
pub use frontier::{Curve, Frontier, FrontierRow};
pub use gap::{GAP_PROTOCOLS, gap_volumes};
pub use model::{Model, Placement};
pub use network::{Network, SiteRules};
pub use prices::Prices;
pub use protocol::{Protocol, Shape};
pub use remedy::{Remedy, remedies};
pub use score::{Axis, Scores};
pub use solver::{Cut, Outcome, Solver};
