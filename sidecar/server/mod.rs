//! The Redis server that an app talks to.
//!
//! # From the socket to the library
//!
//! 1. [`listener`] accepts a client, and starts a task for its [`connection`].
//! 2. The connection reads bytes, and `resp::request` cuts them into requests.
//! 3. [`dispatch`] looks each request up in `commands::table`, and calls one of the [`handlers`]
//!    with the connection's [`session`]. The handler returns an [`action::Action`].
//! 4. For a command on keys, such as `GET` or `SET`, that handler is `handlers::data`. It packs the
//!    arguments into the library's `Request`, and does not run the command.
//! 5. The connection's [`pipeline`] gives the request to the library's `Sequencer`, which says when
//!    it may start. Then one on a single key goes to the front-end, with a [`waiter`] to bring the
//!    answer back, and any other to the coordinator.
//! 6. The library runs the command where its value is: a read in this sidecar, but **a write at the
//!    delegate**, which is a site. Either way it calls `commands::program::Redis`, and what comes
//!    back is already in RESP.
//! 7. [`completion`] counts the command, and the connection writes the replies in the order of the
//!    requests.
//!
//! Connections share one [`state::Server`]. They divide the [`memory`], each with its [`credit`].
//! [`blocking`] serves those that wait in a pop. [`changes`] hears from the sites of changes to keys,
//! on which [`tracking`] and the [`settings`] depend.

mod action;
mod blocking;
mod changes;
mod clients;
mod completion;
mod connection;
mod credit;
mod dispatch;
mod handlers;
mod input_room;
mod invalidations;
mod listener;
mod memory;
mod monitors;
mod pipeline;
mod programs;
mod scripts;
mod session;
mod settings;
mod slowlog;
pub mod state;
mod stats;
mod system_keys;
mod timeline;
mod tracking;
mod waiter;
mod watch;
