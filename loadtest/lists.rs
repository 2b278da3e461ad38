//! Whether a history of transactions on a small family of lists is strictly serializable. The
//! simulator uses this too.
//!
//! No element is appended twice, so a read shows which appends took effect and in what order. The
//! check searches, depth first, for one order of all the calls that explains every reply.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::{Deserialize, Serialize};

pub type Key = usize;
pub type Element = u32;
/// The lists that exist. As in Redis, none is empty.
pub type Family = BTreeMap<Key, List>;

/// Stands for every element that no reply shows. The search need not tell their orders apart.
const UNSEEN: Element = Element::MAX;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct List {
    /// The oldest first.
    pub elements: Vec<Element>,
    /// From this time on the list may vanish.
    pub expiry: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// Replies with the new length.
    Append(Key, Element),
    Read(Key),
    /// Replies with how many of the keys exist.
    Exists(Vec<Key>),
    /// Replies with how many of the keys existed.
    Delete(Vec<Key>),
    /// Lets the list vanish once `shortest_life` has passed. Replies with 1 if it exists, or 0.
    Expire {
        key: Key,
        shortest_life: i64,
    },
    /// Takes the oldest element of the first list that exists.
    Pop(Vec<Key>),
    /// A `Pop` that finds nothing if it times out. If its outcome is unknown, its client may have
    /// left, so what it took may return to the front of its list at any later time.
    BlockingPop(Vec<Key>),
    /// Puts a copy of the first list in place of the second. Replies with 1 if it exists, or 0.
    Copy([Key; 2]),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Count(usize),
    Elements(Vec<Element>),
    Popped(Option<(Key, Element)>),
}

/// Operations that take effect at one instant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    pub ops: Vec<Op>,
    pub began: i64,
    /// `None` if the call may take effect at any later time, or never.
    pub ended: Option<i64>,
    /// One for each operation. A call that ended without them was refused, and had no effect.
    pub replies: Option<Vec<Reply>>,
    pub connection: u64,
    /// Grows with each call that is sent on the connection.
    pub position: u64,
}

/// What a connection promises about calls that are sent without waiting for earlier replies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    /// Writes follow all earlier calls. Reads follow earlier writes to their keys, and earlier
    /// reads, except those that had to wait for a write.
    Connection,
    /// A call follows the earlier answered calls that share a key with it.
    Key,
}

impl Op {
    pub fn keys(&self) -> &[Key] {
        match self {
            Self::Append(key, _) | Self::Read(key) | Self::Expire { key, .. } => {
                std::slice::from_ref(key)
            }
            Self::Copy(keys) => keys,
            Self::Exists(keys) | Self::Delete(keys) | Self::Pop(keys) | Self::BlockingPop(keys) => {
                keys
            }
        }
    }

    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Read(_) | Self::Exists(_))
    }

    /// A time to live counts from `now`. Removing the lists that expire is up to the caller.
    pub fn apply(&self, family: &mut Family, now: i64) -> Reply {
        match self {
            Self::Append(key, element) => {
                let elements = &mut family.entry(*key).or_default().elements;
                elements.push(*element);
                Reply::Count(elements.len())
            }
            Self::Read(key) => {
                Reply::Elements(family.get(key).map(|it| it.elements.clone()).unwrap_or_default())
            }
            Self::Exists(keys) => {
                Reply::Count(keys.iter().filter(|key| family.contains_key(key)).count())
            }
            Self::Delete(keys) => {
                Reply::Count(keys.iter().filter_map(|key| family.remove(key)).count())
            }
            Self::Expire { key, shortest_life } => {
                let Some(list) = family.get_mut(key) else { return Reply::Count(0) };
                list.expiry = Some(now + shortest_life);
                Reply::Count(1)
            }
            Self::Copy([from, to]) => {
                let Some(list) = family.get(from).cloned() else { return Reply::Count(0) };
                family.insert(*to, list);
                Reply::Count(1)
            }
            Self::Pop(keys) | Self::BlockingPop(keys) => {
                Reply::Popped(keys.iter().find_map(|key| Some((*key, pop(family, *key)?))))
            }
        }
    }
}

