//! The second half of a round: making its effects durable, or its reads certain.
//!
//! Invariant: no job hears of its round before the record and every intent are chosen, or, if the
//! round writes nothing, before all that it read is confirmed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join3, try_join_all};

use super::coordinator::{Fetch, Obstacle, StepResult, not_applied};
use super::intent::{Decision, KeyState, SeriesRecord};
use super::job::{Doubt, Failed, JobEnding};
use super::port::CoordinatorPort;
use super::program::{KeyCopy, Origin};
use super::recovery::{Data, look};
use super::round::Round;
use super::series::{Series, Stop};
use super::series_handle::{HeldKey, QueuedJob};
use super::steps::{Basis, SeriesReply, SeriesStep};
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::decode;
use crate::protocol::command::step::Step;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::Key;
use crate::protocol::paxos::read_span::{ReadSpan, is_snapshot};
use crate::protocol::sabotage::{Rule, removed};

impl Round {
    fn copy(&self, key: &Key) -> &KeyCopy {
        self.inputs.copy(key).expect("a round has a copy of each key that it touched")
    }

    fn succeed(self) {
        self.jobs.into_iter().for_each(|(waiting, ending)| waiting.end(ending));
    }

    fn into_jobs(self) -> impl Iterator<Item = QueuedJob> {
        self.jobs.into_iter().map(|(waiting, _)| waiting).chain(self.takers)
    }

    /// Others wrote these keys first, or closed the series if there are none.
    fn lose(self, contended: &BTreeSet<Key>) {
        for mut waiting in self.into_jobs() {
            waiting.job.lose(contended);
            waiting.end(JobEnding::Lost);
        }
    }

    fn fail(self, failure: Failure) {
        self.into_jobs().for_each(|waiting| waiting.end(not_applied(failure)));
    }
}

impl<P: CoordinatorPort> Series<P> {
    pub async fn commit(&mut self, mut round: Round) -> Result<(), Stop> {
        let Round { effects, takes, .. } = &round;
        if effects.changed.is_empty() && takes.is_empty() {
            self.handle.requeue(std::mem::take(&mut round.takers).into_iter());
            return self.confirm(round).await;
        }
        if effects.touched.iter().any(|key| round.copy(key).origin == Origin::Observed) {
            round.into_jobs().for_each(|waiting| waiting.end(JobEnding::Rival(None)));
            return Ok(());
        }
        match effects.changed.first_key_value() {
            Some((key, state))
                if effects.touched.len() == 1
                    && takes.is_empty()
                    && !self.has_record
                    && round.copy(key).replaces.is_none() =>
            {
                self.replace(key.clone(), state.clone(), round).await;
                Ok(())
            }
            _ => self.write(round).await,
        }
    }

    /// Answers a round that writes nothing, if all that it read was current at one moment since its
    /// jobs arrived.
    async fn confirm(&mut self, round: Round) -> Result<(), Stop> {
        let (held, free): (Vec<&Key>, Vec<&Key>) =
            round.effects.touched.iter().partition(|key| self.handle.holds(key));
        let arrived = round.jobs.iter().map(|(waiting, _)| waiting.job.arrived).max();
        let reads: Vec<(&Key, &ReadSpan)> =
            free.iter().map(|key| (*key, &round.copy(key).read_span)).collect();
        let is_fresh = |key: &&Key| {
            round.copy(key).origin == Origin::Read
                && Some(round.copy(key).read_span.began) >= arrived
        };
        if held.is_empty() && free.iter().all(is_fresh) && is_snapshot(&reads) {
            round.succeed();
            return Ok(());
        }
        let checks = free.iter().map(async |key| {
            Ok(Some((*key).clone()).filter({
                let is_unchanged = self.is_unchanged(key, round.copy(key)).await?;
                move |_| !is_unchanged
            }))
        });
        let is_open = async {
            Ok(held.is_empty() || removed(Rule::ConfirmReadsOfHeldKeys) || self.is_open().await?)
        };
        let (changed, is_open) = join(try_join_all(checks), is_open).await;
        let held: Vec<Key> = held.into_iter().cloned().collect();
        match (changed, is_open) {
            (Ok(changed), Ok(is_open)) => {
                let changed: BTreeSet<Key> = changed.into_iter().flatten().collect();
                if !is_open {
                    round.lose(&changed);
                    return Err(Stop::Decided);
                }
                // A key that was taken has no copy until it has been read.
                let copies = Arc::make_mut(&mut self.copies);
                copies.extend(held.into_iter().map(|key| (key.clone(), round.copy(&key).clone())));
                copies.retain(|key, _| !changed.contains(key));
                if changed.is_empty() || removed(Rule::ValidateReads) {
                    round.succeed();
                } else {
                    round.lose(&changed);
                }
            }
            (Err(failure), _) | (_, Err(failure)) => round.fail(failure),
        }
        Ok(())
    }

