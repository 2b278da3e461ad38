//! The first half of a round: which jobs it takes, fetching their keys, and running them.
//!
//! Invariant: a run counts only if every key and finding that it used was at hand, or has since
//! been found missing as it assumed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::{join, join_all, try_join_all};

use super::coordinator::{Fetch, Obstacle, not_applied};
use super::execution::{Executed, Execution, Part, PartResult, ROUND_BYTES, ROUND_KEYS};
use super::inquiry::{Inquiry, MAX_INQUIRIES};
use super::intent::Decision;
use super::job::{Job, JobEnding};
use super::page_inputs::{MAX_RUNS_FOR_PAGES, PageNeeds};
use super::port::CoordinatorPort;
use super::program::{Effects, Inputs, KeyCopy, MAX_KEYS, MAX_READ_BYTES, Program};
use super::receipts::Lifetimes;
use super::recovery::Data;
use super::round_memory::RoundMemory;
use super::series::{Series, Stop};
use super::series_handle::QueuedJob;
use crate::protocol::command::failure::Failure;
use crate::protocol::ids::{Key, WallTime};

/// A job that still names new keys after this many runs leaves the round, so as not to hold it up.
const MAX_RUNS: usize = 4;

/// A round that is ready to commit.
pub(super) struct Round {
    pub inputs: Inputs,
    pub effects: Effects,
    /// Before any of its programs ran.
    pub time: WallTime,
    /// Each with what it gets if the round commits.
    pub jobs: Vec<(QueuedJob, JobEnding)>,
    /// Keys to take for jobs of the next round, each with the outcome of an intent that it has.
    pub takes: BTreeMap<Key, Option<Decision>>,
    /// Those jobs.
    pub takers: Vec<QueuedJob>,
}

/// A job in a round that is being put together.
struct RoundMember {
    waiting: QueuedJob,
    /// How many of its programs the round has room for.
    runnable: usize,
}

impl RoundMember {
    fn needs(&self) -> impl Iterator<Item = (&Key, bool)> {
        let job = &self.waiting.job;
        let programs = job.programs[..self.runnable].iter();
        let own = programs.flat_map(|it| it.keys.iter().map(|key| (key, it.command.needs_data)));
        own.chain(job.ticket.iter().map(|ticket| (&ticket.key, true)))
    }
}

/// What a round has to fetch before it can run.
#[derive(Default)]
struct RoundNeeds {
    keys: BTreeMap<Key, Data>,
    inquiries: BTreeSet<Inquiry>,
}

/// The size of the values that the members read, as far as it is known.
fn read_bytes(members: &[RoundMember], inputs: &Inputs) -> usize {
    let needs = members.iter().flat_map(RoundMember::needs);
    let keys: BTreeSet<&Key> = needs.filter(|(_, needs_data)| *needs_data).map(|it| it.0).collect();
    keys.into_iter().filter_map(|key| inputs.copy(key)).map(KeyCopy::bytes).sum()
}

/// For a round that gets no memory. If it is too large, its first program goes on alone, so that
/// only one which is too large by itself fails.
fn dismiss_for_memory(members: &mut Vec<RoundMember>, failure: Failure) {
    let programs: usize = members.iter().map(|member| member.runnable).sum();
    if failure.is_over_a_limit() && programs > 1 {
        members.drain(1..).for_each(|it| it.waiting.end(JobEnding::Again));
        members[0].runnable = 1;
    } else {
        members.drain(..).for_each(|it| it.waiting.end(JobEnding::Failed(failure.into())));
    }
}

impl<P: CoordinatorPort> Series<P> {
    pub async fn round(&mut self, jobs: Vec<QueuedJob>) -> Result<(), Stop> {
        let (takers, jobs) = self.split_off_takers(jobs);
        let mut takes = BTreeMap::new();
        for QueuedJob { job, .. } in &takers {
            let wanted = job.keys().filter(|key| job.hot_keys.contains(key));
            for key in wanted.filter(|key| !self.handle.holds(key)) {
                takes.insert(key.clone(), job.copies.get(key).and_then(|copy| copy.replaces));
            }
        }
        let mut inputs = Inputs { kept: self.copies.clone(), ..Inputs::default() };
        let members = self.admit(jobs, &mut inputs);
        let time = self.port().now().ordering();
        let mut memory = RoundMemory::default();
        let (effects, jobs) = self.run_to_completion(members, &mut inputs, &mut memory).await;
        takes.retain(|key, _| !effects.touched.contains(key));
        self.commit(Round { inputs, effects, time, jobs, takes, takers }).await
    }

