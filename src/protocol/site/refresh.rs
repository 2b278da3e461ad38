//! When a key needs a version that changes nothing, and how a site asks for one.
//!
//! Invariant: no site settles a proposal or drops an expired value alone. Both go through Paxos.

use std::time::Duration;

use crate::protocol::command::batch::Batch;
use crate::protocol::env::Env;
use crate::protocol::ids::{Key, Peer, WallTime};
use crate::protocol::message::KeyMessage;
use crate::protocol::paxos::record::{Record, Replies};

/// How long a proposal may stay open, and how long each site leaves maintenance to those before it.
pub(super) fn grace(env: &Env) -> Duration {
    env.tuning.retention / 6
}

/// Whether, as of `time`, the key is due a version that changes nothing.
pub fn needs_refresh(record: &Record, time: WallTime, env: &Env) -> bool {
    let ordering = time.plus(env.now.lead);
    let abandoned =
        record.open.as_ref().is_some_and(|open| open.ballot.time.plus(grace(env)) < ordering);
    let outdated = record.done.as_ref().is_some_and(|done| {
        let has_old_replies = done.header.recent.iter().any(|receipt| {
            matches!(receipt.replies, Replies::InBody { .. })
                && receipt.stamp.plus(env.tuning.retention) < ordering
        });
        done.header.has_expired(time)
            || done.header.staging().is_some_and(|staging| staging.expires_at <= time)
            || has_old_replies && done.header.value.is_some()
    });
    abandoned || outdated
}

/// Asks for a version that changes nothing. That settles an open proposal, commits an expiry and
/// drops old replies and staged pages. Only the key's leader writes it: sites that each did would
/// outbid each other.
pub(super) fn refresh(key: &Key, env: &mut Env) {
    if let Some(leader) = env.leaders(key).into_iter().find(|site| env.reaches(*site)) {
        let batch =
            Batch { id: env.new_id(), stamp: env.now.ordering(), attempt: 0, commands: Vec::new() };
        let patience_ms = env.tuning.deadline.as_millis() as u32;
        env.send(Peer::Site(leader), key, KeyMessage::Forward { batch, patience_ms });
    }
}
