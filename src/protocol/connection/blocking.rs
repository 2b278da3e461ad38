//! The clients of one sidecar that wait for an element, first come, first served.
//!
//! Waiters do not each try for themselves. One *attempt* at a time on a key runs the pops of its
//! first waiters, in order, and then reads how many elements are left, which says how many go next.
//! While the keys are empty an attempt only reads.
//!
//! Invariant: a waiter times out only after a read that began after its arrival has found nothing,
//! and never while its pop is under way.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::command::failure::Failure;
use crate::protocol::ids::Key;
use crate::protocol::transaction::job::Failed;

/// In case a hint is lost.
pub const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A key is remembered this long after its last waiter, which tends to come straight back. For as
/// long after an attempt has taken an element, a hint may be of that very write.
const MEMORY: Duration = Duration::from_millis(750);
const MAX_POPS: usize = 1024;

struct BlockedClient {
    keys: Vec<Key>,
    deadline: Option<Duration>,
    /// An attempt that began after it came has found nothing for it, so it may time out.
    has_looked: bool,
    is_in_attempt: bool,
}

#[derive(Default)]
struct WatchedKey {
    /// Numbers rise with arrival.
    waiters: BTreeSet<u64>,
    /// Those of them that have yet to look.
    newcomers: BTreeSet<u64>,
    /// How many elements it is thought to hold.
    elements: usize,
    is_busy: bool,
    popped_at: Option<Duration>,
    /// When it is read again if it has waiters, and else forgotten.
    due: Duration,
}

/// The driver runs the waiters' pops in this order, and then reads the length of each key.
pub struct PopAttempt {
    pub pops: Vec<u64>,
    pub keys: Vec<Key>,
    /// Every waiter with a higher number came after it began.
    last_waiter: u64,
}

/// What one reply of an attempt says.
pub enum AttemptReply {
    /// A key's length, or zero from a pop that got nothing.
    Elements(usize),
    /// An element or an error, with which a waiter is done. From a key's length it counts as one
    /// element, so that the first waiter tries and gets that error too.
    Answer,
}

#[derive(Debug, PartialEq)]
pub enum WaitEvent {
    /// Hints of changes to the key are wanted from now on.
    Listen(Key),
    StopListening(Key),
    TimedOut(u64),
}

#[derive(Default)]
pub struct WaitQueue {
    pub events: Vec<WaitEvent>,
    waiters: BTreeMap<u64, BlockedClient>,
    last_waiter: u64,
    sources: BTreeMap<Key, WatchedKey>,
    /// The keys that want an attempt, each with its turn.
    runnable: BTreeMap<Key, u64>,
    last_turn: u64,
    /// Of the waiters that may time out, and of the keys that are not busy.
    deadlines: BTreeSet<(Duration, u64)>,
    dues: BTreeSet<(Duration, Key)>,
}

impl WaitQueue {
    /// Returns the waiter's number.
    pub fn add(&mut self, keys: Vec<Key>, deadline: Option<Duration>) -> u64 {
        self.last_waiter += 1;
        for key in &keys {
            let source = self.sources.entry(key.clone()).or_insert_with(|| {
                self.events.push(WaitEvent::Listen(key.clone()));
                WatchedKey::default()
            });
            source.waiters.insert(self.last_waiter);
            source.newcomers.insert(self.last_waiter);
            self.mark_runnable(key);
        }
        let waiter = BlockedClient { keys, deadline, has_looked: false, is_in_attempt: false };
        self.waiters.insert(self.last_waiter, waiter);
        self.last_waiter
    }

    /// Returns false, and does nothing, if the waiter's pop is under way.
    pub fn withdraw(&mut self, number: u64) -> bool {
        let is_free = self.waiters.get(&number).is_some_and(|waiter| !waiter.is_in_attempt);
        if is_free {
            self.remove(number);
        }
        is_free
    }

    fn remove(&mut self, number: u64) {
        let Some(waiter) = self.waiters.remove(&number) else { return };
        waiter.deadline.inspect(|deadline| _ = self.deadlines.remove(&(*deadline, number)));
        for key in &waiter.keys {
            let Some(source) = self.sources.get_mut(key) else { continue };
            source.waiters.remove(&number);
            source.newcomers.remove(&number);
        }
    }

