//! One ballot at its one proposer: Phase 1, any write-back, then one version after another. A
//! front-end, its delegate and a key's leader all propose through this.
//!
//! Phase 1a waits for a small quorum of promises. If one of them shows a proposal that may have
//! been chosen, Phase 1b waits for more, until that proposal can be ruled out or decoded. A decoded
//! one is proposed again first, which is the write-back. Phase 2 sends each site its split, and
//! waits for a quorum of votes.
//!
//! Invariant: a ballot proposes a new value only on top of the latest chosen version, and at most
//! one value for each version. Paper: sections 3.3.1 and 3.4, and figure 5.

use std::time::Duration;

use bytes::Bytes;

use super::ballot::Ballot;
use super::next_version::{Base, Built, Needs, NewVersion, PendingBatch, build};
use super::page_supply::PageSupply;
use super::purpose::Purpose;
use super::quorum_replies::{Availability, QuorumReplies};
use super::record::{Header, Record, Slot, Split};
use crate::plan::{Layout, SiteId};
use crate::protocol::command::value::Value;
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Peer, SiteSet, Uid};
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::message::{BatchOutcome, KeyMessage, Proposal, Refusal};
use crate::protocol::pages::page::total_size;
use crate::protocol::pages::split::PageSplit;
use crate::protocol::sabotage::{Rule, removed};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Proposer {
    ballot: Ballot,
    with_body: bool,
    replies: QuorumReplies,
    supply: PageSupply,
    phase: Phase,
    phase_began: Duration,
    refused: SiteSet,
    outbid_by: Ballot,
    has_proposed: bool,
    /// Hears more sites out before a write-back, which may then prove needless.
    is_thorough: bool,
    /// A site has said that the key may only be sealed.
    is_closed: bool,
    moving_bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Gathering,
    Proposing {
        header: Header,
        body: Bytes,
        votes: SiteSet,
        outcomes: Vec<(Uid, BatchOutcome)>,
    },
    /// This ballot chose `base`, so its promises cover the next version too.
    Holding {
        base: Slot,
        body: Option<Bytes>,
    },
}

pub enum ProposerProgress {
    Waiting,
    /// These batches are done, and have left the list.
    Answered(Vec<(PendingBatch, BatchOutcome)>),
    /// The ballot cannot win.
    Lost,
    /// The batches write nothing, so only a new Phase 1 can show that their answers are current.
    NeedsFreshQuorum,
}

/// The versions whose splits a site sends along with its promise.
pub fn sent_with_promise(record: &Record, with_body: bool) -> impl Iterator<Item = &Header> {
    let open = record.open.as_ref().map(|slot| slot.header.id);
    record.stored_splits().filter(move |header| {
        header.coded_len() <= SMALL_BODY_BYTES && (with_body || open == Some(header.id))
    })
}

impl Proposer {
    /// Runs a ballot whose `Prepare` another node has sent.
    pub fn delegated(key: Key, ballot: Ballot, with_body: bool, env: &Env) -> Self {
        Self {
            ballot,
            with_body,
            replies: QuorumReplies::new(key, ballot.id),
            supply: PageSupply::default(),
            phase: Phase::Gathering,
            phase_began: env.now.monotonic,
            refused: SiteSet::default(),
            outbid_by: Ballot::default(),
            has_proposed: false,
            is_thorough: false,
            is_closed: false,
            moving_bytes: 0,
        }
    }

    pub fn start(key: Key, ballot: Ballot, with_body: bool, env: &mut Env) -> Self {
        env.broadcast(&key, &KeyMessage::Prepare { ballot, delegate: None, with_body });
        Self::delegated(key, ballot, with_body, env)
    }

    /// Goes on under the ballot of `chosen`, whose proposer must have proposed nothing after it.
    pub(crate) fn resume(key: Key, chosen: Slot, body: Option<Bytes>, env: &Env) -> Self {
        let ballot = chosen.ballot;
        Self {
            phase: Phase::Holding { base: chosen, body },
            ..Self::delegated(key, ballot, false, env)
        }
    }

    /// The version that this ballot has just chosen, and its body.
    pub(crate) fn chosen(&self) -> Option<(&Slot, Option<&Bytes>)> {
        match &self.phase {
            Phase::Holding { base, body } => Some((base, body.as_ref())),
            _ => None,
        }
    }

    /// For a ballot after a lost one. A site with a full disk refuses the write-back of a value
    /// that it lacks, unless the promises of all reachable sites fail to rule that value out.
    pub(crate) fn thorough_if(self, is_thorough: bool) -> Self {
        Self { is_thorough, ..self }
    }

    /// The highest ballot that a refusal named.
    pub(crate) fn outbid_by(&self) -> Ballot {
        self.outbid_by
    }