fn pop(family: &mut Family, key: Key) -> Option<Element> {
    let elements = &mut family.get_mut(&key)?.elements;
    let oldest = elements.remove(0);
    if elements.is_empty() {
        family.remove(&key);
    }
    Some(oldest)
}

impl Call {
    pub fn is_write(&self) -> bool {
        self.ops.iter().any(Op::is_write)
    }

    fn is_unknown(&self) -> bool {
        self.ended.is_none()
    }

    fn is_answered(&self) -> bool {
        self.ended.is_some() && self.replies.is_some()
    }

    fn touches(&self, key: Key) -> bool {
        self.ops.iter().any(|op| op.keys().contains(&key))
    }

    fn shares_a_key_with(&self, other: &Self) -> bool {
        self.ops.iter().flat_map(Op::keys).any(|key| other.touches(*key))
    }

    fn was_sent_before(&self, other: &Self) -> bool {
        self.connection == other.connection && self.position < other.position
    }

    /// Whether its connection had an unanswered write to one of its keys when it was sent.
    fn met_a_pending_write(&self, history: &[Call]) -> bool {
        history.iter().any(|write| {
            write.was_sent_before(self)
                && write.is_write()
                && write.ended.is_none_or(|ended| ended >= self.began)
                && write.shares_a_key_with(self)
        })
    }
}

impl Order {
    /// Whether `earlier`, if it takes effect at all, must do so before `later`.
    fn binds(self, earlier: &Call, later: &Call, history: &[Call]) -> bool {
        if !earlier.was_sent_before(later) {
            return false;
        }
        match self {
            Self::Connection if later.is_write() => true,
            Self::Connection if !earlier.is_write() => !earlier.met_a_pending_write(history),
            _ => earlier.is_answered() && earlier.shares_a_key_with(later),
        }
    }
}

/// With the order that a connection keeps by default.
pub fn is_strictly_serializable(history: &[Call]) -> bool {
    is_strictly_serializable_under(Order::Connection, history)
}

pub fn is_strictly_serializable_under(order: Order, history: &[Call]) -> bool {
    let search = Search::new(order, history);
    let start = State { is_settled: vec![false; search.calls.len()], ..State::default() };
    let (mut stack, mut visited) = (vec![start], HashSet::new());
    while let Some(state) = stack.pop() {
        let Some(deadline) = search.deadline(&state) else { return true };
        if !visited.contains(&state) {
            stack.extend(search.successors(&state, deadline).into_iter().rev());
            visited.insert(state);
        }
    }
    false
}

/// Where one order of some of the calls leads.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    /// For each call, whether it has taken effect or no longer can.
    is_settled: Vec<bool>,
    family: Family,
    /// What blocking pops of unknown outcome have taken, and may put back.
    undelivered: Vec<(Key, Element)>,
}

struct Search {
    /// Those that may matter: the answered ones as they ended, then the writes of unknown outcome.
    calls: Vec<Call>,
    /// For each call, those that its connection puts before it.
    predecessors: Vec<Vec<usize>>,
    /// The element that each was appended to, where a read shows it. This rules out most orders of
    /// the unknown appends as soon as they are tried.
    appended_to: HashMap<Element, Element>,
}