    async fn is_unchanged(&self, key: &Key, copy: &KeyCopy) -> Result<bool, Failure> {
        let fetch = Fetch { data: Data::None, will_write: false };
        let state = match self.coordinator.fetch(key, fetch).await? {
            (now, None) => Some(now.state),
            (_, Some(Obstacle::Intent(intent))) => copy.replaces.and_then(|it| intent.outcome(it)),
            (_, Some(Obstacle::Lock)) => None,
        };
        Ok(state.is_some_and(|state| state.revision == copy.state.revision))
    }

    /// Nobody else touches the series' intents until its record is closed.
    async fn is_open(&self) -> Result<bool, Failure> {
        let (stored, _) = look(self.port(), &self.handle.id.record_key(), Data::All, false).await?;
        Ok(stored.state.value.as_ref().and_then(SeriesRecord::of).is_some_and(|it| !it.is_closed))
    }

    /// Commits a round on one key by one conditional write.
    async fn replace(&mut self, key: Key, new: KeyState, mut round: Round) {
        self.handle.requeue(std::mem::take(&mut round.takers).into_iter());
        let copy = round.copy(&key).clone();
        let replace = SeriesStep::Replace { read: copy.state.revision, new: new.clone() };
        let replace = round.effects.command_for(&key, Step::Series(replace));
        let reply = self.port().call(key.clone(), replace).await.and_then(|reply| decode(&reply));
        self.copies = Arc::default();
        match reply {
            Ok(SeriesReply::Done) => {
                // The jobs that have come meanwhile have read the key before this write.
                self.copies = Arc::new([(key, self.written(copy, Some(new)))].into());
                self.port().count(ProtocolEvent::RoundCommitted);
                round.succeed();
            }
            Ok(_) => round.lose(&[key].into()),
            Err(failure) if failure.may_be_applied() => {
                for waiting in round.into_jobs() {
                    let failed = Failed { failure, doubt: Some(Doubt::OnKey(key.clone())) };
                    let writes = waiting.job.writes();
                    waiting.end(if writes {
                        JobEnding::Failed(failed)
                    } else {
                        not_applied(failure)
                    });
                }
            }
            Err(failure) => round.fail(failure),
        }
    }

    /// The copy of a key that the round has just written.
    fn written(&self, copy: KeyCopy, new: Option<KeyState>) -> KeyCopy {
        let now = self.port().now().monotonic;
        KeyCopy {
            omitted_bytes: copy.omitted_bytes.filter(|_| new.is_none()),
            state: new.unwrap_or(copy.state),
            read_span: ReadSpan::between(now, now),
            origin: Origin::Written,
            replaces: Some(self.decision()).filter(|_| self.has_record),
            ..copy
        }
    }

    /// The keys that the round needs a new intent on. One that it holds and only read cannot change
    /// while the record is open, which the round's own write to the record shows.
    fn keys_to_place(&self, round: &Round) -> Vec<Key> {
        let needs_intent = |key: &&Key| {
            round.effects.changed.contains_key(*key)
                || !self.handle.holds(key) && !removed(Rule::IntentsOnKeysThatAreOnlyRead)
        };
        round.effects.touched.iter().filter(needs_intent).cloned().collect()
    }

