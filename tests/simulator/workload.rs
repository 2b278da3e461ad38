//! The commands that simulated clients send, and the machine that runs them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use pando::protocol::command::batch::Command;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::reply::Applied;
use pando::protocol::command::value::{CurrentValue, Effect, Value};
use pando::protocol::front_end::client::{Answered, Client, Evidence};
use pando::protocol::transaction::program::{Program, ProgramResult, View};
use serde::{Deserialize, Serialize};

use crate::clocks::ExpiryOracle;
use crate::list_machine;
use crate::register::{Content, Op};

const TIME_TO_LIVE: Duration = Duration::from_millis(300);

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub id: usize,
    pub op: Op,
    /// Pads the new value, so that bodies of every class occur.
    pub value_bytes: usize,
    pub reply_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    pub id: usize,
    /// Differs each time that any command is run.
    pub run: u64,
    pub found_value: bool,
    pub changed: bool,
    pub reply: Option<i64>,
}

/// Tells a receipt from the reply to a step of a move.
const RECEIPT_TAG: u8 = b'R';

impl Receipt {
    pub fn of(reply: &[u8]) -> Option<Self> {
        Some(postcard::from_bytes(reply.strip_prefix(&[RECEIPT_TAG])?).unwrap())
    }
}

impl Request {
    pub fn command(&self) -> Command {
        Command {
            writes: self.op != Op::Get,
            needs_data: matches!(self.op, Op::Get | Op::Swap { .. } | Op::Add(_)),
            args: vec![padded(self, 0)],
            step: None,
        }
    }
}

fn padded(value: &impl Serialize, padding: usize) -> Bytes {
    let mut bytes = postcard::to_stdvec(value).unwrap();
    bytes.resize(bytes.len() + padding, bytes[0]);
    bytes.into()
}

#[derive(Default)]
pub struct Register {
    /// `None` makes every run alike, so that equal states compare equal.
    pub runs: Option<AtomicU64>,
    pub expiry_oracle: Arc<ExpiryOracle>,
}

impl Machine for Register {
    fn run(&self, program: &Program, view: &View) -> ProgramResult {
        list_machine::run(program, view)
    }

    fn apply(&self, args: &[Bytes], found: CurrentValue) -> Applied {
        self.expiry_oracle.note(found.now);
        if found.key.database() == list_machine::DATABASE {
            return list_machine::apply(args, found);
        }
        let CurrentValue { value: current, now, .. } = found;
        let request: Request = postcard::from_bytes(&args[0]).unwrap();
        let before = current.map(|value| Content {
            // A value that was not fetched is shown as empty, and must not matter.
            number: postcard::from_bytes(&value.data).unwrap_or(i64::MIN),
            expires: value.expires_at.is_some(),
        });
        let (after, reply) = request.op.apply(before);
        let effect = match after {
            _ if after == before => Effect::Keep,
            None => Effect::Delete,
            Some(Content { number, expires }) => Effect::Put(Value {
                kind: 0,
                expires_at: match request.op {
                    Op::SetExpiring(_) => Some(now.plus(TIME_TO_LIVE)),
                    _ => current.and_then(|value| value.expires_at).filter(|_| expires),
                },
                data: padded(&number, request.value_bytes),
            }),
        };
        let run = self.runs.as_ref().map_or(0, |runs| runs.fetch_add(1, Ordering::Relaxed));
        let receipt = Receipt {
            id: request.id,
            run,
            found_value: before.is_some(),
            changed: after != before,
            reply,
        };
        Applied::answer(effect, padded(&(RECEIPT_TAG, receipt), request.reply_bytes))
    }
}

pub type Reply = Result<Bytes, Failure>;
pub type Results = Rc<RefCell<Vec<(usize, Reply)>>>;

pub struct Caller {
    pub session: u64,
    /// How often it turns a large reply down before it has room.
    pub refusals: u32,
    pub staleness: Duration,
    evidence: Evidence,
    finish: Box<dyn FnOnce(Answered)>,
}

impl Caller {
    pub fn new(session: u64, finish: Box<dyn FnOnce(Answered)>) -> Self {
        Self {
            session,
            refusals: 0,
            staleness: Duration::ZERO,
            evidence: Evidence::default(),
            finish,
        }
    }
}

impl Client for Caller {
    fn session(&self) -> u64 {
        self.session
    }

    fn is_next(&self) -> bool {
        self.refusals == 0
    }

    fn reserve(&mut self, _: usize) -> bool {
        self.refusals = self.refusals.saturating_sub(1);
        self.refusals == 0
    }

    fn is_gone(&self) -> bool {
        false
    }

    fn max_staleness(&self) -> Duration {
        self.staleness
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.evidence
    }

    fn finish(self, result: Result<Bytes, Failure>) {
        (self.finish)(Answered { result, evidence: self.evidence });
    }
}
