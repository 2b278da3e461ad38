//! Chooses sites, splits, quorums and delegates. docs/planner.md describes the model.

pub mod access_sets;
pub mod bound;
pub mod budget;
mod continent;
pub mod cost;
pub mod frontier;
pub mod gap;
pub mod model;
pub mod network;
mod packing;
pub mod placement;
pub mod prices;
pub mod protocol;
pub mod remedy;
pub mod score;
mod search;
mod set;
pub mod solver;
#[cfg(test)]
mod tests;
