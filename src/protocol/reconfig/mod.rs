//! Changing a deployment's plan while it serves.
//!
//! The [`catalog`] says where each key lives under the old plan and the new. A key moves by a
//! [`seal`] in its old group and a copy in its new one, and the [`mover`] takes the deployment
//! through the stages of the change.
//!
//! Invariant: at any moment one group takes commands on a key. The paper picks a plan once (section
//! 4); this follows the stop signs of Stoppable Paxos (Lamport, Malkhi and Zhou, 2008).

pub mod catalog;
pub mod key_move;
pub mod mover;
pub(crate) mod seal;