    pub(crate) fn has_proposed(&self) -> bool {
        self.has_proposed
    }

    /// The most that the ballot has had to move for one version.
    pub(crate) fn moving_bytes(&self) -> usize {
        self.moving_bytes
    }

    pub(crate) fn is_overdue(&self, env: &Env) -> bool {
        let is_proposing = matches!(self.phase, Phase::Proposing { .. });
        let lease = if is_proposing { env.lease(&self.replies.key) } else { Duration::ZERO };
        env.now.monotonic >= self.phase_began + env.patience(self.moving_bytes) + lease
    }

    pub fn receive(&mut self, from: SiteId, message: KeyMessage, env: &Env) {
        let is_closed = matches!(message, KeyMessage::ClosedPromise { .. });
        match (message, &mut self.phase) {
            (
                KeyMessage::Promise { ballot, report }
                | KeyMessage::ClosedPromise { ballot, report },
                Phase::Gathering,
            ) if ballot == self.ballot => {
                self.is_closed |= is_closed;
                self.replies.expect(from, sent_with_promise(&report.record, self.with_body));
                self.replies.add_promise(from, report);
            }
            (KeyMessage::Split { tag, value, split }, Phase::Gathering | Phase::Holding { .. })
                if tag == self.ballot.id =>
            {
                self.replies.add_split(from, value, split, env);
            }
            (pages @ KeyMessage::Pages { .. }, _) => self.supply.receive(from, pages, env),
            (KeyMessage::Accepted { ballot, value }, Phase::Proposing { header, votes, .. })
                if ballot == self.ballot && value == header.id =>
            {
                votes.insert(from);
            }
            (KeyMessage::Refused { tag, reason }, _) if tag == self.ballot.id => {
                self.refused.insert(from);
                // One that no other site would promise cannot be beaten, only worked around.
                if let Refusal::Outbid(ballot) = reason
                    && !env.is_too_far_ahead(ballot.time)
                {
                    self.outbid_by = self.outbid_by.max(ballot);
                }
            }
            _ => {}
        }
    }

    /// To be called until it answers no more, after every message and change to `batches`.
    pub fn advance(&mut self, batches: &mut Vec<PendingBatch>, env: &mut Env) -> ProposerProgress {
        let layout = env.layout(&self.replies.key);
        if let Some(outcomes) = self.take_if_chosen(&layout, env)
            && !outcomes.is_empty()
        {
            return answer(batches, outcomes);
        }
        if self.cannot_win(&layout, env) {
            return ProposerProgress::Lost;
        }
        match &self.phase {
            _ if batches.is_empty() => ProposerProgress::Waiting,
            Phase::Proposing { .. } => ProposerProgress::Waiting,
            Phase::Holding { base, body } => {
                let body = body.clone().or_else(|| self.replies.body(&base.header, env));
                self.build_on(Some(base.clone()), body, batches, env)
            }
            Phase::Gathering => self.finish_phase1(&layout, batches, env),
        }
    }

    fn take_if_chosen(
        &mut self,
        layout: &Layout,
        env: &mut Env,
    ) -> Option<Vec<(Uid, BatchOutcome)>> {
        let Phase::Proposing { header, body, votes, outcomes } = &mut self.phase else {
            return None;
        };
        if votes.len() < layout.quorums.phase2 {
            return None;
        }
        let chosen = KeyMessage::Chosen { ballot: self.ballot, header: header.clone() };
        env.broadcast(&self.replies.key, &chosen);
        let outcomes = std::mem::take(outcomes);
        let base = Slot::bare(self.ballot, header.clone());
        self.phase = Phase::Holding { base, body: Some(std::mem::take(body)) };
        self.phase_began = env.now.monotonic;
        Some(outcomes)
    }

    fn cannot_win(&self, layout: &Layout, env: &Env) -> bool {
        let votes = match self.phase {
            Phase::Proposing { votes, .. } => votes,
            _ => SiteSet::default(),
        };
        let may_vote =
            |site| votes.contains(site) || env.reaches(site) && !self.refused.contains(site);
        !self.refused.is_empty()
            && layout.sites.iter().filter(|site| may_vote(**site)).count() < layout.quorums.phase2
    }