    /// The jobs that must first take keys, and those that can run now.
    ///
    /// One refused intent aborts the whole round. So while a job that has lost before is waiting,
    /// the others take their keys too, rather than risk its round again.
    fn split_off_takers(&self, mut jobs: Vec<QueuedJob>) -> (Vec<QueuedJob>, Vec<QueuedJob>) {
        if self.coordinator.leader.is_none() {
            return (Vec::new(), jobs);
        }
        if jobs.iter().any(|waiting| waiting.job.losses > 1) {
            for QueuedJob { job, .. } in jobs.iter_mut().filter(|waiting| waiting.job.writes()) {
                job.hot_keys = job.keys().cloned().collect();
            }
        }
        jobs.into_iter().partition(|QueuedJob { job, .. }| {
            job.keys().any(|key| job.hot_keys.contains(key) && !self.handle.holds(key))
        })
    }

    /// Takes jobs, and programs within them, for as long as the round has room.
    fn admit(&self, jobs: Vec<QueuedJob>, inputs: &mut Inputs) -> Vec<RoundMember> {
        let mut members = Vec::new();
        let mut keys = BTreeSet::new();
        let mut bytes = 0;
        let mut jobs = jobs.into_iter();
        let now = self.port().now().wall;
        let round_bytes = ROUND_BYTES.min(self.port().max_reserved_bytes() / 4);
        while keys.len() < ROUND_KEYS
            && bytes < round_bytes
            && let Some(mut waiting) = jobs.next()
        {
            self.adopt_copies(&waiting.job, inputs);
            let bytes_of = |key: &Key| inputs.copy(key).map_or(0, KeyCopy::bytes);
            let mut runnable = 0;
            let mut excess = None;
            for program in waiting.job.programs.iter() {
                let read = program.keys.iter().filter(|_| program.command.needs_data);
                if program.keys.len() > MAX_KEYS {
                    excess = Some(Failure::TooManyKeys);
                } else if read.clone().map(bytes_of).sum::<usize>() > MAX_READ_BYTES {
                    excess = Some(Failure::TooLarge);
                }
                if excess.is_some() || keys.len() >= ROUND_KEYS || bytes >= round_bytes {
                    break;
                }
                bytes += read.filter(|key| !keys.contains(*key)).map(bytes_of).sum::<usize>();
                keys.extend(program.keys.iter().cloned());
                runnable += 1;
            }
            // A read that began before the job came may show sizes that have shrunk since.
            let is_outdated = |key: &Key| {
                !self.handle.holds(key)
                    && inputs.copy(key).is_some_and(|it| it.read_span.began < waiting.job.arrived)
            };
            match excess.filter(|_| runnable == 0) {
                Some(Failure::TooLarge) if waiting.job.keys().any(is_outdated) => {
                    waiting.end(JobEnding::Again);
                }
                Some(failure) => waiting.end(JobEnding::Failed(failure.into())),
                None => {
                    waiting.job.time.get_or_insert(now);
                    members.push(RoundMember { waiting, runnable });
                }
            }
        }
        self.handle.requeue(jobs);
        members
    }

    /// Of two copies of a key the later counts, except that none beats holding the key.
    fn adopt_copies(&self, job: &Job, inputs: &mut Inputs) {
        for (key, copy) in job.copies.iter().filter(|(key, _)| !self.handle.holds(key)) {
            if inputs.copy(key).is_none_or(|known| known.read_span.began < copy.read_span.began) {
                Arc::make_mut(&mut inputs.fetched).insert(key.clone(), copy.clone());
            }
        }
    }

