//! What transactions and changes of plan need from the node that runs them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, LocalBoxFuture, select};

use super::forward::{LeaderReply, LeaderRequest};
use super::intent::LeaderId;
use super::program::Channel;
use super::steps::{SeriesReply, SeriesStep};
use crate::protocol::{
    Answered, Command, Failure, Key, Machine, Note, Now, Step, StepReply, Tuning,
};

/// A front-end, which runs commands on one key.
pub trait Port {
    fn call(&self, key: Key, command: Command) -> impl Future<Output = Result<Bytes, Failure>>;
    fn sleep(&self, span: Duration) -> impl Future<Output = ()>;
    fn now(&self) -> Now;
    fn tuning(&self) -> &Tuning;
}

pub trait CoordinatorPort: Port + 'static {
    /// As [`Port::call`], with all that the front-end has learnt on the way.
    fn submit(&self, key: Key, command: Command) -> impl Future<Output = Answered>;

    fn note(&self, note: Note);

    /// Whether every node that is connected understands intents and records.
    fn has_rounds(&self) -> bool;

    /// How long to wait for one exchange with all sites.
    fn patience(&self) -> Duration;

    /// The reachable sites, the best leader first. None if they are too few for a quorum.
    fn leaders(&self) -> Vec<LeaderId>;

    /// Sends the request at once. `None` once the leader is found unreachable. A lost request or
    /// reply is waited for until then.
    fn ask(
        &self,
        leader: LeaderId,
        request: LeaderRequest,
    ) -> impl Future<Output = Option<LeaderReply>>;

    fn count_receivers(&self, channel: &Channel) -> impl Future<Output = Result<u64, Failure>>;

    fn machine(&self) -> Arc<dyn Machine>;

    /// Runs work that may take long where it holds nothing else up.
    fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = T>;

    fn spawn(&self, task: LocalBoxFuture<'static, ()>);

    fn random(&self) -> u64;
}

pub(super) fn decode<T: serde::de::DeserializeOwned>(reply: &[u8]) -> Result<T, Failure> {
    postcard::from_bytes(reply).map_err(|_| Failure::Unconfirmed)
}

pub async fn step(port: &impl Port, key: &Key, step: Step) -> Result<StepReply, Failure> {
    decode(&port.call(key.clone(), step.into()).await?)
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
