//! The history of one key, and whether it is linearizable.

use std::sync::atomic::{AtomicBool, Ordering};

use porcupine_rs::{Model, Operation, check_operations};
use serde::Serialize;

use crate::register::{Content, Op};

pub const TIME_TO_LIVE_MS: i64 = 800;
/// In nanoseconds. The other half is allowed for skew between the nodes' clocks.
pub const SHORTEST_LIFE: i64 = TIME_TO_LIVE_MS / 2 * 1_000_000;

/// Set around a jump of all clocks, which no node can notice and which would end lives early.
pub static WITHOUT_EXPIRY: AtomicBool = AtomicBool::new(false);

pub fn may_set_expiry() -> bool {
    !WITHOUT_EXPIRY.load(Ordering::Relaxed)
}

#[derive(Clone, Debug, Serialize)]
pub struct Call {
    pub op: Op,
    pub began: i64,
    /// `None` if the command may take effect at any later time, or never.
    pub ended: Option<i64>,
    /// `None` if the reply is not known.
    pub reply: Option<Option<i64>>,
    /// A read that may show what was current this long before it began.
    pub staleness: i64,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    /// All that the key may hold, since an expiry is not seen until somebody looks, and the
    /// earliest time at which it may expire.
    type State = (Vec<Option<Content>>, i64);
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        (vec![None], 0)
    }

    fn step((possible, expiry): &Self::State, call: &Call) -> (bool, Self::State) {
        let may_have_expired = call.ended.is_none_or(|ended| ended >= *expiry)
            && possible.iter().flatten().any(|content| content.expires);
        let before = possible.iter().copied().chain(may_have_expired.then_some(None));
        let after = before.map(|content| call.op.apply(content));
        let mut next: Vec<_> = after
            .filter(|(_, reply)| call.reply.is_none_or(|seen| seen == *reply))
            .map(|(content, _)| content)
            .collect();
        next.sort();
        next.dedup();
        let expiry = if matches!(call.op, Op::SetExpiring(_)) {
            call.began + SHORTEST_LIFE
        } else {
            *expiry
        };
        (!next.is_empty(), (next, expiry))
    }
}

/// Stale reads promise nothing about each other, so each is checked alone among the other calls.
pub fn is_linearizable(calls: &[Call]) -> bool {
    let operations = calls.iter().map(|call| Operation::<Register> {
        client_id: None,
        call_time: call.began - call.staleness,
        return_time: call.ended.unwrap_or(i64::MAX),
        op: call.clone(),
        metadata: None,
    });
    let (stale, exact): (Vec<_>, Vec<_>) = operations.partition(|it| it.op.staleness > 0);
    check_operations(&exact)
        && stale.chunks(1).all(|read| check_operations(&[&exact[..], read].concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(op: Op, began: i64, ended: i64, reply: Option<i64>) -> Call {
        Call { op, began, ended: Some(ended), reply: Some(reply), staleness: 0 }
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
            (true, vec![set.clone(), Call { staleness: 12, ..get(20, None) }]),
            (false, vec![set.clone(), Call { staleness: 8, ..get(20, None) }]),
            (true, vec![set.clone(), unknown.clone(), get(20, Some(1))]),
            (true, vec![set.clone(), unknown.clone(), get(20, Some(1)), get(30, Some(2))]),
            (false, vec![set.clone(), unknown, get(20, Some(3))]),
            (true, vec![expiring.clone(), get(20, Some(1)), get(SHORTEST_LIFE, None)]),
            (false, vec![expiring.clone(), get(20, None)]),
            (false, vec![expiring, get(SHORTEST_LIFE, None), get(2 * SHORTEST_LIFE, Some(1))]),
        ] {
            assert_eq!(is_linearizable(&calls), legal, "{calls:?}");
        }
    }
}
