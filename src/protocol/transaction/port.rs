//! What a coordinator needs from the node that runs it, and helpers for waiting on it.

use std::any::Any;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::{Either, LocalBoxFuture, Shared, select};

use super::inquiry::{Finding, Inquiry};
use super::intent::LeaderId;
use super::leader_messages::{LeaderReply, LeaderRequest};
use super::steps::{SeriesReply, SeriesStep};
use crate::protocol::command::batch::Command;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::machine::Machine;
use crate::protocol::command::port::{Port, decode};
use crate::protocol::command::step::Step;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::front_end::client::Answered;
use crate::protocol::ids::Key;
use crate::protocol::pages::cache::PageCache;

pub trait CoordinatorPort: Port + 'static {
    /// As [`Port::call`], with all that the front-end has learnt on the way.
    fn submit(&self, key: Key, command: Command) -> impl Future<Output = Answered>;

    fn count(&self, event: ProtocolEvent);

    /// Whether every node that is connected understands intents and records.
    fn has_rounds(&self) -> bool;

    /// How long to wait for one exchange with all sites.
    fn patience(&self) -> Duration;

    /// How much longer a large message to or from a leader may take, because of slow links.
    fn queueing_time(&self) -> Duration {
        Duration::ZERO
    }

    /// The reachable sites, the best leader first. None if they are too few for a quorum.
    fn leaders(&self) -> Vec<LeaderId>;

    /// Sends the request at once. `None` once the leader is found unreachable. A lost request or
    /// reply is waited for until then.
    fn ask(
        &self,
        leader: LeaderId,
        request: LeaderRequest,
    ) -> impl Future<Output = Option<LeaderReply>>;

    fn inquire(&self, inquiry: &Inquiry) -> impl Future<Output = Result<Finding, Failure>>;

    fn machine(&self) -> Arc<dyn Machine>;

    /// The front-end's own.
    fn page_cache(&self) -> PageCache;

    /// Runs work that may take long where it holds nothing else up.
    fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = T>;

    /// The most data that [`Self::reserve`] can make room for.
    fn max_reserved_bytes(&self) -> usize {
        usize::MAX
    }

    /// Waits for the memory to work on that much data, which is kept until the result is dropped.
    fn reserve(&self, _bytes: usize) -> impl Future<Output = Result<Box<dyn Any>, Failure>> {
        async { Ok(Box::new(()) as Box<dyn Any>) }
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>);

    fn random(&self) -> u64;
}

pub(super) async fn series_step(
    port: &impl Port,
    key: &Key,
    step: SeriesStep,
) -> Result<SeriesReply, Failure> {
    decode(&port.call(key.clone(), Step::Series(step).into()).await?)
}

/// `None` if the work has not ended in that time.
pub(super) async fn within<T>(
    port: &impl Port,
    span: Duration,
    work: impl Future<Output = T>,
) -> Option<T> {
    match select(pin!(work), pin!(port.sleep(span))).await {
        Either::Left((result, _)) => Some(result),
        Either::Right(_) => None,
    }
}

/// A result that several futures can wait for.
pub(super) type SharedResult<T> = Shared<LocalBoxFuture<'static, Result<T, Failure>>>;

/// The waiters get a failure if the sender is dropped.
pub(super) fn shared_result<T: Clone + 'static>()
-> (oneshot::Sender<Result<T, Failure>>, SharedResult<T>) {
    let (sender, receiver) = oneshot::channel();
    (sender, receiver.map(|it| it.unwrap_or(Err(Failure::TooSlow))).boxed_local().shared())
}
