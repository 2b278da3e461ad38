//! The history of one key, and whether it is linearizable.

use porcupine_rs::{Model, Operation, check_operations};
use serde::Serialize;

use crate::register::{Content, Op};

#[derive(Clone, Debug, Serialize)]
pub struct Call {
    pub op: Op,
    pub began: i64,
    /// `None` if the command may take effect at any later time, or never.
    pub ended: Option<i64>,
    /// `None` if the reply is not known.
    pub reply: Option<Option<i64>>,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    /// All that the key may hold: an expiry is not seen until somebody looks.
    type State = Vec<Option<Content>>;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        vec![None]
    }

    fn step(state: &Self::State, call: &Call) -> (bool, Self::State) {
        let mut next = Vec::new();
        for (content, reply) in state.iter().map(|content| call.op.apply(*content)) {
            if call.reply.is_none_or(|seen| seen == reply) {
                next.push(content);
                next.extend(content.filter(|content| content.expires).map(|_| None));
            }
        }
        next.sort();
        next.dedup();
        (!next.is_empty(), next)
    }
}

pub fn is_linearizable(calls: &[Call]) -> bool {
    let operations = calls.iter().map(|call| Operation::<Register> {
        client_id: None,
        call_time: call.began,
        return_time: call.ended.unwrap_or(i64::MAX),
        op: call.clone(),
        metadata: None,
    });
    check_operations(&operations.collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(op: Op, began: i64, ended: i64, reply: Option<i64>) -> Call {
        Call { op, began, ended: Some(ended), reply: Some(reply) }
    }

    #[test]
    fn the_checker_tells_legal_histories_from_illegal_ones() {
        let set = call(Op::Set(1), 0, 10, Some(1));
        let unknown = Call { ended: None, reply: None, ..call(Op::Add(1), 11, 0, None) };
        let expiring = call(Op::SetExpiring(1), 0, 10, Some(1));
        let get = |at, reply| call(Op::Get, at, at + 1, reply);
        for (legal, calls) in [
            (true, vec![set.clone(), get(2, None), get(4, Some(1))]),
            (false, vec![set.clone(), get(2, Some(1)), get(4, None)]),
            (false, vec![set.clone(), get(11, None)]),
            (true, vec![set.clone(), unknown.clone(), get(20, Some(1))]),
            (true, vec![set.clone(), unknown.clone(), get(20, Some(1)), get(30, Some(2))]),
            (false, vec![set.clone(), unknown, get(20, Some(3))]),
            (true, vec![expiring.clone(), get(20, Some(1)), get(30, None)]),
            (false, vec![expiring, get(20, None), get(30, Some(1))]),
        ] {
            assert_eq!(is_linearizable(&calls), legal, "{calls:?}");
        }
    }
}