    /// The key may have a new element.
    pub fn hint(&mut self, key: &Key, now: Duration) {
        let Some(source) = self.sources.get_mut(key) else { return };
        // The first waiter tries at once, which saves a read, unless that is likely to be in vain.
        if source.popped_at.is_none_or(|at| now > at + MEMORY) && !source.is_busy {
            source.elements = source.elements.max(1);
        }
        self.mark_runnable(key);
    }

    /// The waiters on the key, the first first.
    pub fn waiters_on(&self, key: &Key) -> impl Iterator<Item = u64> {
        self.sources.get(key).into_iter().flat_map(|source| source.waiters.iter().copied())
    }

    /// When [`Self::advance`] should be called at the latest.
    pub fn next_alarm(&self) -> Option<Duration> {
        let deadline = self.deadlines.first().map(|(time, _)| *time);
        deadline.into_iter().chain(self.dues.first().map(|(time, _)| *time)).min()
    }

    /// Acts on timeouts, and returns the attempts that are to start.
    pub fn advance(&mut self, now: Duration) -> Vec<PopAttempt> {
        while let Some(&(_, number)) = self.deadlines.first().filter(|(time, _)| *time <= now) {
            self.remove(number);
            self.events.push(WaitEvent::TimedOut(number));
        }
        while self.dues.first().is_some_and(|(time, _)| *time <= now)
            && let Some((_, key)) = self.dues.pop_first()
        {
            if self.waiters_on(&key).next().is_some() {
                self.mark_runnable(&key);
            } else {
                self.sources.remove(&key);
                self.runnable.remove(&key);
                self.events.push(WaitEvent::StopListening(key));
            }
        }
        let mut runnable =
            Vec::from_iter(self.runnable.iter().map(|(key, turn)| (*turn, key.clone())));
        runnable.sort_unstable();
        // The keys of an attempt that has to wait are kept for it, or later ones could starve it.
        let mut attempts = Vec::new();
        let mut reserved = BTreeSet::new();
        for (_, key) in runnable {
            if self.waiters_on(&key).next().is_none() && !self.is_busy(&key) {
                self.runnable.remove(&key);
                self.rest(&key, now);
            }
            if !self.runnable.contains_key(&key) || reserved.contains(&key) {
                continue;
            }
            let (pops, keys) = self.gather(&key);
            match keys.iter().any(|key| self.is_busy(key) || reserved.contains(key)) {
                true => reserved.extend(keys),
                false => attempts.push(self.start_attempt(pops, keys)),
            }
        }
        attempts
    }

    fn is_busy(&self, key: &Key) -> bool {
        self.sources.get(key).is_some_and(|source| source.is_busy)
    }

    fn mark_runnable(&mut self, key: &Key) {
        self.last_turn += 1;
        self.runnable.entry(key.clone()).or_insert(self.last_turn);
    }

    fn start_attempt(&mut self, pops: BTreeSet<u64>, keys: BTreeSet<Key>) -> PopAttempt {
        for key in &keys {
            self.runnable.remove(key);
            let Some(source) = self.sources.get_mut(key) else { continue };
            source.is_busy = true;
            self.dues.remove(&(source.due, key.clone()));
        }
        for number in &pops {
            let Some(waiter) = self.waiters.get_mut(number) else { continue };
            waiter.is_in_attempt = true;
            waiter.deadline.inspect(|deadline| _ = self.deadlines.remove(&(*deadline, *number)));
        }
        PopAttempt {
            pops: Vec::from_iter(pops),
            keys: Vec::from_iter(keys),
            last_waiter: self.last_waiter,
        }
    }