impl Search {
    fn new(order: Order, history: &[Call]) -> Self {
        let matters = |call: &&Call| call.is_answered() || (call.is_unknown() && call.is_write());
        let mut calls: Vec<Call> = history.iter().filter(matters).cloned().collect();
        calls.sort_by_key(|call| call.ended.unwrap_or(i64::MAX));
        let predecessors = calls
            .iter()
            .map(|later| {
                (0..calls.len()).filter(|it| order.binds(&calls[*it], later, history)).collect()
            })
            .collect();

        // Elements that were put back stand at the front, before any neighbour.
        let unknown_ops = calls.iter().filter(|call| call.is_unknown()).flat_map(|call| &call.ops);
        let most_put_back = unknown_ops.filter(|op| matches!(op, Op::BlockingPop(_))).count();
        let (mut seen, mut appended_to) = (HashSet::new(), HashMap::new());
        for reply in calls.iter().flat_map(|call| call.replies.iter().flatten()) {
            match reply {
                Reply::Elements(elements) => {
                    seen.extend(elements.iter().copied());
                    let neighbours = elements.windows(2).skip(most_put_back);
                    appended_to.extend(neighbours.map(|pair| (pair[1], pair[0])));
                }
                Reply::Popped(popped) => seen.extend(popped.map(|(_, element)| element)),
                Reply::Count(_) => {}
            }
        }
        for op in calls.iter_mut().flat_map(|call| &mut call.ops) {
            if let Op::Append(_, element) = op
                && !seen.contains(element)
            {
                *element = UNSEEN;
            }
        }
        Self { calls, predecessors, appended_to }
    }

    /// The time by which the next step must happen, or `None` if every reply is explained.
    fn deadline(&self, state: &State) -> Option<i64> {
        self.calls[state.is_settled.iter().position(|is_settled| !is_settled)?].ended
    }

    /// The states one step on, the likeliest first.
    fn successors(&self, state: &State, deadline: i64) -> Vec<State> {
        let mut successors = Vec::new();
        for index in (0..self.calls.len()).filter(|index| self.is_ready(state, *index, deadline)) {
            let call = &self.calls[index];
            for family in after_expiries(&state.family, call, deadline) {
                let Some(next) = self.take_effect(state, family, index) else { continue };
                let is_unchanged = next.family == state.family;
                if is_unchanged && !call.is_write() {
                    // A read that fits now gains nothing by waiting.
                    return vec![next];
                }
                // An unknown call that changes nothing may as well not happen.
                if !(is_unchanged && call.is_unknown()) {
                    successors.push(next);
                }
            }
        }
        successors.extend(after_putting_back(state, deadline));
        successors
    }

    fn is_ready(&self, state: &State, index: usize, deadline: i64) -> bool {
        let is_out_of_the_way = |it: &usize| state.is_settled[*it] || self.calls[*it].is_unknown();
        !state.is_settled[index]
            && self.calls[index].began <= deadline
            && self.predecessors[index].iter().all(is_out_of_the_way)
    }

    /// Runs a call on `family`. Returns `None` if that contradicts a reply.
    fn take_effect(&self, state: &State, mut family: Family, index: usize) -> Option<State> {
        let call = &self.calls[index];
        let mut undelivered = state.undelivered.clone();
        let mut replies = Vec::new();
        for op in &call.ops {
            if let Op::Append(key, element) = op
                && let Some(neighbour) = self.appended_to.get(element)
                && family.get(key).and_then(|list| list.elements.last()) != Some(neighbour)
            {
                return None;
            }
            let reply = op.apply(&mut family, call.began);
            if let (Op::BlockingPop(_), Reply::Popped(taken), None) = (op, &reply, call.ended) {
                undelivered.extend(*taken);
            }
            replies.push(reply);
        }
        if call.replies.as_ref().is_some_and(|seen| *seen != replies) {
            return None;
        }
        let mut is_settled = state.is_settled.clone();
        is_settled[index] = true;
        // Unknown writes that had to come first have missed their chance.
        self.predecessors[index].iter().for_each(|earlier| is_settled[*earlier] = true);
        Some(State { is_settled, family, undelivered })
    }
}

impl List {
    fn may_vanish_by(&self, time: i64) -> bool {
        self.expiry.is_some_and(|expiry| expiry <= time)
    }
}

