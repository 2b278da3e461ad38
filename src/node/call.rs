//! A client for programs that wait for one command at a time in each task, as the operator's do.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::{Answered, Helper};
use crate::protocol::{Client, Failure, Sighting};

pub struct Call {
    session: u64,
    sighting: Option<Sighting>,
    answer: oneshot::Sender<Answered>,
}

impl Helper for Call {
    fn helper(after: Option<&Self>) -> (Self, impl Future<Output = Answered> + Send + use<>) {
        static SESSIONS: AtomicU64 = AtomicU64::new(0);
        let (answer, answered) = oneshot::channel();
        let session = after.map_or_else(|| SESSIONS.fetch_add(1, Ordering::Relaxed), Self::session);
        let call = Self { session, sighting: None, answer };
        (call, async { answered.await.unwrap_or((Err(Failure::Unconfirmed), None)) })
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

    fn saw(&mut self, sighting: &Sighting) {
        self.sighting = Some(sighting.clone());
    }

    fn finish(self, result: Result<Bytes, Failure>) {
        self.answer.send((result, self.sighting)).ok();
    }
}
