//! A coordinator's port that writes each one-key step, and its reply, into the transcript.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use pando::protocol::clock_check::Now;
use pando::protocol::command::batch::Command;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::port::Port;
use pando::protocol::event::ProtocolEvent;
use pando::protocol::front_end::client::Answered;
use pando::protocol::ids::Key;
use pando::protocol::pages::cache::PageCache;
use pando::protocol::transaction::inquiry::{Finding, Inquiry};
use pando::protocol::transaction::intent::LeaderId;
use pando::protocol::transaction::leader_messages::{LeaderReply, LeaderRequest};
use pando::protocol::transaction::port::CoordinatorPort;
use pando::protocol::tuning::Tuning;

use super::deployment::Name;
use super::notation;
use super::transcript::Transcript;
use crate::runner::TaskRunner;

pub struct ObservedPort {
    pub node: Name,
    pub runner: TaskRunner,
    pub transcript: Rc<RefCell<Transcript>>,
}

impl Port for ObservedPort {
    async fn call(&self, key: Key, command: Command) -> Result<Bytes, Failure> {
        self.submit(key, command).await.result
    }

    async fn sleep(&self, span: Duration) {
        self.runner.sleep(span).await;
    }

    fn now(&self) -> Now {
        self.runner.now()
    }

    fn tuning(&self) -> &Tuning {
        self.runner.tuning()
    }
}

impl CoordinatorPort for ObservedPort {
    async fn submit(&self, key: Key, command: Command) -> Answered {
        let name = self.transcript.borrow_mut().notation.key(&key);
        self.transcript.borrow_mut().say(self.node, &name, notation::command(&command));
        let answered = self.runner.submit(key, command).await;
        let reply = match &answered.result {
            Ok(reply) => notation::series_reply(reply),
            Err(failure) => format!("{failure:?}"),
        };
        self.transcript.borrow_mut().say(&name, self.node, reply);
        answered
    }

    fn count(&self, event: ProtocolEvent) {
        self.runner.count(event);
    }

    fn has_rounds(&self) -> bool {
        self.runner.has_rounds()
    }

    fn patience(&self) -> Duration {
        self.runner.patience()
    }

    fn leaders(&self) -> Vec<LeaderId> {
        self.runner.leaders()
    }

    fn ask(
        &self,
        leader: LeaderId,
        request: LeaderRequest,
    ) -> impl Future<Output = Option<LeaderReply>> {
        self.runner.ask(leader, request)
    }

    async fn inquire(&self, inquiry: &Inquiry) -> Result<Finding, Failure> {
        self.runner.inquire(inquiry).await
    }

    fn machine(&self) -> Arc<dyn Machine> {
        self.runner.machine()
    }

    fn page_cache(&self) -> PageCache {
        self.runner.page_cache()
    }

    async fn compute<T>(&self, work: impl FnOnce() -> T) -> T {
        work()
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        self.runner.spawn(task);
    }

    fn random(&self) -> u64 {
        self.runner.random()
    }
}