/// All that a call may find. Nobody can tell that a list has vanished until a call touches it.
fn after_expiries(family: &Family, call: &Call, deadline: i64) -> Vec<Family> {
    let mut families = vec![family.clone()];
    for (key, list) in family {
        if list.may_vanish_by(deadline) && call.touches(*key) {
            for mut without in families.clone() {
                without.remove(key);
                families.push(without);
            }
        }
    }
    families
}

/// The states in which one undelivered element has returned.
fn after_putting_back(state: &State, deadline: i64) -> Vec<State> {
    let mut states = Vec::new();
    for index in 0..state.undelivered.len() {
        let mut next = state.clone();
        let (key, element) = next.undelivered.remove(index);
        let list = next.family.entry(key).or_default();
        list.elements.insert(0, element);
        if list.may_vanish_by(deadline) {
            let mut after_expiry = next.clone();
            after_expiry.family.insert(key, List { elements: vec![element], expiry: None });
            states.push(after_expiry);
        }
        states.push(next);
    }
    states
}

#[cfg(test)]
mod tests {
    use super::Op::*;
    use super::Reply::*;
    use super::*;

    const A: Key = 0;
    const B: Key = 1;

    /// On a connection of its own, as long as no other call begins at the same time.
    fn call(began: i64, ended: i64, steps: &[(Op, Reply)]) -> Call {
        let (ops, replies) = steps.iter().cloned().unzip();
        let connection = began as u64;
        Call { ops, began, ended: Some(ended), replies: Some(replies), connection, position: 0 }
    }

    fn at(time: i64, steps: &[(Op, Reply)]) -> Call {
        call(time, time + 1, steps)
    }

    fn unknown(began: i64, ops: &[Op]) -> Call {
        Call { ops: ops.to_vec(), ended: None, replies: None, ..at(began, &[]) }
    }

    fn append(key: Key, element: Element, length: usize) -> (Op, Reply) {
        (Append(key, element), Count(length))
    }

    fn read(key: Key, elements: &[Element]) -> (Op, Reply) {
        (Read(key), Elements(elements.to_vec()))
    }

    /// Puts the calls on one connection, in this order.
    fn pipeline(calls: &[Call]) -> Vec<Call> {
        let numbered = calls.iter().cloned().zip(0..);
        numbered.map(|(call, position)| Call { connection: u64::MAX, position, ..call }).collect()
    }

    /// A call that is in flight for the whole of a test.
    fn slow(step: (Op, Reply)) -> Call {
        call(0, 100, &[step])
    }

    #[test]
    fn a_transaction_is_seen_whole_or_not_at_all() {
        let answered = call(0, 100, &[append(A, 1, 1), append(B, 2, 1)]);
        for both in [unknown(0, &answered.ops), answered] {
            let seen =
                |a, b| is_strictly_serializable(&[both.clone(), at(10, &[read(A, a), read(B, b)])]);
            assert!(seen(&[], &[]) && seen(&[1], &[2]));
            assert!(!seen(&[1], &[]) && !seen(&[], &[2]));
        }
    }

    #[test]
    fn write_skew_through_keys_that_are_only_read_is_rejected() {
        let first = call(0, 10, &[read(A, &[]), append(B, 1, 1)]);
        let second = |b| call(1, 10, &[read(B, b), append(A, 2, 1)]);
        assert!(is_strictly_serializable(&[first.clone(), second(&[1])]));
        assert!(!is_strictly_serializable(&[first, second(&[])]));
    }

    #[test]
    fn a_read_may_miss_only_a_write_that_has_not_ended() {
        let misses_at = |time| [call(0, 10, &[append(A, 1, 1)]), at(time, &[read(A, &[])])];
        assert!(is_strictly_serializable(&misses_at(9)));
        assert!(!is_strictly_serializable(&misses_at(11)));
    }

