//! Pando's protocol, without sockets, clocks, disks or randomness: events in, outputs out.
//!
//! A [`FrontEnd`] reads and proposes, and a [`Site`] votes and stores. The server and the
//! simulator drive both in the same way. `docs/architecture.md` gives the reasons behind the rules.

mod build;
mod catalog;
pub mod connection;
mod env;
mod front_end;
mod header;
mod ids;
mod machine;
mod message;
mod reader;
mod round;
mod router;
pub mod sabotage;
mod seal;
mod sighting;
mod site;
mod step;
mod survey;
mod tempo;
pub mod transaction;

pub use build::Job;
pub use catalog::{Catalog, Group, GroupId, Journey, Member, Stage, Tenure};
pub use env::{Env, Note, Now, Output, Tuning};
pub use front_end::{Answered, Client, Evidence, Failure, FrontEnd, Wait};
pub use header::{Body, Header, Receipt, Record, Replies, Slot, Split, ValueInfo};
pub use ids::{Ballot, Incarnation, Key, Peer, Revision, SiteSet, Uid, ValueId, Version, WallTime};
pub use machine::{Applied, Batch, Command, Effect, Found, Machine, Value};
pub use message::{
    KeyMessage, Listed, Lives, Message, Outcome, Recruit, Refusal, Report, SiteMessage,
};
pub use reader::{Reader, Reading, Wants};
pub use round::{Progress, Round};
pub use router::{Relocation, Router};
pub use seal::{CATALOG_KIND, Move, SEAL_KIND};
pub use sighting::Sighting;
pub use site::{
    Acceptor, Change, Cursor, Inventory, Meta, RebuildProgress, Site, SiteStatus, Standing, Store,
    StoreError,
};
pub use step::{Attempt, INTENT_KIND, Step, StepReply};

pub const MAX_KEY_BYTES: usize = 16 << 10;

/// The largest value that a sidecar can be configured to take.
pub const MAX_VALUE_BYTES: usize = 32 << 20;

/// A node runs commands on one key for about this long at a stretch, since all else waits meanwhile.
const WORK_AT_A_STRETCH: std::time::Duration = std::time::Duration::from_millis(30);

/// Bodies up to this size are sent unasked; larger ones are fetched from just `k` sites.
const SMALL_BODY_BYTES: usize = 64 << 10;
