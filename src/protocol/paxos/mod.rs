//! Paxos on one key, over Reed-Solomon splits.
//!
//! A key's history is a chain of versions, and each version is chosen by one instance of Paxos. A
//! version has a small header, which every site stores whole, and a body, of which each site stores
//! one split. Any `k` splits give the body back.
//!
//! | module | job |
//! |---|---|
//! | [`ballot`], [`record`] | how versions and ballots are ordered, and what a site stores of them |
//! | [`proposer`] | Phases 1a, 1b and 2 under one ballot |
//! | [`next_version`] | runs commands on the latest version to make the next, each at most once |
//! | `page_supply` | the pages that a proposer fetches for that |
//! | [`reader`] | a linearizable read, usually from the nearest Phase 1a quorum |
//! | [`quorum_replies`] | the reports and splits that a proposer or reader has collected |
//! | [`read_span`], [`reply_latency`] | when a read was current; which sites answer quickly |
//!
//! The acceptor is [`crate::protocol::site::acceptor`].
//!
//! Invariant: at most one value is chosen for each version. It rests on the sizes of the quorums,
//! which [`crate::plan::quorums`] checks: a Phase 1a quorum shares a site with every Phase 2
//! quorum, and a Phase 1b quorum shares `k`. Paper: sections 3.3 and 3.4, with the proof in
//! appendix A.

pub mod ballot;
pub mod next_version;
mod page_supply;
pub mod proposer;
pub mod purpose;
pub(crate) mod quorum_replies;
pub(crate) mod read_span;
pub mod reader;
pub mod record;
pub(crate) mod reply_latency;
