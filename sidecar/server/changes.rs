//! One task hears what the sites report of changes to keys, and acts on each once: it invalidates
//! caches, announces expiries, and keeps the deployment's settings up to date.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::node::front_end::queries::MessageHandler;
use pando::protocol::ids::Key;
use pando::protocol::site::changes::Change;
use pando::transport::wire::Topic;
use tokio::sync::{Notify, mpsc};
use tokio::time::{MissedTickBehavior, interval};

use super::state::Server;
use crate::commands::db::DATABASES;
use crate::commands::events::{KeyEvent, expiry_events};

const DEADLINE_INTERVAL: Duration = Duration::from_millis(200);
const MAX_WAITING: usize = 1 << 16;
/// Every site reports a change, and the slowest may be this many changes behind.
const REMEMBERED: usize = 1 << 16;

struct Report {
    key: Key,
    change: Change,
    is_for_expiry: bool,
}

pub struct Reports {
    inbox: mpsc::Receiver<Report>,
    overflowed: Arc<Notify>,
}

/// The handler for the topics of changes, and what it feeds.
pub fn reports() -> (MessageHandler, Reports) {
    let (reports, inbox) = mpsc::channel(MAX_WAITING);
    let overflowed = Arc::new(Notify::new());
    let on_overflow = overflowed.clone();
    let handler = move |topic: &Topic, name: &Bytes, message: &Bytes| {
        let Ok((database, change)) = postcard::from_bytes(message) else { return };
        let key = Key::new(database, name.clone());
        let is_for_expiry = *topic == Topic::Expiries;
        if reports.try_send(Report { key, change, is_for_expiry }).is_err() && !is_for_expiry {
            on_overflow.notify_one();
        }
    };
    (Arc::new(handler), Reports { inbox, overflowed })
}

pub async fn follow_changes(server: Arc<Server>, Reports { mut inbox, overflowed }: Reports) {
    let mut lost_links = server.node.queries.lost_links();
    let mut deadlines = interval(DEADLINE_INTERVAL);
    deadlines.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut seen = HashSet::new();
    let mut seen_in_order = VecDeque::new();
    loop {
        let report = tokio::select! {
            Some(report) = inbox.recv() => Some(report),
            _ = lost_links.changed() => None,
            () = overflowed.notified() => None,
            _ = deadlines.tick() => {
                server.tracking.invalidate_due((wall_clock().0 / 1000) as i64);
                continue;
            }
        };
        let Some(Report { key, change, is_for_expiry }) = report else {
            server.tracking.invalidate_everything();
            server.settings.doubt();
            continue;
        };
        if !seen.insert((change.id, is_for_expiry)) {
            continue;
        }
        seen_in_order.push_back((change.id, is_for_expiry));
        if seen_in_order.len() > REMEMBERED {
            seen_in_order.pop_front().inspect(|oldest| _ = seen.remove(oldest));
        }
        match change.expired_kind.filter(|_| is_for_expiry) {
            _ if key.database() >= DATABASES => server.settings.doubt_if_in(&key),
            Some(kind) => announce_expiry(&server, &key, kind),
            None => server.tracking.invalidate(key.name()),
        }
    }
}

/// Each sidecar tells only its own subscribers, since the sites report to all that have any.
fn announce_expiry(server: &Server, key: &Key, stored_kind: u8) {
    for (class, name) in expiry_events(stored_kind) {
        let event = KeyEvent { class: *class, name: (*name).into(), key: key.clone() };
        for (channel, message) in event.messages(server.settings.notified_events()) {
            server.node.queries.deliver_locally(&channel, &message);
        }
    }
}