    /// One waiter for each element on the key and on those that its waiters share, and all the keys
    /// of those waiters and of any that have yet to look.
    fn gather(&self, first: &Key) -> (BTreeSet<u64>, BTreeSet<Key>) {
        let mut pops = BTreeSet::new();
        let mut keys = BTreeSet::from([first.clone()]);
        let mut unvisited = vec![first];
        let mut visited = BTreeSet::new();
        while let Some(key) = unvisited.pop() {
            let source = &self.sources[key];
            // A later waiter could take from this key, so its first must have a turn before.
            let is_overtaken = source.waiters.first().is_some_and(|first| {
                !pops.contains(first) && pops.iter().any(|it| source.waiters.contains(it))
            });
            let count = source.elements.max(usize::from(is_overtaken)).min(MAX_POPS - pops.len());
            let free = source.waiters.iter().filter(|it| !pops.contains(*it));
            let chosen: Vec<u64> = free.take(count).copied().collect();
            for number in chosen.iter().chain(&source.newcomers).filter(|it| visited.insert(**it)) {
                let own = self.waiters[number].keys.iter();
                unvisited.extend(own.filter(|key| keys.insert((*key).clone())));
            }
            pops.extend(chosen);
        }
        (pops, keys)
    }

    /// Takes the replies to the attempt's programs, and the failure of those that have none.
    /// Returns the waiters that are done, in their order, each with its reply.
    pub fn attempted(
        &mut self,
        attempt: &PopAttempt,
        (replies, failed): (Vec<Bytes>, Option<Failed>),
        read: impl Fn(&Bytes) -> AttemptReply,
        now: Duration,
    ) -> Vec<(u64, Result<Bytes, Failed>)> {
        let length =
            |reply| if let AttemptReply::Elements(count) = read(reply) { count } else { 1 };
        let popped = attempt.pops.iter().zip(&replies).filter(|(_, reply)| length(reply) > 0);
        let mut done: BTreeMap<_, _> = popped.map(|(it, reply)| (*it, Ok(reply.clone()))).collect();
        let unanswered = attempt.pops.get(replies.len()..).unwrap_or_default();
        let lengths = match failed {
            None => replies[attempt.pops.len()..].iter().map(length).collect(),
            Some(failed) => {
                let sure =
                    if failed.failure.may_be_applied() { Failure::TooSlow } else { failed.failure };
                for waiter in self.dependent_on(attempt) {
                    let has_popped = unanswered.binary_search(&waiter).is_ok();
                    done.entry(waiter).or_insert(Err(if has_popped {
                        failed.clone()
                    } else {
                        sure.into()
                    }));
                }
                // Those that have found nothing before wait on, and the keys are polled.
                vec![0; attempt.keys.len()]
            }
        };
        done.keys().for_each(|waiter| self.remove(*waiter));
        self.note_lengths(attempt, &lengths, now);
        Vec::from_iter(done)
    }

    fn note_lengths(&mut self, attempt: &PopAttempt, lengths: &[usize], now: Duration) {
        let mut concerned = BTreeSet::from_iter(attempt.pops.iter().copied());
        for (key, length) in attempt.keys.iter().zip(lengths) {
            let Some(source) = self.sources.get_mut(key) else { continue };
            source.is_busy = false;
            source.elements = *length;
            source.popped_at = source.popped_at.max((!attempt.pops.is_empty()).then_some(now));
            concerned.extend(&source.newcomers);
            if *length > 0 {
                self.mark_runnable(key);
            }
            self.rest(key, now);
        }
        let is_empty = |key: &Key| attempt.keys.binary_search(key).is_ok_and(|at| lengths[at] == 0);
        for number in concerned {
            let Some(waiter) = self.waiters.get_mut(&number) else { continue };
            waiter.is_in_attempt &= attempt.pops.binary_search(&number).is_err();
            waiter.has_looked |= number <= attempt.last_waiter && waiter.keys.iter().all(is_empty);
            if !waiter.has_looked {
                waiter.keys.first().cloned().inspect(|key| self.mark_runnable(key));
                continue;
            }
            for key in &waiter.keys {
                self.sources.get_mut(key).map(|source| source.newcomers.remove(&number));
            }
            self.deadlines
                .extend(waiter.deadline.filter(|_| !waiter.is_in_attempt).map(|it| (it, number)));
        }
    }

    /// Sets when the key is next looked at.
    fn rest(&mut self, key: &Key, now: Duration) {
        let Some(source) = self.sources.get_mut(key) else { return };
        self.dues.remove(&(source.due, key.clone()));
        source.due = now + if source.waiters.is_empty() { MEMORY } else { POLL_INTERVAL };
        self.dues.insert((source.due, key.clone()));
    }