    #[test]
    fn an_append_is_neither_lost_nor_doubled() {
        let leaves = |first: &Call, elements| {
            let second = at(10, &[append(A, 2, 2)]);
            is_strictly_serializable(&[first.clone(), second, at(20, &[read(A, elements)])])
        };
        for first in [at(0, &[append(A, 1, 1)]), unknown(0, &[Append(A, 1)])] {
            assert!(leaves(&first, &[1, 2]));
            assert!(!leaves(&first, &[2]) && !leaves(&first, &[1]) && !leaves(&first, &[1, 2, 1]));
        }
    }

    #[test]
    fn a_refused_call_has_no_effect() {
        let refused = Call { replies: None, ..at(0, &[append(A, 1, 1)]) };
        assert!(is_strictly_serializable(&[refused.clone(), at(10, &[read(A, &[])])]));
        assert!(!is_strictly_serializable(&[refused, at(10, &[read(A, &[1])])]));
    }

    #[test]
    fn an_element_is_popped_once_and_from_the_first_list_that_has_one() {
        let pops = |first, second| {
            is_strictly_serializable(&[
                at(0, &[append(A, 1, 1), append(B, 2, 1)]),
                call(10, 20, &[(BlockingPop(vec![A, B]), Popped(first))]),
                call(11, 20, &[(Pop(vec![A, B]), Popped(second))]),
            ])
        };
        assert!(pops(Some((A, 1)), Some((B, 2))) && pops(Some((B, 2)), Some((A, 1))));
        assert!(!pops(Some((A, 1)), Some((A, 1))));
        assert!(!pops(None, Some((A, 1))));
    }

    #[test]
    fn only_a_blocking_pop_of_unknown_outcome_may_put_its_element_back() {
        let leaves = |pop: &Call, elements| {
            is_strictly_serializable(&[
                at(0, &[append(A, 1, 1), append(A, 2, 2), append(A, 3, 3)]),
                pop.clone(),
                at(20, &[(Pop(vec![A]), Popped(Some((A, 2))))]),
                at(30, &[read(A, elements)]),
            ])
        };
        let broken = unknown(10, &[BlockingPop(vec![A])]);
        assert!(leaves(&broken, &[3]) && leaves(&broken, &[1, 3]));
        assert!(!leaves(&broken, &[3, 1]) && !leaves(&broken, &[1, 1, 3]));
        assert!(!leaves(&unknown(10, &[Pop(vec![A])]), &[1, 3]));
        assert!(!leaves(&at(10, &[(BlockingPop(vec![A]), Popped(Some((A, 1))))]), &[1, 3]));
    }

    #[test]
    fn a_list_expires_no_sooner_than_its_shortest_life_and_never_returns() {
        let expiring = at(0, &[append(A, 1, 1), (Expire { key: A, shortest_life: 50 }, Count(1))]);
        let reads = |first, second| {
            is_strictly_serializable(&[expiring.clone(), first, at(70, &[read(A, second)])])
        };
        assert!(reads(at(60, &[read(A, &[1])]), &[1]) && reads(at(60, &[read(A, &[1])]), &[]));
        assert!(reads(at(60, &[append(A, 2, 1)]), &[2]));
        assert!(!reads(at(60, &[append(A, 2, 1)]), &[]));
        assert!(!reads(at(40, &[read(A, &[])]), &[]));
        assert!(!reads(at(60, &[read(A, &[])]), &[1]));
    }

    #[test]
    fn pipelined_writes_take_effect_in_order() {
        let writes = pipeline(&[slow(append(A, 1, 1)), slow(append(B, 2, 1))]);
        let seen = |a, b| [&writes[..], &[at(10, &[read(A, a), read(B, b)])]].concat();
        assert!(is_strictly_serializable(&seen(&[1], &[])));
        assert!(!is_strictly_serializable(&seen(&[], &[2])));
        assert!(is_strictly_serializable_under(Order::Key, &seen(&[], &[2])));
        let swapped = pipeline(&[slow(append(A, 1, 2)), slow(append(A, 2, 1))]);
        assert!(!is_strictly_serializable_under(Order::Key, &swapped));
    }

