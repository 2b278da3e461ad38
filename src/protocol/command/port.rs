//! What transactions and changes of plan need from the node that runs them: a way to run a command
//! on one key, and a clock.

use std::time::Duration;

use bytes::Bytes;

use super::batch::Command;
use super::failure::Failure;
use super::step::Step;
use super::step_reply::StepReply;
use crate::protocol::clock_check::Now;
use crate::protocol::ids::Key;
use crate::protocol::tuning::Tuning;

/// A front-end, which runs commands on one key.
pub trait Port {
    fn call(&self, key: Key, command: Command) -> impl Future<Output = Result<Bytes, Failure>>;
    fn sleep(&self, span: Duration) -> impl Future<Output = ()>;
    fn now(&self) -> Now;
    fn tuning(&self) -> &Tuning;
}

pub(crate) fn decode<T: serde::de::DeserializeOwned>(reply: &[u8]) -> Result<T, Failure> {
    postcard::from_bytes(reply).map_err(|_| Failure::Unconfirmed)
}

pub async fn step(port: &impl Port, key: &Key, step: Step) -> Result<StepReply, Failure> {
    decode(&port.call(key.clone(), step.into()).await?)
}