    /// Runs the members, fetching what they turn out to need, until a run has lacked nothing.
    async fn run_to_completion(
        &mut self,
        mut members: Vec<RoundMember>,
        inputs: &mut Inputs,
        memory: &mut RoundMemory,
    ) -> (Effects, Vec<(QueuedJob, JobEnding)>) {
        // Programs name keys as they run, and these are fetched without large data at first.
        let mut named = RoundNeeds::default();
        let mut runs = 0;
        let mut runs_for_pages = 0;
        let mut latest: Option<Executed> = None;
        let mut made_bytes = 0;
        loop {
            let count = members.len();
            let read_bytes = read_bytes(&members, inputs);
            if let Err(failure) = memory.cover(self.port(), read_bytes.max(made_bytes)).await {
                dismiss_for_memory(&mut members, failure);
                made_bytes = 0;
                latest = None;
                continue;
            }
            let is_as_assumed =
                self.fetch_for(&mut members, std::mem::take(&mut named), inputs).await;
            if let Some(mut executed) = latest.filter(|_| is_as_assumed && members.len() == count) {
                self.last_revision = executed.last_revision;
                let lacks = executed.results.iter().flat_map(|result| &result.lacks);
                executed.effects.touched.extend(lacks.flat_map(|(_, it)| it.keys.iter().cloned()));
                return (executed.effects, self.pair_up(members, executed.results));
            }
            let mut executed = self.execute(&members, inputs).await;
            let page_needs = std::mem::take(&mut executed.page_needs);
            if !page_needs.is_empty() {
                // Its programs have gone on from made-up answers, so what else they lack means nothing.
                latest = None;
                runs_for_pages += 1;
                // Pages are not copied as often as whole values are.
                let bytes = read_bytes + page_needs.bytes() / 2;
                if let Err(failure) = memory.cover(self.port(), bytes).await {
                    dismiss_for_memory(&mut members, failure);
                    continue;
                }
                let failed = match runs_for_pages {
                    ..=MAX_RUNS_FOR_PAGES => self.supply_pages(page_needs, inputs).await,
                    _ => page_needs.into_keys(),
                };
                self.dismiss_for_pages(&mut members, &failed);
                continue;
            }
            // Whoever submitted the programs has reserved for what they carry. A result that is
            // larger than that is dropped, and made again once there is room for it.
            let programs = members.iter().flat_map(|it| &it.waiting.job.programs[..it.runnable]);
            made_bytes = executed.made_bytes.saturating_sub(programs.map(Program::size).sum());
            if !memory.covers(self.port(), made_bytes) {
                latest = None;
                continue;
            }
            runs += 1;
            let may_go_on = runs < MAX_RUNS || members.len() == 1;
            let count = members.len();
            members = self.note_lacks(members, &executed, (inputs, may_go_on), &mut named);
            latest = Some(executed).filter(|_| members.len() == count);
        }
    }

    /// Returns the keys whose pages cannot be had.
    async fn supply_pages(&self, needs: PageNeeds, inputs: &mut Inputs) -> BTreeSet<Key> {
        let mut pages = std::mem::take(&mut inputs.pages);
        let failed = pages.supply(self.port(), needs, |key| Some(inputs.copy(key)?.group)).await;
        inputs.pages = pages;
        failed
    }

    /// The members that use those keys leave. The copies of the keys are likely out of date.
    fn dismiss_for_pages(&mut self, members: &mut Vec<RoundMember>, failed: &BTreeSet<Key>) {
        if failed.is_empty() {
            return;
        }
        let has_failed = |member: &mut RoundMember| member.needs().any(|it| failed.contains(it.0));
        // A key that is only in the series' copies may have been named by any member's script.
        let is_any_to_blame = members.iter_mut().any(has_failed);
        members
            .extract_if(.., |member| !is_any_to_blame || has_failed(member))
            .for_each(|it| it.waiting.end(not_applied(Failure::TooSlow)));
        Arc::make_mut(&mut self.copies).retain(|key, _| !failed.contains(key));
    }

    async fn execute(&self, members: &[RoundMember], inputs: &Inputs) -> Executed {
        let now = self.port().now();
        let parts =
            members.iter().map(|RoundMember { waiting: QueuedJob { job, .. }, runnable }| Part {
                programs: job.programs.clone(),
                runnable: *runnable,
                time: job.time.unwrap_or(now.wall),
                ticket: job.ticket.clone(),
            });
        let execution = Execution {
            machine: self.port().machine(),
            inputs: inputs.clone(),
            parts: parts.collect(),
            last_revision: self.last_revision,
            now: now.ordering(),
            lifetimes: Lifetimes::new(self.port().tuning()),
            page_cache: self.port().page_cache(),
            page_window_bytes: self.port().tuning().page_window_bytes,
        };
        self.port().compute(move || execution.run()).await
    }

    /// Adds what the programs lacked to `named` and to their keys. Returns the members that stay.
    fn note_lacks(
        &self,
        members: Vec<RoundMember>,
        executed: &Executed,
        (inputs, may_go_on): (&Inputs, bool),
        named: &mut RoundNeeds,
    ) -> Vec<RoundMember> {
        let mut results = executed.results.iter();
        let mut staying = Vec::new();
        for mut member in members {
            let lacks = results.next().map_or(&[][..], |result| &result.lacks);
            let job = &mut member.waiting.job;
            let mut ending = None;
            for (index, lacks) in lacks {
                let program = &mut Arc::make_mut(&mut job.programs)[*index];
                program.command.needs_data |= lacks.data;
                let keys = &mut program.keys;
                *keys = Vec::from_iter(&BTreeSet::from_iter(keys.drain(..)) | &lacks.keys);
                // A key that is at hand and still lacking is large, and needs room in a round.
                let is_large = lacks.keys.iter().any(|key| inputs.copy(key).is_some());
                let inquiries = lacks.inquiries.len() + inputs.findings.len();
                if inquiries > MAX_INQUIRIES && *index == 0 && executed.results.len() == 1
                    || lacks.inquiries.len() > MAX_INQUIRIES && *index == 0
                {
                    ending = Some(JobEnding::Failed(Failure::TooManyInquiries.into()));
                } else if lacks.inquiries.len() > MAX_INQUIRIES {
                    Arc::make_mut(&mut job.programs).truncate(*index);
                    ending = Some(JobEnding::Again);
                } else if !may_go_on || is_large || lacks.data || keys.len() > MAX_KEYS {
                    ending = Some(JobEnding::Again);
                }
                if ending.is_some() {
                    break;
                }
            }
            if let Some(ending) = ending {
                member.waiting.end(ending);
                continue;
            }
            for (_, lacks) in lacks {
                named.keys.extend(lacks.keys.iter().map(|key| (key.clone(), Data::IfSmall)));
                named.inquiries.extend(lacks.inquiries.iter().cloned());
            }
            staying.push(member);
        }
        staying
    }

