//! The clients of one sidecar that wait for an element, first come, first served.
//!
//! Waiters do not each try for themselves. One *attempt* at a time on a key runs the pops of its
//! first waiters, in order, and then reads how many elements are left, which says how many go next.
//! While the keys are empty an attempt only reads.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::transaction::{Failed, Outcome};
use crate::protocol::{Failure, Key};

/// In case a hint is lost.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A key is remembered this long after its last waiter, which tends to come straight back. For as
/// long after an attempt has taken an element, a hint may be of that very write.
const MEMORY: Duration = Duration::from_millis(750);
const MAX_POPS: usize = 1024;

struct Waiter {
    keys: Vec<Key>,
    deadline: Option<Duration>,
    /// An attempt that began after it came has found nothing for it, so it may time out.
    has_looked: bool,
    is_in_attempt: bool,
}

#[derive(Default)]
struct Source {
    /// Numbers rise with arrival.
    waiters: BTreeSet<u64>,
    /// How many elements it is thought to hold.
    elements: usize,
    is_busy: bool,
    popped_at: Option<Duration>,
    /// When it is read again if it has waiters, and else forgotten.
    due: Duration,
}

/// The driver runs the waiters' pops in this order, and then reads the length of each key.
pub struct Attempt {
    pub pops: Vec<u64>,
    pub keys: Vec<Key>,
    /// Every waiter with a higher number came after it began.
    last_waiter: u64,
}

/// What one reply of an attempt says.
pub enum Found {
    /// A key's length, or zero from a pop that got nothing.
    Elements(usize),
    /// An element or an error, with which a waiter is done. From a key's length it counts as one
    /// element, so that the first waiter tries and gets that error too.
    Answer,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    /// Hints of changes to the key are wanted from now on.
    Listen(Key),
    StopListening(Key),
    TimedOut(u64),
}

