//! A linearizable read that writes nothing, usually in one round trip to the nearest sites.
//!
//! It asks a Phase 1a quorum. If a write is in flight there, it asks the other sites, and then the
//! nearest again. If that settles nothing, the front-end sends the read through the write path.
//!
//! Invariant: it returns a version only if that is chosen, and if sites that include one of every
//! Phase 2 quorum have reported nothing after it. Paper: section 3.4 and figure 5.
//!
//! The paper's reader asks all sites at once. Asking only the nearest saves most of a read's
//! messages, and costs a second round trip when a write is in flight.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::ballot::ValueId;
use super::quorum_replies::{Availability, QuorumReplies};
use super::read_span::{ReadSpan, Unchanged};
use super::record::Slot;
use crate::plan::SiteId;
use crate::protocol::env::{Env, transfer_time};
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Peer, SiteSet, Uid, WallTime};
use crate::protocol::limits::SMALL_BODY_BYTES;
use crate::protocol::message::{KeyMessage, Report};
use crate::protocol::sabotage::{Rule, removed};

/// A longer split may not be in the same packet as its report.
const ONE_PACKET_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reader {
    replies: QuorumReplies,
    /// A longer body is left where it is.
    body_limit: usize,
    wants_lease: bool,
    /// The position among the evidence of each report that came with a lease, and its length.
    grants: Vec<(usize, Duration)>,
    wants_order: bool,
    /// The position among the evidence of each report that says for how long it has held.
    spans: Vec<(usize, Unchanged)>,
    began: Duration,
    /// The nearest sites, until each has sent all that it owes or been found late.
    timed: Vec<TimedSite>,
    stage: ReadStage,
    /// The sites of this stage that have yet to reply.
    awaited: Vec<SiteId>,
    /// Those of them that were asked for a header alone.
    spared: SiteSet,
    stage_began: Duration,
    /// Every report so far: each shows a moment within the read, so each counts.
    evidence: Vec<(SiteId, Arc<Report>)>,
    /// Set for a rebuild: only sites that have stored this fence of that site count.
    witness: Option<(SiteId, WallTime)>,
    moving_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct TimedSite {
    site: SiteId,
    /// `None` once only its split is awaited.
    asked_at: Option<Duration>,
    late_at: Duration,
}

#[derive(Default)]
pub struct ReadOptions {
    pub body_limit: usize,
    /// A body that need not be sent again.
    pub held: Option<(ValueId, Bytes)>,
    pub lease: bool,
    /// What it takes to order the read with others. A lease comes without it.
    pub order: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum ReadStage {
    Nearest,
    Everyone,
    /// By the time the far sites have replied, the near ones have usually learned the outcome.
    NearestAgain,
}

#[allow(clippy::large_enum_variant, reason = "it is matched at once, never stored")]
pub enum ReadProgress {
    Waiting,
    /// The key holds nothing, not even a tombstone.
    Nothing,
    /// The body is `None` if it is over the limit.
    Found(Slot, Option<Bytes>),
    /// Only the write path can settle it.
    Undecided,
}

impl Reader {
    pub fn start(key: Key, wants: ReadOptions, env: &mut Env) -> Self {
        let mut reader = Self {
            replies: QuorumReplies::new(key, env.new_id()),
            body_limit: wants.body_limit,
            wants_lease: wants.lease,
            grants: Vec::new(),
            wants_order: wants.order,
            spans: Vec::new(),
            began: env.now.monotonic,
            timed: Vec::new(),
            stage: ReadStage::Nearest,
            awaited: Vec::new(),
            spared: SiteSet::default(),
            stage_began: env.now.monotonic,
            evidence: Vec::new(),
            witness: None,
            moving_bytes: 0,
        };
        reader.replies.held = wants.held;
        reader.enter(ReadStage::Nearest, env);
        reader
    }

    pub(crate) fn trusting_only_witnesses_of(self, site: SiteId, fence_time: WallTime) -> Self {
        Self { witness: Some((site, fence_time)), ..self }
    }

    pub(crate) fn tag(&self) -> Uid {
        self.replies.tag
    }

    pub(crate) fn is_wide(&self) -> bool {
        self.stage != ReadStage::Nearest
    }

    /// The size of the body that the read is waiting for.
    pub(crate) fn moving_bytes(&self) -> usize {
        self.moving_bytes
    }

    pub(crate) fn erased_through(&self) -> WallTime {
        self.replies.erased_through()
    }

    /// The longest body that a site sends unasked in this stage.
    fn unasked_limit(&self, site: SiteId) -> usize {
        match self.stage {
            _ if self.spared.contains(site) => 0,
            ReadStage::Nearest => self.body_limit,
            _ => self.body_limit.min(SMALL_BODY_BYTES),
        }
    }

    fn enter(&mut self, stage: ReadStage, env: &mut Env) {
        let layout = env.layout(&self.replies.key);
        self.awaited = env.nearest(&layout);
        match stage {
            ReadStage::Everyone => {
                self.awaited.retain(|site| !self.replies.reports.contains_key(site))
            }
            _ => self.awaited.truncate(layout.quorums.phase1a),
        }
        self.stage = stage;
        self.stage_began = env.now.monotonic;
        let needless = self.awaited.iter().skip(layout.data_splits).filter(|_| !self.is_wide());
        self.spared = needless.copied().collect();
        self.timed.clear();
        for site in self.awaited.clone() {
            self.ask(site, env);
            env.latency.earn(env.tuning.hedge_percent);
        }
    }

    fn ask(&mut self, site: SiteId, env: &mut Env) {
        let tag = self.tag();
        let body_limit = self.unasked_limit(site).try_into().unwrap_or(u32::MAX);
        let read = match (self.replies.held.as_ref().map(|it| it.0), self.wants_lease) {
            (held, false) if self.wants_order => KeyMessage::OrderedRead { tag, body_limit, held },
            (None, false) => KeyMessage::Read { tag, body_limit },
            (held, wants_lease) => KeyMessage::Reread { tag, body_limit, held, wants_lease },
        };
        env.send(Peer::Site(site), &self.replies.key, read);
        env.count(ProtocolEvent::ReadRequest);
        if !self.is_wide() && matches!(env.me, Peer::FrontEnd(_)) {
            self.time(site, Some(env.now.monotonic), env.latency.limit(site), env);
        }
    }

    fn time(
        &mut self,
        site: SiteId,
        asked_at: Option<Duration>,
        limit: Option<Duration>,
        env: &mut Env,
    ) {
        let late_at = limit.map(|limit| env.now.monotonic + limit);
        self.timed.push(TimedSite { site, asked_at, late_at: late_at.unwrap_or(Duration::MAX) });
        let alarm = late_at.filter(|_| env.tuning.hedge_percent > 0);
        env.alarms.extend(alarm.map(|due| Reverse((due, self.replies.key.clone()))));
    }

    /// Notes how long the site took, and goes on timing it if that many bytes are still to come.
    fn stop_timing(&mut self, site: SiteId, owed_bytes: usize, env: &mut Env) {
        let Some(position) = self.timed.iter().position(|timed| timed.site == site) else { return };
        if let Some(asked_at) = self.timed.swap_remove(position).asked_at {
            env.latency.note(site, env.now.monotonic - asked_at, env.now.monotonic);
        }
        if (ONE_PACKET_BYTES..=SMALL_BODY_BYTES).contains(&owed_bytes) {
            let limit = env.latency.limit(site).map(|it| it / 4 + transfer_time(owed_bytes) / 10);
            self.time(site, None, limit, env);
        }
    }

    /// Asks the next nearest site in place of each that is late by its own standard.
    fn hedge(&mut self, env: &mut Env) {
        let now = env.now.monotonic;
        while let Some(&TimedSite { site: late, .. }) =
            self.timed.iter().find(|it| now >= it.late_at)
        {
            self.stop_timing(late, 0, env);
            let is_unasked = |site: &SiteId| {
                !self.awaited.contains(site) && !self.replies.reports.contains_key(site)
            };
            let spare = env.nearest(&env.layout(&self.replies.key)).into_iter().find(is_unasked);
            // When most links queue, one more request would only wait with the others.
            let may_help = env.queueing_time(0).is_zero();
            if let Some(spare) = spare.filter(|_| may_help && env.latency.spend()) {
                env.count(ProtocolEvent::Hedge);
                if self.spared.contains(late) {
                    self.spared.insert(spare);
                }
                self.awaited.push(spare);
                self.ask(spare, env);
            }
        }
    }

    pub fn receive(&mut self, from: SiteId, message: KeyMessage, env: &mut Env) {
        if let KeyMessage::Granted { tag, lease_ms, .. } = message
            && tag == self.tag()
        {
            self.grants.push((self.evidence.len(), Duration::from_millis(lease_ms.into())));
        }
        if let KeyMessage::OrderedReport { tag, unchanged, .. } = message
            && tag == self.tag()
        {
            self.spans.push((self.evidence.len(), unchanged));
        }
        match message {
            KeyMessage::Report { tag, report }
            | KeyMessage::Granted { tag, report, .. }
            | KeyMessage::OrderedReport { tag, report, .. }
                if tag == self.tag() =>
            {
                self.awaited.retain(|site| *site != from);
                if self.witness.is_some_and(|(site, fence_time)| {
                    report.rebuild_fences.get(&site) < Some(&fence_time)
                }) {
                    return;
                }
                let limit = self.unasked_limit(from);
                let sent = || report.record.stored_splits().filter(|it| it.coded_len() <= limit);
                self.replies.expect(from, sent());
                let held = self.replies.held.as_ref().map(|it| it.0);
                let owed = sent().filter(|it| Some(it.id) != held).map(|it| it.coded_len()).max();
                self.stop_timing(from, owed.unwrap_or(0), env);
                let report = Arc::new(report);
                self.replies.reports.insert(from, report.clone());
                self.evidence.push((from, report));
            }
            KeyMessage::Split { tag, value, split } if tag == self.tag() => {
                self.stop_timing(from, 0, env);
                self.replies.add_split(from, value, split, env);
            }
            KeyMessage::Refused { tag, .. } if tag == self.tag() => {
                self.awaited.retain(|site| *site != from);
            }
            _ => {}
        }
    }

    /// Whether nothing after `chosen` can have been chosen before the read began.
    fn is_current(&self, chosen: Option<&Slot>, env: &Env) -> bool {
        self.is_shown_by(self.evidence.iter(), chosen, env)
    }

    fn is_shown_by<'a>(
        &self,
        evidence: impl Iterator<Item = &'a (SiteId, Arc<Report>)>,
        chosen: Option<&Slot>,
        env: &Env,
    ) -> bool {
        let not_ahead = evidence.filter(|(_, report)| {
            let Report { record, promised, .. } = &**report;
            let open = record.open.as_ref().filter(|_| !removed(Rule::ReadsHeedOpenVersions));
            // An empty site with a later promise may have erased a later tombstone.
            let may_have_erased =
                record.is_empty() && chosen.is_some_and(|chosen| *promised > chosen.ballot);
            record.done_version() <= chosen.map(|chosen| chosen.header.version)
                && !open.is_some_and(|open| open.may_follow(chosen))
                && !may_have_erased
        });
        // A site that came back with a disk from before its rebuild has forgotten its later votes.
        let not_ahead = not_ahead.filter(|(site, own)| {
            self.evidence
                .iter()
                .all(|(_, it)| it.rebuild_fences.get(site) <= own.rebuild_fences.get(site))
        });
        let not_ahead: SiteSet = not_ahead.map(|(site, _)| *site).collect();
        not_ahead.len() >= env.layout(&self.replies.key).blocking_set()
    }

    /// What it finds was current at or after this time.
    pub(crate) fn began(&self) -> Duration {
        self.began
    }

    /// When `found`, which the read has just returned, was current.
    pub(crate) fn read_span(&self, found: Option<&Slot>, env: &Env) -> ReadSpan {
        let mut span = ReadSpan::between(self.began, env.now.monotonic);
        let id = |slot: Option<&Slot>| slot.map(|slot| slot.header.id);
        let agreeing = self.spans.iter().filter_map(|(position, unchanged)| {
            let evidence @ (_, report) = self.evidence.get(*position)?;
            let agrees =
                report.record.open.is_none() && id(report.record.done.as_ref()) == id(found);
            agrees.then_some((evidence, *unchanged))
        });
        if self.is_shown_by(agreeing.clone().map(|(evidence, _)| evidence), found, env) {
            span.sites.extend(agreeing.map(|(_, unchanged)| unchanged));
            span.sites.sort_by_key(|unchanged| (unchanged.site, unchanged.until));
            span.sites.dedup_by_key(|unchanged| unchanged.site);
        }
        span
    }

    /// For how long from its beginning sites hold back their votes on anything after `found`.
    pub(crate) fn lease_on(&self, found: &Slot, env: &Env) -> Option<Duration> {
        let shortest = self.grants.iter().map(|(_, lease)| *lease).min()?;
        let evidence = self.grants.iter().filter_map(|(position, _)| self.evidence.get(*position));
        self.is_shown_by(evidence, Some(found), env).then_some(shortest)
    }

    /// The answer if it is at hand, or `Waiting` if only its splits are missing.
    fn conclude(&mut self, env: &mut Env) -> Option<ReadProgress> {
        if self.is_current(None, env) {
            return Some(ReadProgress::Nothing);
        }
        let chosen = self.evidence.iter().filter_map(|(_, report)| report.record.done.as_ref());
        let mut current: Vec<&Slot> = chosen.filter(|it| self.is_current(Some(it), env)).collect();
        current.sort_by_key(|slot| Reverse(slot.header.version));
        for slot in &current {
            let body = self.replies.body(&slot.header, env);
            if body.is_some() || slot.header.coded_len() > self.body_limit {
                return Some(ReadProgress::Found((*slot).clone(), body));
            }
        }
        let header = &current.first()?.header;
        self.moving_bytes = self.moving_bytes.max(header.coded_len());
        matches!(self.replies.fetch(header, env), Availability::Coming)
            .then_some(ReadProgress::Waiting)
    }

    fn is_late(&self, fetching: bool, env: &Env) -> bool {
        let patience = if fetching {
            env.patience(self.moving_bytes)
        } else {
            let slowest = self.awaited.iter().filter_map(|site| env.round_trip(*site)).max();
            let slack = env.tuning.slack / if self.stage == ReadStage::Nearest { 4 } else { 1 };
            let transfer = transfer_time(self.moving_bytes) + env.queueing_time(self.moving_bytes);
            2 * slowest.unwrap_or_default() + slack + transfer
        };
        env.now.monotonic >= self.stage_began + patience
    }

    /// To be called after every message, change of link and tick.
    pub fn advance(&mut self, env: &mut Env) -> ReadProgress {
        loop {
            let fetching = match self.conclude(env) {
                None => false,
                Some(ReadProgress::Waiting) => true,
                Some(found) => {
                    if matches!((&found, &self.replies.held), (ReadProgress::Found(slot, _), Some((held, _))) if slot.header.id == *held)
                    {
                        env.count(ProtocolEvent::CachedBody);
                    }
                    env.count(if self.is_wide() {
                        ProtocolEvent::WideRead
                    } else {
                        ProtocolEvent::FastRead
                    });
                    return found;
                }
            };
            let expecting = fetching || self.awaited.iter().any(|site| env.reaches(*site));
            if expecting && !self.is_late(fetching, env) {
                self.hedge(env);
                return ReadProgress::Waiting;
            }
            if fetching {
                self.replies.give_up_on_late_splits();
            }
            match self.stage {
                ReadStage::Nearest => self.enter(ReadStage::Everyone, env),
                ReadStage::Everyone => self.enter(ReadStage::NearestAgain, env),
                ReadStage::NearestAgain => return ReadProgress::Undecided,
            }
        }
    }
}