    /// Sends the record and all intents at once. The round has committed when all are chosen.
    async fn write(&mut self, mut round: Round) -> Result<(), Stop> {
        let epoch = match self.record_epoch.clone().await {
            Ok(epoch) => epoch,
            Err(failure) => {
                round.fail(failure);
                return Err(Stop::Decided);
            }
        };
        let series = self.handle.id;
        let number = self.committed + 1;
        let began = self.port().now();
        let next_keys = self.keys_to_place(&round);
        let places = next_keys.iter().map(|key| {
            let copy = round.copy(key);
            let replaces =
                if self.handle.holds(key) { Some(self.decision()) } else { copy.replaces };
            let revision = copy.state.revision;
            let epoch = copy.group.epoch;
            let read = Basis { revision, epoch, time: round.time, replaces };
            let new = round.effects.changed.get(key).cloned();
            let place = Step::Series(SeriesStep::Place { series, round: number, read, new });
            (key.clone(), round.effects.command_for(key, place))
        });
        let places = places.collect();
        let takes = round.takes.iter().map(|(key, replaces)| {
            let is_loose = self.loose_keys.borrow().contains_key(key);
            let replaces = if is_loose { Some(self.decision()) } else { *replaces };
            (key.clone(), SeriesStep::Take { series, round: number, replaces })
        });
        let takes = takes.collect();
        let held = HeldKey { round: number, used_at: began.monotonic };
        let new_keys = || next_keys.iter().chain(round.takes.keys());
        self.handle.held.borrow_mut().extend(new_keys().map(|key| (key.clone(), held)));
        for key in &round.effects.touched {
            if let Some(held) = self.handle.held.borrow_mut().get_mut(key) {
                held.used_at = began.monotonic;
            }
        }
        self.coordinator.claim(&self.handle, new_keys());
        self.has_record = true;
        let record = SeriesRecord {
            committed: self.committed,
            is_closed: false,
            held_keys: self.keys_besides(&next_keys),
            next_keys: next_keys.clone(),
            next_time: round.time,
        };
        let advance = vec![(series.record_key(), SeriesStep::Advance { series, epoch, record })];
        let [advance, takes] = [advance, takes].map(|steps| self.coordinator.each_step(steps));
        let places = self.coordinator.each_command(places);
        let (advance, places, takes) = join3(advance, places, takes).await;

        // An intent that was refused, or surely not applied, is missing for good.
        let needed = || advance.iter().chain(&places);
        let refused: BTreeSet<Key> =
            needed().filter(|it| it.is_refused()).map(|it| it.key.clone()).collect();
        let failures = || needed().filter_map(|it| it.reply.as_ref().err().copied());
        if !refused.is_empty() {
            self.port().count(ProtocolEvent::RoundLost);
            round.lose(&refused);
            if removed(Rule::SendARoundOnlyAfterACommit) {
                self.committed = number;
                return Ok(());
            }
            // A key that refused its first intent has none to resolve.
            self.handle
                .held
                .borrow_mut()
                .retain(|key, _| !refused.contains(key) || self.committed > 0);
            return Err(if advance[0].is_refused() { Stop::Overtaken } else { Stop::Decided });
        }
        if let Some(failure) = failures().find(|failure| !failure.may_be_applied()) {
            round.fail(failure);
            return Err(Stop::Decided);
        }
        if failures().next().is_some() {
            round.takers.into_iter().for_each(|waiting| waiting.end(JobEnding::Again));
            return Err(Stop::Undecided(round.jobs));
        }
        assert!(
            next_keys.iter().all(|key| self.handle.holds(key)),
            "a committed round has an intent on each key that it lists"
        );
        self.committed = number;
        self.keep_copies(&mut round, &next_keys);
        let result = self.note_takes(takes, std::mem::take(&mut round.takers));
        self.port().count(ProtocolEvent::RoundCommitted);
        self.pace(began.monotonic);
        let contended: Vec<&Key> =
            places.iter().filter(|it| it.met_rival).map(|it| &it.key).collect();
        // The rival is on its way to a leader, which would have to force a busy series shut.
        let gives_way = self.coordinator.leader.is_none() && !contended.is_empty();
        if gives_way {
            self.coordinator.divert(contended.into_iter());
        }
        round.succeed();
        if gives_way {
            return Err(Stop::Decided);
        }
        self.release_idle_keys();
        result
    }