#[derive(Default)]
pub struct WaitQueue {
    pub events: Vec<Event>,
    waiters: BTreeMap<u64, Waiter>,
    last_waiter: u64,
    sources: BTreeMap<Key, Source>,
    /// The keys that want an attempt.
    stirred: BTreeSet<Key>,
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
                self.events.push(Event::Listen(key.clone()));
                Source::default()
            });
            source.waiters.insert(self.last_waiter);
            self.stirred.insert(key.clone());
        }
        let waiter = Waiter { keys, deadline, has_looked: false, is_in_attempt: false };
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
            self.sources.get_mut(key).map(|source| source.waiters.remove(&number));
        }
    }

    /// The key may have a new element.
    pub fn hint(&mut self, key: &Key, now: Duration) {
        let Some(source) = self.sources.get_mut(key) else { return };
        // The first waiter tries at once, which saves a read, unless that is likely to be in vain.
        if source.popped_at.is_none_or(|at| now > at + MEMORY) && !source.is_busy {
            source.elements = source.elements.max(1);
        }
        self.stirred.insert(key.clone());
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
    pub fn advance(&mut self, now: Duration) -> Vec<Attempt> {
        while let Some(&(_, number)) = self.deadlines.first().filter(|(time, _)| *time <= now) {
            self.remove(number);
            self.events.push(Event::TimedOut(number));
        }
        while self.dues.first().is_some_and(|(time, _)| *time <= now)
            && let Some((_, key)) = self.dues.pop_first()
        {
            if self.waiters_on(&key).next().is_some() {
                self.stirred.insert(key);
            } else {
                self.sources.remove(&key);
                self.events.push(Event::StopListening(key));
            }
        }
        let stirred = Vec::from_iter(self.stirred.iter().cloned());
        stirred.iter().filter_map(|key| self.start_attempt(key, now)).collect()
    }

    fn start_attempt(&mut self, first: &Key, now: Duration) -> Option<Attempt> {
        if self.sources.get(first).is_some_and(|source| source.is_busy) {
            return None;
        }
        if self.waiters_on(first).next().is_none() {
            self.stirred.remove(first);
            self.rest(first, now);
        }
        if !self.stirred.contains(first) {
            return None;
        }
        let (pops, keys) = self.gather(first);
        if keys.iter().any(|key| self.sources[key].is_busy) {
            return None;
        }
        for key in &keys {
            self.stirred.remove(key);
            let Some(source) = self.sources.get_mut(key) else { continue };
            source.is_busy = true;
            self.dues.remove(&(source.due, key.clone()));
        }
        for number in &pops {
            let Some(waiter) = self.waiters.get_mut(number) else { continue };
            waiter.is_in_attempt = true;
            waiter.deadline.inspect(|deadline| _ = self.deadlines.remove(&(*deadline, *number)));
        }
        Some(Attempt {
            pops: Vec::from_iter(pops),
            keys: Vec::from_iter(keys),
            last_waiter: self.last_waiter,
        })
    }

    /// One waiter for each element on the key and on those that its waiters share, and all the keys
    /// of those waiters and of any that have yet to look.
    fn gather(&self, first: &Key) -> (BTreeSet<u64>, BTreeSet<Key>) {
        let (mut pops, mut keys) = (BTreeSet::new(), BTreeSet::from([first.clone()]));
        let mut unvisited = vec![first];
        while let Some(key) = unvisited.pop() {
            let source = &self.sources[key];
            // A later waiter could take from this key, so its first must have a turn before.
            let is_overtaken = source.waiters.first().is_some_and(|first| {
                !pops.contains(first) && pops.iter().any(|it| source.waiters.contains(it))
            });
            let count = source.elements.max(usize::from(is_overtaken)).min(MAX_POPS - pops.len());
            let free = source.waiters.iter().filter(|it| !pops.contains(*it));
            let chosen: Vec<u64> = free.take(count).copied().collect();
            let newcomers = source.waiters.iter().rev();
            let newcomers = newcomers.take_while(|it| !self.waiters[*it].has_looked);
            for number in chosen.iter().chain(newcomers) {
                let own = self.waiters[number].keys.iter();
                unvisited.extend(own.filter(|key| keys.insert((*key).clone())));
            }
            pops.extend(chosen);
        }
        (pops, keys)
    }

    /// Returns the waiters that are done, in their order, each with its reply.
    pub fn attempted(
        &mut self,
        attempt: &Attempt,
        outcome: Outcome,
        read: impl Fn(&Bytes) -> Found,
        now: Duration,
    ) -> Vec<(u64, Result<Bytes, Failed>)> {
        let (done, lengths): (Vec<_>, _) = match outcome {
            Ok(replies) => {
                let length =
                    |reply| if let Found::Elements(count) = read(reply) { count } else { 1 };
                let popped = attempt.pops.iter().zip(&replies).filter(|(_, it)| length(it) > 0);
                let lengths = replies.get(attempt.pops.len()..);
                (
                    popped.map(|(waiter, reply)| (*waiter, Ok(reply.clone()))).collect(),
                    lengths
                        .filter(|it| it.len() == attempt.keys.len())
                        .map(|it| it.iter().map(length).collect()),
                )
            }
            Err(failed) => {
                let failure = |waiter| match failed.failure.may_be_applied() {
                    true if !attempt.pops.contains(&waiter) => Failure::TooSlow.into(),
                    _ => failed.clone(),
                };
                let done = self.dependent_on(attempt).into_iter().map(|it| (it, Err(failure(it))));
                // Those that have found nothing before wait on, and the keys are polled.
                (done.collect(), Some(vec![0; attempt.keys.len()]))
            }
        };
        done.iter().for_each(|(waiter, _)| self.remove(*waiter));
        self.note_lengths(attempt, lengths, now);
        done
    }

    /// There are none if the attempt was cut short.
    fn note_lengths(&mut self, attempt: &Attempt, found: Option<Vec<usize>>, now: Duration) {
        let mut lengths = found.iter().flatten();
        for key in &attempt.keys {
            let Some(source) = self.sources.get_mut(key) else { continue };
            source.is_busy = false;
            source.elements = lengths.next().copied().unwrap_or(source.elements);
            source.popped_at = source.popped_at.max((!attempt.pops.is_empty()).then_some(now));
            if source.elements > 0 || found.is_none() {
                self.stirred.insert(key.clone());
            }
            self.rest(key, now);
        }
        let is_empty = |key: &Key| {
            found.is_some()
                && attempt.keys.binary_search(key).is_ok()
                && self.sources[key].elements == 0
        };
        let concerned = attempt.keys.iter().flat_map(|key| &self.sources[key].waiters);
        let concerned: BTreeSet<u64> = concerned.copied().collect();
        for number in concerned {
            let Some(waiter) = self.waiters.get_mut(&number) else { continue };
            waiter.is_in_attempt &= attempt.pops.binary_search(&number).is_err();
            waiter.has_looked |= number <= attempt.last_waiter && waiter.keys.iter().all(is_empty);
            if !waiter.has_looked {
                self.stirred.extend(waiter.keys.first().cloned());
            } else if let Some(deadline) = waiter.deadline.filter(|_| !waiter.is_in_attempt) {
                self.deadlines.insert((deadline, number));
            }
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
    fn dependent_on(&self, attempt: &Attempt) -> BTreeSet<u64> {
        let concerned = attempt.keys.iter().flat_map(|key| self.waiters_on(key));
        let is_dependent = |number: &u64| {
            attempt.pops.contains(number)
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
        attempt: &Attempt,
        counts: impl Iterator<Item = usize>,
        now: Duration,
    ) {
        let replies = counts.map(|count| vec![0; count].into()).collect();
        queue.attempted(attempt, Ok(replies), |reply| Found::Elements(reply.len()), now);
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
    fn a_waiter_times_out_only_after_it_has_found_nothing_and_never_during_its_pop() {
        let mut queue = WaitQueue::default();
        let waiter = queue.add(keys("a"), Some(SECOND));
        attempt(&mut queue, 2 * SECOND, 0, 1);
        let [pop] = &queue.advance(3 * SECOND)[..] else { panic!("it should pop") };
        assert!(!queue.withdraw(waiter) && queue.advance(4 * SECOND).is_empty());
        assert!(!queue.events.contains(&Event::TimedOut(waiter)));
        conclude(&mut queue, pop, [0, 0].into_iter(), 4 * SECOND);
        queue.advance(4 * SECOND);
        assert!(queue.events.contains(&Event::TimedOut(waiter)));
        queue.advance(10 * SECOND);
        assert!(queue.sources.is_empty() && queue.next_alarm().is_none());
    }
}