    fn finish_phase1(
        &mut self,
        layout: &Layout,
        batches: &mut Vec<PendingBatch>,
        env: &mut Env,
    ) -> ProposerProgress {
        if self.replies.reports.len() < layout.quorums.phase1a {
            return self.await_promises(layout, env);
        }
        let base = self.replies.highest_done().cloned();
        if let Some(open) = self.possibly_chosen(base.as_ref(), layout) {
            let is_early = env.now.monotonic < self.phase_began + env.patience(0) / 2;
            if self.is_thorough && is_early && self.more_may_promise(layout, env) {
                return ProposerProgress::Waiting;
            }
            match self.fetch_proposal(open, env) {
                Availability::Ready(mut version) => {
                    if self.cannot_avoid_write_back(&version.header, layout, batches, env) {
                        version.purpose = version.purpose.max(Purpose::WriteBack);
                    }
                    if self.replies.reports.len() > layout.quorums.phase1a {
                        env.count(ProtocolEvent::Phase1b);
                    }
                    env.count(ProtocolEvent::WriteBack);
                    return self.propose(base, version, Vec::new(), batches, env);
                }
                _ if removed(Rule::WaitForPhase1b) => {}
                Availability::Coming => return ProposerProgress::Waiting,
                Availability::Unobtainable => return self.await_promises(layout, env),
            }
        }
        let body = base.as_ref().and_then(|base| self.replies.body(&base.header, env));
        self.build_on(base, body, batches, env)
    }

    /// Whether no further promise can rule the value out. One of the waiting batches' own does not
    /// count, or a mere retry would get any write past a full disk.
    fn cannot_avoid_write_back(
        &self,
        header: &Header,
        layout: &Layout,
        batches: &[PendingBatch],
        env: &Env,
    ) -> bool {
        let is_waiting = |batch| batches.iter().any(|pending| pending.batch.id == batch);
        !self.more_may_promise(layout, env)
            && !header.recent.iter().any(|receipt| is_waiting(receipt.batch))
            && !removed(Rule::FullDisksTakeWriteBacks)
    }

    fn more_may_promise(&self, layout: &Layout, env: &Env) -> bool {
        let is_silent =
            |site| !self.replies.reports.contains_key(&site) && !self.refused.contains(site);
        layout.sites.iter().any(|site| env.reaches(*site) && is_silent(*site))
    }

    fn await_promises(&self, layout: &Layout, env: &Env) -> ProposerProgress {
        if self.more_may_promise(layout, env) || self.refused.is_empty() {
            ProposerProgress::Waiting
        } else {
            ProposerProgress::Lost
        }
    }

    /// Of the open values that a Phase 2 quorum could hold, the one with the highest ballot. Once
    /// a Phase 1b quorum has promised, each such value has `k` splits among the promises.
    fn possibly_chosen(&self, base: Option<&Slot>, layout: &Layout) -> Option<Header> {
        let open = self.replies.reports.values().filter_map(|report| report.record.open.as_ref());
        let open: Vec<&Slot> = open.filter(|slot| slot.may_follow(base)).collect();
        let silent = layout.sites.len().saturating_sub(self.replies.reports.len());
        let holders = |slot: &Slot| open.iter().filter(|it| it.header.id == slot.header.id).count();
        let possible = open.iter().filter(|slot| holders(slot) + silent >= layout.quorums.phase2);
        possible.max_by_key(|slot| slot.ballot).map(|slot| slot.header.clone())
    }

    fn fetch(&mut self, header: &Header, env: &mut Env) -> Availability<Bytes> {
        self.moving_bytes = self.moving_bytes.max(header.coded_len());
        self.replies.fetch(header, env)
    }

    fn fetch_proposal(&mut self, header: Header, env: &mut Env) -> Availability<NewVersion> {
        let body = match self.fetch(&header, env) {
            Availability::Ready(body) => body,
            Availability::Coming => return Availability::Coming,
            Availability::Unobtainable => return Availability::Unobtainable,
        };
        match self.supply.new_pages_of(&self.replies.key, self.ballot.id, &header, env) {
            Availability::Ready(pages) => {
                let purpose = match pages.len() {
                    0 | 1 => Purpose::of_change(None, Value::of(&header, Some(&body)).as_ref()),
                    _ => Purpose::NewData,
                };
                Availability::Ready(NewVersion { header, body, pages, purpose })
            }
            Availability::Coming => {
                self.moving_bytes = self.moving_bytes.max(self.supply.moving_bytes);
                Availability::Coming
            }
            Availability::Unobtainable => Availability::Unobtainable,
        }
    }

