//! What a list client sends next.

use rand::RngExt;
use rand::rngs::StdRng;

use super::wire::{Form, Request};
use crate::history::SHORTEST_LIFE;
use crate::lists::{Element, Key, Op};

pub const KEYS_PER_FAMILY: Key = 3;
const LONGEST_PIPELINE: usize = 5;
const LONGEST_TRANSACTION: usize = 4;

pub struct Mix<'a> {
    pub rng: &'a mut StdRng,
    /// Counts up, so that no element is appended twice.
    pub last_element: &'a mut Element,
    pub with_expiry: bool,
}

impl Mix<'_> {
    /// Requests to send together, without waiting for replies.
    pub fn batch(&mut self) -> Vec<Request> {
        let request = match self.rng.random_range(0..20) {
            0..6 => {
                let length = self.rng.random_range(2..=LONGEST_PIPELINE);
                return (0..length).map(|_| self.pipelined()).collect();
            }
            6..10 => Request::plain(self.op()),
            10..13 => self.transaction(Form::Multi),
            13..15 => self.transaction(Form::Script),
            15..17 => self.transaction(Form::ScriptWithUndeclaredKeys),
            17 => Request { form: Form::Multi, ops: (0..KEYS_PER_FAMILY).map(Op::Read).collect() },
            _ => Request::plain(Op::BlockingPop(self.keys())),
        };
        vec![request]
    }

    /// A sidecar orders a pipeline by what it can tell before running it. So a script here declares
    /// its keys, and a transaction, which it may take for a write, does write.
    fn pipelined(&mut self) -> Request {
        let form = match self.rng.random_range(0..8) {
            0 => Form::Multi,
            1 => Form::Script,
            _ => return Request::plain(self.op()),
        };
        let mut transactions = std::iter::repeat_with(|| self.transaction(form));
        transactions.find(Request::is_write).expect("they never end")
    }

    fn transaction(&mut self, form: Form) -> Request {
        let length = self.rng.random_range(2..=LONGEST_TRANSACTION);
        let mut ops: Vec<Op> = (0..length).map(|_| self.op()).collect();
        // Redis serves a blocked pop from the key that was pushed to first, which must therefore
        // be the first that the pop names.
        ops.sort_by_key(|op| op.keys()[0]);
        Request { form, ops }
    }

    fn op(&mut self) -> Op {
        let key = self.rng.random_range(0..KEYS_PER_FAMILY);
        match self.rng.random_range(0..20) {
            0..8 => {
                *self.last_element += 1;
                Op::Append(key, *self.last_element)
            }
            8..14 => Op::Read(key),
            14..16 => Op::Exists(self.keys()),
            16 => Op::Delete(self.keys()),
            17 if self.with_expiry => Op::Expire { key, shortest_life: SHORTEST_LIFE },
            _ => Op::Pop(self.keys()),
        }
    }

    /// One or more, in ascending order.
    fn keys(&mut self) -> Vec<Key> {
        let chosen = self.rng.random_range(1..1 << KEYS_PER_FAMILY);
        (0..KEYS_PER_FAMILY).filter(|key| chosen >> key & 1 == 1).collect()
    }
}
