//! What goes to a replica's thread, and what it says of itself.

use tokio::sync::oneshot;

use crate::node::driver::RoundTrips;
use crate::protocol::ids::Peer;
use crate::protocol::site::Site;
use crate::storage::store::DiskStore;
use crate::transport::channel::Delivery;
use crate::transport::dial::LinkEvent;
use crate::transport::wire::Status;

pub(crate) enum ReplicaEvent {
    Link(LinkEvent),
    Frames(Peer, Delivery),
    /// The store has news, which waits in a slot of its own so that it is never dropped.
    Synced,
    Tick,
    Inquire {
        rebuild: bool,
        reply: oneshot::Sender<Status>,
    },
    Stop,
}

impl From<LinkEvent> for ReplicaEvent {
    fn from(event: LinkEvent) -> Self {
        Self::Link(event)
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct ReplicaSummary {
    pub status: Status,
    pub is_voting: bool,
    pub is_unborn: bool,
    pub can_rebuild: bool,
    pub spare_sites: i32,
    pub room_bytes: u64,
}

impl ReplicaSummary {
    pub(super) fn of(site: &mut Site<DiskStore>, round_trips: &RoundTrips) -> Self {
        let status = Status {
            site: site.status(),
            disk_is_full: site.store().is_full(),
            round_trips: round_trips.clone(),
            sidecars: Vec::new(),
        };
        Self {
            status,
            is_voting: site.is_voting(),
            is_unborn: site.is_unborn(),
            can_rebuild: site.can_rebuild(),
            spare_sites: site.env.spare_sites(),
            room_bytes: site.store().room_bytes(),
        }
    }
}