    fn build_on(
        &mut self,
        base: Option<Slot>,
        body: Option<Bytes>,
        batches: &mut Vec<PendingBatch>,
        env: &mut Env,
    ) -> ProposerProgress {
        let foundation = match &base {
            Some(base) => Base::Version { header: &base.header, body: body.as_ref() },
            None => Base::Nothing {
                born: self.ballot.time,
                erased_through: self.replies.erased_through(),
            },
        };
        let Built { version, outcomes } = loop {
            match self.supply.advance(env) {
                Availability::Ready(()) => {}
                Availability::Coming => return ProposerProgress::Waiting,
                // A newer version has replaced the base, unless too many sites are out of reach.
                Availability::Unobtainable => return ProposerProgress::Lost,
            }
            let key = &self.replies.key;
            let pages = std::mem::take(&mut self.supply.pages);
            match build(key, &foundation, self.is_closed, batches, pages, env) {
                Ok(built) => break built,
                Err(Needs::Pages(lacks)) => {
                    self.supply.pages = lacks.used;
                    let ids = lacks.lacking.into_values().flatten();
                    self.supply.start_fetch(key, self.ballot.id, ids);
                    self.moving_bytes = self.moving_bytes.max(self.supply.moving_bytes);
                    self.phase_began = env.now.monotonic;
                }
                Err(Needs::Body) => {
                    return match base.map(|base| self.fetch(&base.header, env)) {
                        Some(Availability::Coming) => ProposerProgress::Waiting,
                        _ => ProposerProgress::Lost,
                    };
                }
            }
        };
        self.supply = PageSupply::default();
        let reads_stale_state = batches.iter().zip(&outcomes).any(|(pending, outcome)| {
            !pending.precedes_phase1
                && matches!(outcome, BatchOutcome::Done { recorded: false, .. })
        });
        let outcomes = batches.iter().map(|pending| pending.batch.id).zip(outcomes).collect();
        match version {
            Some(version) => self.propose(base, version, outcomes, batches, env),
            None if reads_stale_state => ProposerProgress::NeedsFreshQuorum,
            None => answer(batches, outcomes),
        }
    }

    fn propose(
        &mut self,
        previous: Option<Slot>,
        NewVersion { header, body, pages, purpose }: NewVersion,
        outcomes: Vec<(Uid, BatchOutcome)>,
        batches: &[PendingBatch],
        env: &mut Env,
    ) -> ProposerProgress {
        let key = &self.replies.key;
        let ballot = self.ballot;
        let layout = env.layout(key);
        let has_promises = match self.phase {
            Phase::Gathering => self.replies.reports.len() >= layout.quorums.phase1a,
            Phase::Holding { .. } => true,
            Phase::Proposing { .. } => false,
        };
        assert!(has_promises, "a ballot proposes after Phase 1, and one version at a time");
        let front_ends = batches
            .iter()
            .filter(|pending| pending.batch.writes())
            .map(|pending| pending.batch.id.origin);
        let front_ends: Vec<_> = front_ends.filter(|it| Peer::FrontEnd(*it) != env.me).collect();
        let splits = (header.coded_len() > 0).then(|| env.code(key).encode(&body));
        let mut page_splits = vec![Vec::new(); layout.sites.len()];
        for page in &pages {
            let splits = PageSplit::all_of(page, env.code(key));
            page_splits.iter_mut().zip(splits).for_each(|(of_site, split)| of_site.push(split));
        }
        for (index, (site, page_splits)) in layout.sites.iter().zip(page_splits).enumerate() {
            let proposal = Proposal {
                ballot,
                previous: previous.clone(),
                header: header.clone(),
                split: splits.as_ref().map(|all| Split::new(header.id, index, all[index].clone())),
                front_ends: front_ends.clone(),
            };
            let propose = match page_splits.is_empty() {
                _ if purpose != Purpose::NewData && (header.adds_data() || pages.len() > 1) => {
                    KeyMessage::ProposeFor(purpose, proposal, page_splits)
                }
                true => KeyMessage::Propose(proposal),
                false => KeyMessage::ProposeWithPages(proposal, page_splits),
            };
            env.send(Peer::Site(*site), key, propose);
        }
        self.has_proposed = true;
        self.moving_bytes = self.moving_bytes.max(header.coded_len() + total_size(&pages));
        self.supply = PageSupply::default();
        self.replies = QuorumReplies::new(key.clone(), ballot.id);
        self.phase = Phase::Proposing { header, body, votes: SiteSet::default(), outcomes };
        self.phase_began = env.now.monotonic;
        ProposerProgress::Waiting
    }

    /// Restarts the clock of a ballot that has been waiting for work rather than for sites.
    pub(crate) fn wake(&mut self, env: &Env) {
        if !matches!(self.phase, Phase::Proposing { .. }) {
            self.phase_began = env.now.monotonic;
        }
    }
}

fn answer(batches: &mut Vec<PendingBatch>, outcomes: Vec<(Uid, BatchOutcome)>) -> ProposerProgress {
    let answered = outcomes.into_iter().filter_map(|(batch, outcome)| {
        let position = batches.iter().position(|pending| pending.batch.id == batch)?;
        Some((batches.remove(position), outcome))
    });
    ProposerProgress::Answered(answered.collect())
}
