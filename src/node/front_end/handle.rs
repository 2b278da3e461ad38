//! The way in to a running front-end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, watch};

use super::leaders::{LinkState, PeerVersions};
use super::queries::Queries;
use crate::clock::CheckedClock;
use crate::plan::SiteId;
use crate::protocol::clock_check::Now;
use crate::protocol::command::batch::Command;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::Port;
use crate::protocol::front_end::client::{Answered, Client};
use crate::protocol::front_end::request::KeyRequest;
use crate::protocol::front_end::router::Relocation;
use crate::protocol::ids::{GroupId, Key};
use crate::protocol::message::SiteMessage;
use crate::protocol::reconfig::catalog::Catalog;
use crate::protocol::reconfig::mover::{Answers, OperatorPort};
use crate::protocol::tuning::Tuning;
use crate::transport::dial::LinkEvent;

/// A value stays paged, so an older node must be gone for longer than it takes to restart.
const PAGING_DELAY: Duration = Duration::from_secs(300);

pub(super) enum FrontEndEvent<C> {
    Link(LinkEvent),
    Submit(Vec<KeyRequest<C>>),
    Finished(Relocation, bool),
}

impl<C> From<LinkEvent> for FrontEndEvent<C> {
    fn from(event: LinkEvent) -> Self {
        Self::Link(event)
    }
}

/// A client that the node can make for commands of its own.
pub trait InternalClient: Client + Sized + Send + 'static {
    /// With `after`, its command follows that client's on the same key.
    fn internal(after: Option<&Self>) -> (Self, impl Future<Output = Answered> + Send + use<Self>);
}

/// The way in to a running front-end.
pub struct FrontEndHandle<C> {
    pub queries: Arc<Queries>,
    pub(super) link_state: watch::Receiver<LinkState>,
    pub(super) events: mpsc::Sender<FrontEndEvent<C>>,
    pub(super) tuning: Tuning,
    pub(super) started: Instant,
    pub clock: Arc<CheckedClock>,
}

impl<C> Clone for FrontEndHandle<C> {
    fn clone(&self) -> Self {
        Self {
            queries: self.queries.clone(),
            link_state: self.link_state.clone(),
            events: self.events.clone(),
            tuning: self.tuning.clone(),
            started: self.started,
            clock: self.clock.clone(),
        }
    }
}

impl<C: InternalClient> FrontEndHandle<C> {
    pub(super) fn peer_versions(&self) -> PeerVersions {
        self.link_state.borrow().peers
    }

    /// Whether a connected node is too old for rounds, and so for order across keys.
    pub fn has_outdated_node(&self) -> bool {
        self.peer_versions() == PeerVersions::SomeOutdated
    }

    /// Whether values may become paged. An older node could no longer use them.
    pub fn allows_paging(&self) -> bool {
        let LinkState { peers, outdated_at, .. } = *self.link_state.borrow();
        peers == PeerVersions::AllHaveRounds
            && outdated_at.is_none_or(|at| at.elapsed() >= PAGING_DELAY)
    }

    /// Waits until it is known whether transactions go by rounds or by locks. A front-end that
    /// starts during an outage may not find out, so after a while it goes on by locks.
    pub(super) async fn learn_versions(&self) {
        if self.peer_versions() == PeerVersions::Unknown {
            let mut link_state = self.link_state.clone();
            let known = link_state.wait_for(|it| it.peers != PeerVersions::Unknown);
            tokio::time::timeout_at((self.started + self.tuning.deadline).into(), known).await.ok();
        }
    }

    /// That of [`Port::now`], for a fraction of its cost.
    pub fn monotonic(&self) -> Duration {
        self.started.elapsed()
    }

    /// How long to wait for one exchange with all sites.
    pub fn patience(&self) -> Duration {
        self.link_state.borrow().patience
    }

    /// The fewest sites that have any acknowledged write on their disks.
    pub fn smallest_write_quorum(&self) -> usize {
        let catalog = self.queries.network.catalog();
        let layouts = catalog.serving().flat_map(|group| group.layouts());
        layouts.map(|(_, layout)| layout.quorums.phase2).min().unwrap_or(0)
    }

    /// How old a value a read of the key may return, unless its client says otherwise.
    pub fn keyspace_staleness(&self, key: &Key) -> Option<Duration> {
        self.queries.network.catalog().newest().layout(key.name()).max_staleness
    }

    pub(super) async fn submit_one(&self, key: Key, command: Command) -> Answered {
        let (client, reply) = C::internal(None);
        self.events
            .send(FrontEndEvent::Submit(vec![KeyRequest::new(key, command, client)]))
            .await
            .ok();
        reply.await
    }
}

impl<C: InternalClient> Port for FrontEndHandle<C> {
    async fn call(&self, key: Key, command: Command) -> Result<Bytes, Failure> {
        self.submit_one(key, command).await.result
    }

    async fn sleep(&self, span: Duration) {
        tokio::time::sleep(span).await;
    }

    fn now(&self) -> Now {
        self.clock.now_since(self.started)
    }

    fn tuning(&self) -> &Tuning {
        &self.tuning
    }
}

impl<C: InternalClient> OperatorPort for FrontEndHandle<C> {
    fn catalog(&self) -> Arc<Catalog> {
        self.queries.network.catalog()
    }

    fn announce(&self, catalog: Arc<Catalog>) {
        self.queries.network.hear(catalog);
    }

    async fn ask(
        &self,
        group: GroupId,
        questions: Vec<(SiteId, SiteMessage)>,
        enough: impl Fn(&Answers) -> bool,
    ) -> Answers {
        self.queries.ask_each(group, questions, enough).await
    }
}