    #[test]
    fn an_unknown_write_applies_before_the_next_on_its_connection_or_never() {
        let writes = pipeline(&[unknown(0, &[Append(A, 1)]), at(5, &[append(B, 2, 1)])]);
        let seen = |first, second| {
            let reads = [at(10, &[read(A, first)]), at(20, &[read(A, second)])];
            is_strictly_serializable(&[&writes[..], &reads].concat())
        };
        assert!(seen(&[], &[]) && seen(&[1], &[1]));
        assert!(!seen(&[], &[1]));
    }

    #[test]
    fn pipelined_reads_take_effect_in_order_and_before_later_writes() {
        let with_a_writer = |calls: &[Call]| {
            let both = call(1, 100, &[append(A, 1, 1), append(B, 2, 1)]);
            is_strictly_serializable(&[pipeline(calls), vec![both]].concat())
        };
        assert!(with_a_writer(&[slow(read(A, &[])), slow(read(B, &[2]))]));
        assert!(!with_a_writer(&[slow(read(A, &[1])), slow(read(B, &[]))]));
        let deletes_b = |existed| slow((Delete(vec![B]), Count(existed)));
        assert!(with_a_writer(&[slow(read(A, &[1])), deletes_b(1)]));
        assert!(!with_a_writer(&[slow(read(A, &[1])), deletes_b(0)]));
    }

    #[test]
    fn a_read_overtakes_only_writes_to_other_keys_and_the_reads_that_wait_for_them() {
        let earlier = at(10, &[append(A, 1, 1), append(B, 2, 1)]);
        let calls = [slow(append(A, 3, 2)), slow(read(A, &[1, 3])), slow(read(B, &[]))];
        assert!(is_strictly_serializable(&[pipeline(&calls), vec![earlier]].concat()));
        assert!(!is_strictly_serializable(&pipeline(&[slow(append(A, 1, 1)), slow(read(A, &[]))])));
    }

    /// Eighty overlapping calls on three lists, which take effect as they are numbered. Every
    /// tenth has an unknown outcome, and half of those never happen.
    fn busy_history(seed: u64) -> Vec<Call> {
        let mut random = seed;
        let mut below = |bound: u64| {
            random = random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (random >> 33) % bound
        };
        let (mut family, mut history) = (Family::new(), Vec::new());
        for number in 0..80 {
            let (key, now) = (below(3) as Key, 100 + 10 * i64::from(number));
            let other = (key + 1) % 3;
            let ops = match below(12) {
                0..3 => vec![Append(key, 2 * number), Append(other, 2 * number + 1)],
                3..6 => vec![Read(other), Append(key, 2 * number)],
                6..9 => vec![Read(key), Exists(vec![other])],
                9 => vec![BlockingPop(vec![key, other])],
                10 => vec![Expire { key, shortest_life: 50 }],
                _ => vec![Delete(vec![key])],
            };
            family.retain(|_, list| !list.may_vanish_by(now));
            let mut call = unknown(now - below(40) as i64, &ops);
            call.connection = number.into();
            if number % 20 != 0 {
                let replies = ops.iter().map(|op| op.apply(&mut family, now)).collect();
                if number % 10 != 0 {
                    (call.ended, call.replies) = (Some(now + below(40) as i64), Some(replies));
                }
            }
            history.push(call);
        }
        history
    }

    #[test]
    fn busy_histories_pass_until_a_read_shows_an_element_that_nobody_appended() {
        for seed in 0..20 {
            let mut history = busy_history(seed);
            assert!(is_strictly_serializable(&history), "seed {seed}");
            // At the very end, so that the search has to try everything.
            history.push(at(2000, &[read(A, &[1000])]));
            assert!(!is_strictly_serializable(&history), "seed {seed}");
        }
    }
}