    /// Fetches all that the members need. One whose key cannot be had at once leaves, to wait for
    /// that on its own. Returns whether all of it was missing or empty, as a run takes it to be.
    async fn fetch_for(
        &self,
        members: &mut Vec<RoundMember>,
        mut wants: RoundNeeds,
        inputs: &mut Inputs,
    ) -> bool {
        let named: BTreeSet<Key> = wants.keys.keys().cloned().collect();
        for (key, needs_data) in members.iter().flat_map(RoundMember::needs) {
            if !inputs.has(key, needs_data) && !named.contains(key) {
                let data = wants.keys.entry(key.clone()).or_insert(Data::None);
                *data = if needs_data { Data::All } else { *data };
            }
        }
        let will_write = members.iter().any(|member| member.waiting.job.writes());
        let fetches = wants.keys.iter().map(async |(key, data)| {
            (key, self.fetch_now(key, Fetch { data: *data, will_write }).await)
        });
        let findings = wants
            .inquiries
            .iter()
            .map(async |inquiry| Ok((inquiry.clone(), self.port().inquire(inquiry).await?)));
        let (fetched, findings) = join(join_all(fetches), try_join_all(findings)).await;

        let mut is_as_assumed = true;
        let mut unavailable = BTreeMap::new();
        for (key, result) in fetched {
            match result {
                Ok(Some(copy)) => {
                    is_as_assumed &= copy.state.value.is_none() && named.contains(key);
                    Arc::make_mut(&mut inputs.fetched).insert(key.clone(), copy);
                }
                other => _ = unavailable.insert(key, other.err()),
            }
        }
        let failure: Option<Failure> = findings.as_ref().err().copied();
        for (inquiry, finding) in findings.unwrap_or_default() {
            is_as_assumed &= finding.is_nothing();
            inputs.findings.insert(inquiry, finding);
        }
        for member in std::mem::take(members) {
            let problem = member.needs().find_map(|(key, _)| unavailable.get(key)).copied();
            match failure.map(Some).or(problem) {
                Some(failure) => member.waiting.end(failure.map_or(JobEnding::Again, not_applied)),
                None => members.push(member),
            }
        }
        is_as_assumed
    }

    /// `None` if an intent is in the way whose outcome this node would have to find out.
    async fn fetch_now(&self, key: &Key, mut fetch: Fetch) -> Result<Option<KeyCopy>, Failure> {
        // The promise on a key that it holds is worth more than a new one.
        fetch.will_write &= !self.handle.holds(key);
        let (copy, obstacle) = self.coordinator.fetch(key, fetch).await?;
        Ok(match obstacle {
            None => Some(copy),
            Some(Obstacle::Lock) => None,
            Some(Obstacle::Intent(intent)) => {
                let decision = match intent.series.number {
                    own if own == self.handle.id.number => {
                        Some(self.decision()).filter(|it| intent.round <= it.committed)
                    }
                    other => self.coordinator.known_decision(other),
                };
                decision.map(|decision| copy.decided(*intent, decision))
            }
        })
    }

    pub fn decision(&self) -> Decision {
        Decision { series: self.handle.id.number, committed: self.committed, is_closed: false }
    }

    /// Members that the execution had no room for go back to the queue.
    fn pair_up(
        &self,
        mut members: Vec<RoundMember>,
        results: Vec<PartResult>,
    ) -> Vec<(QueuedJob, JobEnding)> {
        self.handle.requeue(members.split_off(results.len()).into_iter().map(|it| it.waiting));
        let endings = results.into_iter().map(|result| {
            result.replies.map_or(JobEnding::Failed(Failure::Forgotten.into()), JobEnding::Done)
        });
        members.into_iter().map(|member| member.waiting).zip(endings).collect()
    }
}
