//! A client for programs that wait for one command at a time in each task, as the operator's do.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::handle::InternalClient;
use crate::protocol::command::failure::Failure;
use crate::protocol::front_end::client::{Answered, Client, Evidence};

pub struct Call {
    session: u64,
    evidence: Evidence,
    answer: oneshot::Sender<Answered>,
}

impl InternalClient for Call {
    fn internal(after: Option<&Self>) -> (Self, impl Future<Output = Answered> + Send + use<>) {
        static SESSIONS: AtomicU64 = AtomicU64::new(0);
        let (answer, answered) = oneshot::channel();
        let session = after.map_or_else(|| SESSIONS.fetch_add(1, Ordering::Relaxed), Self::session);
        let call = Self { session, evidence: Evidence::default(), answer };
        (call, async { answered.await.unwrap_or(Failure::Unconfirmed.into()) })
    }
}

impl Client for Call {
    fn session(&self) -> u64 {
        self.session
    }

    fn is_next(&self) -> bool {
        true
    }

    fn reserve(&mut self, _: usize) -> bool {
        true
    }

    fn is_gone(&self) -> bool {
        self.answer.is_closed()
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.evidence
    }

    fn finish(self, result: Result<Bytes, Failure>) {
        self.answer.send(Answered { result, evidence: self.evidence }).ok();
    }
}
