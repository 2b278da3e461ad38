//! Pando's protocol, without sockets, clocks, disks or randomness: events in, outputs out. The
//! server and the simulator drive the same code.
//!
//! | module | job |
//! |---|---|
//! | [`paxos`] | choosing and reading one key's versions |
//! | [`command`] | what is run on a key |
//! | [`pages`] | large values, as trees of immutable pages |
//! | [`front_end`] | queues commands, reads, and gets writes proposed |
//! | [`site`] | votes, stores, and proposes as a delegate or a leader |
//! | [`transaction`] | programs on several keys, built from one-key commands |
//! | [`connection`] | a client's order across keys, and blocked clients |
//! | [`reconfig`] | changing the plan while serving |
//!
//! "The paper" is *Near-Optimal Latency Versus Cost Tradeoffs in Geo-Distributed Storage* (Uluyol,
//! Huang, Goel, Chowdhury and Madhyastha, NSDI 2020). `docs/architecture.md` has a glossary, and
//! `tests/scenarios` shows the messages of each case.
//!
//! Invariants are asserted where a node keeps them, and a broken one stops the process. Each
//! concerns the node's own state, so no message or command can trip it.

pub mod clock_check;
pub mod command;
pub mod connection;
pub mod env;
pub mod event;
mod fast_map;
pub mod front_end;
pub mod ids;
pub mod key_count;
pub mod limits;
pub mod message;
pub mod pages;
pub mod paxos;
pub mod queueing;
pub mod reconfig;
pub mod sabotage;
pub mod site;
pub mod transaction;
pub mod tuning;
