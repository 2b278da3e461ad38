//! Pando: a linearizable key-value store across regions, by Paxos over Reed-Solomon splits.
//!
//! This library serves the package's binaries and tests, and is not a stable API. Read it with
//! `cargo doc --lib --document-private-items --open`. A request moves down this table. `protocol`
//! imports no other layer, `transport` and `storage` use its types, and `node` joins them.
//!
//! | layer | where | job |
//! |---|---|---|
//! | RESP, commands | `sidecar/` | parses Redis's protocol, and says what each command does to a value |
//! | collections | [`collections`] | lists, sets, hashes, sorted sets and strings, whole or in pages |
//! | node | [`node`] | joins the protocol to sockets, disks and clocks |
//! | protocol | [`protocol`] | decides every message, without I/O |
//! | transport | [`transport`] | QUIC with mutual TLS |
//! | storage | [`storage`] | a write-ahead log, sled, and files of splits |
//!
//! A [`plan`] says where data lives, and the [`planner`] finds the best one.
//!
//! # One GET
//!
//! 1. In the sidecar, `server::dispatch` looks the command up in `commands::table`, and
//!    `server::handlers::data` packs it into a [`Program`], which is a [`Command`] with its keys.
//!    The connection's [`Sequencer`] lets it start.
//! 2. It goes as a [`KeyRequest`] through the [`FrontEndNode`] to the [`Router`], and into its
//!    key's queue. That starts a [`Reader`], which asks the nearest Phase 1a quorum.
//! 3. At each of those sites the [`SiteNode`] hands the message to the [`Acceptor`], which reads
//!    the key's record and split from the [`DiskStore`], and reports them.
//! 4. The reader decodes the value. The [`Machine`] runs `GET` on it **in the sidecar**, and the
//!    reply goes to the socket.
//!
//! # One SET
//!
//! 1. It comes the same way to its key's queue, which puts it in a [`Batch`] with any other writes
//!    that wait there.
//! 2. The front-end sends Prepare to every site, and the batch to its delegate, a site near a Phase
//!    2 quorum. The promises go to the delegate.
//! 3. The delegate's [`Proposer`] ends Phase 1. [`next_version`] has the machine run `SET` **at the
//!    delegate**, and each site is sent one split of the new version. Without a delegate the sidecar
//!    does this itself, and after a conflict the key's leader does.
//! 4. Each acceptor writes the proposal, and `site::durable` holds its vote. The commit thread of
//!    [`storage`] appends to the log and calls `fdatasync`, which frees the vote.
//! 5. The votes go straight to the sidecar. With a Phase 2 quorum of them the version is chosen,
//!    and the reply is in the receipt that they carry.
//!
//! # One transaction
//!
//! 1. An `EXEC`, script or command that touches several keys is a [`Program`] too, but the
//!    sequencer gives it to the sidecar's [`Coordinator`].
//! 2. The coordinator reads the keys as a `GET` does, and the machine runs the program on those
//!    copies **in the sidecar**, with all others that wait for the same keys. Together they are a
//!    round.
//! 3. It writes an [`Intent`] to each key and one [`SeriesRecord`] that lists them, all at once and
//!    each as a `SET` is written. When all are chosen the round has committed, and the client gets its
//!    reply.
//! 4. Later the record is closed, the intents are replaced by their values, and the record is
//!    deleted. A sidecar that meets another's intent sends its program to a site that acts as
//!    leader. That finishes the other's work, and then coordinates for both.
//!
//! [`Acceptor`]: protocol::site::acceptor::Acceptor
//! [`Batch`]: protocol::command::batch::Batch
//! [`Command`]: protocol::command::batch::Command
//! [`Coordinator`]: protocol::transaction::coordinator::Coordinator
//! [`DiskStore`]: storage::store::DiskStore
//! [`FrontEndNode`]: node::front_end::FrontEndNode
//! [`Intent`]: protocol::transaction::intent::Intent
//! [`KeyRequest`]: protocol::front_end::request::KeyRequest
//! [`Machine`]: protocol::command::machine::Machine
//! [`Program`]: protocol::transaction::program::Program
//! [`Proposer`]: protocol::paxos::proposer::Proposer
//! [`Reader`]: protocol::paxos::reader::Reader
//! [`Router`]: protocol::front_end::router::Router
//! [`Sequencer`]: protocol::connection::order::Sequencer
//! [`SeriesRecord`]: protocol::transaction::intent::SeriesRecord
//! [`SiteNode`]: node::site::SiteNode
//! [`next_version`]: protocol::paxos::next_version
#![allow(rustdoc::private_intra_doc_links, reason = "it is read with its private items")]

pub mod chart;
pub mod clock;
pub mod coding;
pub mod collections;
pub mod glob;
pub mod input;
pub mod node;
pub mod plan;
pub mod planner;
pub mod protocol;
pub mod rtt;
pub mod storage;
pub mod transport;
pub mod usage;