    /// The waiters whose command an attempt's failure ends: those that popped in it, and those that
    /// were waiting for it to look on their behalf.
    fn dependent_on(&self, attempt: &PopAttempt) -> BTreeSet<u64> {
        let concerned = attempt.keys.iter().flat_map(|key| self.waiters_on(key));
        let is_dependent = |number: &u64| {
            attempt.pops.binary_search(number).is_ok()
                || *number <= attempt.last_waiter && !self.waiters[number].has_looked
        };
        concerned.filter(is_dependent).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn keys(names: &str) -> Vec<Key> {
        names.chars().map(|name| Key::new(0, name.to_string().into())).collect()
    }

    fn conclude(
        queue: &mut WaitQueue,
        attempt: &PopAttempt,
        counts: impl Iterator<Item = usize>,
        now: Duration,
    ) {
        let replies = counts.map(|count| vec![0; count].into()).collect();
        queue.attempted(attempt, (replies, None), |reply| AttemptReply::Elements(reply.len()), now);
    }

    /// Runs the one attempt that is due. Returns its pops, of which the first `served` succeed.
    fn attempt(queue: &mut WaitQueue, now: Duration, served: usize, left: usize) -> Vec<u64> {
        let [attempt] = &queue.advance(now)[..] else { panic!("one attempt should be due") };
        let pops = (0..attempt.pops.len()).map(|place| usize::from(place < served));
        let lengths = attempt.keys.iter().map(|key| left * usize::from(key.name() == "a"));
        conclude(queue, attempt, pops.chain(lengths), now);
        attempt.pops.clone()
    }

    #[test]
    fn only_as_many_waiters_try_as_there_are_elements_and_the_first_go_first() {
        let mut queue = WaitQueue::default();
        let waiters: Vec<u64> = (0..10).map(|_| queue.add(keys("ab"), None)).collect();
        assert_eq!(attempt(&mut queue, SECOND, 0, 0), [0u64; 0]);
        assert!(queue.advance(SECOND).is_empty());
        queue.hint(&keys("a")[0], 2 * SECOND);
        assert_eq!(attempt(&mut queue, 2 * SECOND, 1, 3), waiters[..1]);
        assert!(queue.withdraw(waiters[1]));
        assert_eq!(attempt(&mut queue, 2 * SECOND, 3, 0), waiters[2..5]);
        assert!(queue.advance(2 * SECOND).is_empty());
    }

    #[test]
    fn a_waiter_looks_at_all_its_keys_although_a_later_one_has_looked_at_its_own() {
        for (shared, other) in [("a", "b"), ("b", "a")] {
            let mut queue = WaitQueue::default();
            queue.add(keys(shared), None);
            let first = queue.advance(SECOND).remove(0);
            queue.add(keys("ab"), None);
            queue.add(keys(shared), None);
            assert!(queue.advance(SECOND).is_empty());
            conclude(&mut queue, &first, [0].into_iter(), SECOND);
            let [second] = &queue.advance(SECOND)[..] else { panic!("one attempt should be due") };
            assert!(second.keys.contains(&keys(other)[0]));
            conclude(&mut queue, second, [0, 0].into_iter(), SECOND);
            assert!(queue.advance(SECOND).is_empty());
        }
    }

    #[test]
    fn a_waiter_times_out_only_after_it_has_found_nothing_and_never_during_its_pop() {
        let mut queue = WaitQueue::default();
        let waiter = queue.add(keys("a"), Some(SECOND));
        attempt(&mut queue, 2 * SECOND, 0, 1);
        let [pop] = &queue.advance(3 * SECOND)[..] else { panic!("it should pop") };
        assert!(!queue.withdraw(waiter) && queue.advance(4 * SECOND).is_empty());
        assert!(!queue.events.contains(&WaitEvent::TimedOut(waiter)));
        conclude(&mut queue, pop, [0, 0].into_iter(), 4 * SECOND);
        queue.advance(4 * SECOND);
        assert!(queue.events.contains(&WaitEvent::TimedOut(waiter)));
        queue.advance(10 * SECOND);
        assert!(queue.sources.is_empty() && queue.next_alarm().is_none());
    }
}
