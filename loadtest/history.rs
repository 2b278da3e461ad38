//! The history of one key, and whether it is linearizable. The simulator uses this too.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation, check_operations};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Get,
    Set(i64),
    /// The key may vanish at any later time, but never comes back.
    SetExpiring(i64),
    SetIfAbsent(i64),
    Swap {
        old: i64,
        new: i64,
    },
    Add(i64),
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Content {
    pub number: i64,
    pub expires: bool,
}

impl Op {
    /// What the key then holds, and the reply.
    pub fn apply(self, current: Option<Content>) -> (Option<Content>, Option<i64>) {
        let lasting = |number| Some(Content { number, expires: false });
        match (self, current) {
            (Self::Get, _) => (current, current.map(|content| content.number)),
            (Self::Set(number), _) | (Self::SetIfAbsent(number), None) => {
                (lasting(number), Some(1))
            }
            (Self::SetExpiring(number), _) => (Some(Content { number, expires: true }), Some(1)),
            (Self::SetIfAbsent(_), Some(_)) => (current, None),
            (Self::Swap { .. }, None) => (None, Some(-1)),
            (Self::Swap { old, new }, Some(content)) if content.number == old => {
                (lasting(new), Some(1))
            }
            (Self::Swap { .. }, Some(_)) => (current, Some(0)),
            (Self::Add(amount), None) => (lasting(amount), Some(amount)),
            (Self::Add(amount), Some(content)) => {
                let number = content.number + amount;
                (Some(Content { number, ..content }), Some(number))
            }
            (Self::Delete, _) => (None, Some(current.is_some().into())),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Call {
    pub op: Op,
    pub began: i64,
    /// `None` if the command may take effect at any later time, or never.
    pub ended: Option<i64>,
    /// `None` if the reply is not known.
    pub reply: Option<Option<i64>>,
    /// A connection and a position on it. One connection's calls take effect in that order.
    pub order: Option<(u64, u64)>,
}

#[derive(Clone)]
struct Register;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    /// All that the key may hold: an expiry is not seen until somebody looks.
    possible: Vec<Option<Content>>,
    positions: BTreeMap<u64, u64>,
}

impl Model for Register {
    type State = State;
    type Op = Call;
    type Metadata = ();

    fn init() -> State {
        State { possible: vec![None], positions: BTreeMap::new() }
    }

    fn step(state: &State, call: &Call) -> (bool, State) {
        let mut next = State { possible: Vec::new(), positions: state.positions.clone() };
        let in_order = call.order.is_none_or(|(connection, position)| {
            next.positions.insert(connection, position).is_none_or(|before| before < position)
        });
        for (content, reply) in state.possible.iter().map(|content| call.op.apply(*content)) {
            if call.reply.is_none_or(|seen| seen == reply) {
                next.possible.push(content);
                next.possible.extend(content.filter(|content| content.expires).map(|_| None));
            }
        }
        next.possible.sort();
        next.possible.dedup();
        (in_order && !next.possible.is_empty(), next)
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
        Call { op, began, ended: Some(ended), reply: Some(reply), order: None }
    }

    #[test]
    fn the_checker_tells_legal_histories_from_illegal_ones() {
        let set = call(Op::Set(1), 0, 10, Some(1));
        let unknown = Call { ended: None, reply: None, ..call(Op::Add(1), 11, 0, None) };
        let expiring = call(Op::SetExpiring(1), 0, 10, Some(1));
        let get = |at, reply| call(Op::Get, at, at + 1, reply);
        let ordered = |call: Call, position| Call { order: Some((1, position)), ..call };
        for (legal, calls) in [
            (true, vec![set.clone(), get(2, None), get(4, Some(1))]),
            (false, vec![set.clone(), get(2, Some(1)), get(4, None)]),
            (false, vec![set.clone(), get(11, None)]),
            (true, vec![set.clone(), unknown.clone(), get(20, Some(1))]),
            (true, vec![set.clone(), unknown.clone(), get(20, Some(1)), get(30, Some(2))]),
            (false, vec![set.clone(), unknown, get(20, Some(3))]),
            (true, vec![expiring.clone(), get(20, Some(1)), get(30, None)]),
            (false, vec![expiring, get(20, None), get(30, Some(1))]),
            (false, vec![ordered(set, 1), ordered(get(2, None), 2)]),
        ] {
            assert_eq!(is_linearizable(&calls), legal, "{calls:?}");
        }
    }
}
