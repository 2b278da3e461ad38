//! A client for programs that wait for one command at a time in each task, as the operator's do.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Helper;
use crate::protocol::{Client, Failure};

pub struct Call {
    session: u64,
    answer: oneshot::Sender<Result<Bytes, Failure>>,
}

impl Helper for Call {
    fn helper() -> (Self, impl Future<Output = Result<Bytes, Failure>> + Send) {
        static SESSIONS: AtomicU64 = AtomicU64::new(0);
        let (answer, answered) = oneshot::channel();
        let call = Self { session: SESSIONS.fetch_add(1, Ordering::Relaxed), answer };
        (call, async { answered.await.unwrap_or(Err(Failure::Unconfirmed)) })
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

    fn finish(self, result: Result<Bytes, Failure>) {
        self.answer.send(result).ok();
    }
}