    fn keys_besides(&self, next_keys: &[Key]) -> Vec<Key> {
        let held = self.handle.held.borrow();
        let loose = self.loose_keys.borrow();
        let all = held.keys().chain(loose.keys().filter(|key| !held.contains_key(key)));
        all.filter(|key| next_keys.binary_search(key).is_err()).cloned().collect()
    }

    fn keep_copies(&mut self, round: &mut Round, placed: &[Key]) {
        let touched = round.effects.touched.iter().filter(|key| self.handle.holds(key));
        let copies = touched.map(|key| {
            let copy = round.copy(key).clone();
            let new = round.effects.changed.get(key).cloned();
            (
                key.clone(),
                if placed.binary_search(key).is_ok() { self.written(copy, new) } else { copy },
            )
        });
        let copies: Vec<_> = copies.collect();
        round.inputs = Default::default();
        let kept = Arc::make_mut(&mut self.copies);
        kept.retain(|key, _| self.handle.holds(key) && !round.takes.contains_key(key));
        kept.extend(copies);
    }

    fn note_takes(&mut self, replies: Vec<StepResult>, takers: Vec<QueuedJob>) -> Result<(), Stop> {
        if replies.iter().any(|it| it.reply.is_err()) {
            takers.into_iter().for_each(|waiting| waiting.end(not_applied(Failure::TooSlow)));
            return Err(Stop::Decided);
        }
        let refused: BTreeSet<Key> =
            replies.into_iter().filter(StepResult::is_refused).map(|it| it.key).collect();
        self.handle.held.borrow_mut().retain(|key, _| !refused.contains(key));
        let (blocked, ready): (Vec<_>, Vec<_>) =
            takers.into_iter().partition(|it| it.job.keys().any(|key| refused.contains(key)));
        for mut waiting in blocked {
            waiting.job.lose(&refused);
            waiting.end(JobEnding::Lost);
        }
        self.handle.requeue(ready.into_iter());
        Ok(())
    }

    /// A sidecar waits for its client's next transaction, for longer than a leader that needs the
    /// keys takes to close the series itself, so that the two do not race. A leader waits for the
    /// clients of every region to come back.
    fn pace(&mut self, round_began: Duration) {
        let now = self.port().now().monotonic;
        let tuning = self.port().tuning();
        let round = (now - round_began).min(self.port().patience());
        self.linger = match self.coordinator.leader {
            Some(_) => tuning.leader_linger + round,
            None => tuning.slack / 8 + 2 * round,
        };
        self.last_write = now;
    }

    /// Resolves the intents of earlier rounds, whose outcome the record now says, on keys that have
    /// not been used for a while.
    fn release_idle_keys(&mut self) {
        // When rounds are slow, a job could otherwise lose each key while it takes the next.
        let awaited = self.handle.hot_keys_in_queue();
        let is_idle = |key: &Key, held: &mut HeldKey| {
            held.round < self.committed
                && self.last_write > held.used_at + self.linger
                && !awaited.contains(key)
        };
        let idle: BTreeMap<Key, HeldKey> =
            self.handle.held.borrow_mut().extract_if(.., is_idle).collect();
        if idle.is_empty() {
            return;
        }
        Arc::make_mut(&mut self.copies).retain(|key, _| !idle.contains_key(key));
        let decision = Decision { committed: self.committed - 1, ..self.decision() };
        let steps = idle.keys().map(|key| (key.clone(), SeriesStep::Resolve(decision))).collect();
        self.loose_keys.borrow_mut().extend(idle.into_keys().map(|key| (key, decision.committed)));
        let coordinator = self.coordinator.clone();
        let loose_keys = self.loose_keys.clone();
        self.port().spawn(Box::pin(async move {
            for StepResult { key, reply, .. } in coordinator.each_step(steps).await {
                // The key may have been held and released again meanwhile.
                if reply.is_ok() && loose_keys.borrow().get(&key) == Some(&decision.committed) {
                    loose_keys.borrow_mut().remove(&key);
                }
            }
        }));
    }
}
