//! The Paxos acceptor: every rule about what a site promises, accepts, reports and drops.
//!
//! Invariant: it accepts nothing below a ballot that it has promised, even after a restart, and
//! sends a vote only once the proposal is on disk. Paper: the acceptor of appendix A.

use super::durable::DurableState;
use super::inventory::Inventory;
use super::leases::{Leases, Votes};
use super::promises::Promises;
use super::standing::Standing;
use super::store::{NewPages, Store, StoreResult};
use super::superseded::Superseded;
use crate::plan::SiteId;
use crate::protocol::env::Env;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::ids::{Key, Peer, Uid, WallTime};
use crate::protocol::message::{KeyMessage, Message, Proposal, Refusal, Report};
use crate::protocol::pages::split::PageSplit;
use crate::protocol::paxos::ballot::{Ballot, ValueId};
use crate::protocol::paxos::proposer::sent_with_promise;
use crate::protocol::paxos::purpose::Purpose;
use crate::protocol::paxos::record::{Header, Record, Slot, Split};
use crate::protocol::reconfig::catalog::Ownership;
use crate::protocol::sabotage::{Rule, removed};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Acceptor<S> {
    pub(super) site: SiteId,
    pub(super) durable: DurableState<S>,
    pub(super) promises: Promises,
    superseded: Superseded,
    leases: Leases,
}

/// What a reader asks for.
struct ReadRequest {
    tag: Uid,
    body_limit: u32,
    held: Option<ValueId>,
    extra: ReadExtra,
}

/// What a reader wants to come with the report.
#[derive(PartialEq)]
enum ReadExtra {
    Nothing,
    Lease,
    Order,
}

fn is_closed(key: &Key, env: &Env) -> bool {
    env.ownership(key) == Ownership::Closed && !removed(Rule::CloseBeforeTheLastListing)
}

impl<S: Store> Acceptor<S> {
    pub fn new(site: SiteId, store: S, inventory: Inventory) -> Self {
        let durable = DurableState::new(site, store, inventory);
        let mut promises = Promises::default();
        if !removed(Rule::PromisesSurviveRestart) {
            promises.raise_floor(Ballot::at(durable.meta().ceiling));
        }
        Self {
            site,
            durable,
            promises,
            superseded: Superseded::default(),
            leases: Leases::default(),
        }
    }

    pub fn store(&mut self) -> &mut S {
        &mut self.durable.store
    }

    pub fn synced(&mut self, through: u64, env: &mut Env) {
        self.durable.synced(through, env);
    }

    pub(super) fn is_voting(&self) -> bool {
        self.durable.meta().standing == Standing::Voting || removed(Rule::RebuildBeforeVoting)
    }

    pub(super) fn has_room_for_values(&self) -> bool {
        self.durable.store.has_room(Purpose::NewData, 1)
    }

    pub(super) fn record(&self, key: &Key) -> StoreResult<Record> {
        self.durable.store.record(key)
    }

    pub(super) fn tick(&mut self, env: &mut Env) {
        for (key, votes) in self.leases.tick(env) {
            self.vote(&key, votes, env);
        }
        self.promises.forget_before(env.now.ordering().minus(env.tuning.retention));
        self.superseded.trim(env.now.monotonic);
    }

    /// Handles a message that is meant for an acceptor, and ignores any other.
    pub fn receive(
        &mut self,
        from: Peer,
        key: &Key,
        message: KeyMessage,
        env: &mut Env,
    ) -> StoreResult {
        match message {
            KeyMessage::Read { tag, body_limit } => self.read(
                from,
                key,
                ReadRequest { tag, body_limit, held: None, extra: ReadExtra::Nothing },
                env,
            ),
            KeyMessage::Reread { tag, body_limit, held, wants_lease } => {
                let extra = if wants_lease { ReadExtra::Lease } else { ReadExtra::Nothing };
                self.read(from, key, ReadRequest { tag, body_limit, held, extra }, env)
            }
            KeyMessage::OrderedRead { tag, body_limit, held } => self.read(
                from,
                key,
                ReadRequest { tag, body_limit, held, extra: ReadExtra::Order },
                env,
            ),
            KeyMessage::Release { tag } if let Peer::FrontEnd(holder) = from => {
                let votes = self.leases.release(key, holder, tag, env);
                self.vote(key, votes, env);
                Ok(())
            }
            KeyMessage::Fetch { tag, value } => {
                let split = self.sound_split(key, value, env)?;
                env.send(from, key, KeyMessage::Split { tag, value, split });
                Ok(())
            }
            KeyMessage::Prepare { ballot, delegate, with_body } => {
                let proposer = delegate.map_or(from, Peer::Site);
                self.prepare(proposer, key, ballot, with_body, env).map(drop)
            }
            KeyMessage::Propose(proposal) => {
                self.accept(from, key, proposal, Vec::new(), Purpose::NewData, env)
            }
            KeyMessage::ProposeWithPages(proposal, pages) => {
                self.accept(from, key, proposal, pages, Purpose::NewData, env)
            }
            KeyMessage::ProposeFor(purpose, proposal, pages) => {
                self.accept(from, key, proposal, pages, purpose, env)
            }
            KeyMessage::FetchPages { tag, ids } => {
                self.serve_pages(from, key, tag, ids, env);
                Ok(())
            }
            KeyMessage::Chosen { ballot, header } => {
                self.hear(key, Slot::bare(ballot, header), env)
            }
            KeyMessage::Erase { tombstone } if matches!(from, Peer::Site(_)) => {
                self.erase(key, tombstone, env)
            }
            _ => Ok(()),
        }
    }

    fn report(&self, key: &Key) -> StoreResult<Report> {
        Ok(Report {
            record: self.record(key)?,
            promised: self.promises.of(key),
            synced: self.durable.is_synced(key),
            erased_through: self.durable.meta().erased_through,
            rebuild_fences: self.durable.meta().rebuild_fences.clone(),
        })
    }

    fn read(&mut self, from: Peer, key: &Key, request: ReadRequest, env: &mut Env) -> StoreResult {
        let ReadRequest { tag, body_limit, held, extra } = request;
        let report = self.report(key)?;
        if report.record.is_empty() && is_closed(key, env) {
            // It may have been created in its new group, without a seal in this one.
            env.send(from, key, KeyMessage::Refused { tag, reason: Refusal::Unavailable });
            return Ok(());
        }
        if report.record.stored_splits().next().is_some() {
            self.superseded.note_reader(key);
        }
        let wanted = report
            .record
            .stored_splits()
            .filter(|it| it.coded_len() <= body_limit as usize && Some(it.id) != held);
        let splits = self.split_messages(key, tag, wanted, env)?;
        let lease = match from {
            Peer::FrontEnd(holder) if extra == ReadExtra::Lease && report.record.open.is_none() => {
                self.leases.grant(key, holder, tag, env)
            }
            _ => None,
        };
        env.send(
            from,
            key,
            match lease {
                Some(lease) => {
                    KeyMessage::Granted { tag, report, lease_ms: lease.as_millis() as u32 }
                }
                None if extra == ReadExtra::Order => {
                    let unchanged = self.durable.unchanged(key, env);
                    KeyMessage::OrderedReport { tag, report, unchanged }
                }
                None => KeyMessage::Report { tag, report },
            },
        );
        splits.into_iter().for_each(|split| env.send(from, key, split));
        Ok(())
    }

    fn split_messages<'a>(
        &mut self,
        key: &Key,
        tag: Uid,
        headers: impl Iterator<Item = &'a Header>,
        env: &mut Env,
    ) -> StoreResult<Vec<KeyMessage>> {
        let message = |header: &Header| {
            Ok(KeyMessage::Split { tag, value: header.id, split: self.verify(key, header, env)? })
        };
        headers.map(message).collect()
    }

    fn sound_split(
        &mut self,
        key: &Key,
        value: ValueId,
        env: &mut Env,
    ) -> StoreResult<Option<Split>> {
        match self.record(key)?.stored_splits().find(|header| header.id == value) {
            Some(header) => self.verify(key, header, env),
            None => Ok(self.superseded.get(value)),
        }
    }

    fn is_intact(&self, key: &Key, value: ValueId, split: &Split, env: &Env) -> bool {
        env.layout(key).split_index(self.site).is_some_and(|index| split.is_intact(value, index))
    }

    /// Reads a split that the key's record refers to. One that is corrupt is marked as missing,
    /// which gets it repaired.
    pub(super) fn verify(
        &mut self,
        key: &Key,
        header: &Header,
        env: &mut Env,
    ) -> StoreResult<Option<Split>> {
        let Ok(split) = self.durable.store.split(key, header) else { return Ok(None) };
        let split = split.filter(|split| self.is_intact(key, header.id, split, env));
        if split.is_none() {
            env.count(ProtocolEvent::CorruptSplit);
            let old = self.record(key)?;
            let mut new = old.clone();
            for slot in new.done.iter_mut().chain(&mut new.open) {
                slot.has_split &= slot.header.id != header.id;
            }
            self.durable.replace(key, (old, new), None, env);
        }
        Ok(split)
    }

    fn objection(&self, key: &Key, ballot: Ballot, env: &mut Env) -> Option<Refusal> {
        let promised = self.promises.of(key);
        if ballot < promised {
            return Some(Refusal::Outbid(promised));
        }
        (ballot > promised && env.is_too_far_ahead(ballot.time)).then(|| {
            env.count(ProtocolEvent::ClockAhead);
            Refusal::ClockAhead
        })
    }

    /// Keeps the ceiling well ahead of the promise, so that few promises wait for a sync.
    fn promise(&mut self, key: &Key, ballot: Ballot, env: &Env) {
        self.promises.raise(key, ballot);
        let step = env.tuning.ceiling_step;
        if ballot.time.plus(step / 2) >= self.durable.meta().ceiling {
            self.durable.update_meta(|meta| meta.ceiling = ballot.time.plus(step));
        }
    }

    /// Promises a ballot at most once, even across restarts, and returns whether it just did.
    pub(super) fn prepare(
        &mut self,
        proposer: Peer,
        key: &Key,
        ballot: Ballot,
        with_body: bool,
        env: &mut Env,
    ) -> StoreResult<bool> {
        if let Some(reason) = self.objection(key, ballot, env) {
            env.send(proposer, key, KeyMessage::Refused { tag: ballot.id, reason });
            return Ok(false);
        }
        if ballot == self.promises.of(key) {
            return Ok(false);
        }
        self.promise(key, ballot, env);
        let report = self.report(key)?;
        let wanted = sent_with_promise(&report.record, with_body);
        let splits = self.split_messages(key, ballot.id, wanted, env)?;
        let promise = match is_closed(key, env) {
            true => KeyMessage::ClosedPromise { ballot, report },
            false => KeyMessage::Promise { ballot, report },
        };
        for message in [promise].into_iter().chain(splits) {
            if ballot.time < self.durable.durable_ceiling() {
                env.send(proposer, key, message);
            } else {
                self.durable.send_when_durable(proposer, Message::Key(key.clone(), message), env);
            }
        }
        Ok(true)
    }

    /// Phase 2 at the acceptor: stores the proposal and its splits, and votes for it.
    fn accept(
        &mut self,
        proposer: Peer,
        key: &Key,
        Proposal { ballot, previous, header, split, front_ends }: Proposal,
        pages: Vec<PageSplit>,
        purpose: Purpose,
        env: &mut Env,
    ) -> StoreResult {
        let split = split.filter(|split| self.is_intact(key, header.id, split, env));
        let is_whole = split.is_some() == (header.coded_len() > 0)
            && pages.iter().all(|page| self.is_own_page_split(key, page, env));
        let bytes = split.as_ref().map_or(0, |split| split.bytes.len())
            + pages.iter().map(PageSplit::size).sum::<usize>();
        // A seal or a deletion may bring a manifest, but any further page is staged data.
        let adds_data = header.adds_data() || pages.len() > 1;
        let old = self.record(key)?;
        // A write-back replaces what its holders have.
        let is_held = old.slots().any(|slot| slot.header.id == header.id && slot.has_split)
            && !removed(Rule::FullDisksTakeWriteBacks);
        let purpose = if adds_data && !is_held { purpose } else { Purpose::Removal };
        let fits = self.durable.store.has_room(purpose, bytes);
        let is_newcomer = !header.is_seal()
            && old.slots().all(|slot| slot.header.is_seal())
            && is_closed(key, env);
        let refusal = if fits && is_whole && !is_newcomer {
            self.objection(key, ballot, env)
        } else {
            Some(Refusal::Unavailable)
        };

        let mut pages = Some(pages).filter(|pages| !pages.is_empty() && fits && is_whole);
        // Smaller messages overtake a large proposal, whose pages are likely to be needed all the same.
        if let Some(late) = pages.take_if(|_| old.done_version() >= Some(header.version)) {
            self.durable.add_pages(key, late, env);
        }

        if let Some(done) = old.done.clone().filter(|done| done.header.id == header.id) {
            // The news that it was chosen overtook the split.
            if fits {
                self.learn(key, old, done, split, env);
            }
        } else if refusal.is_none() {
            let mut new = old.clone();
            if let Some(Slot { ballot, header, .. }) = previous {
                self.advance_done(key, &mut new, Slot::bare(ballot, header), env);
            }
            if new.done_version() >= Some(header.version) {
                return Ok(());
            }
            if let Some(done) = new.done.as_mut().filter(|done| done.header.coded_len() > 0) {
                done.has_split &= !removed(Rule::KeepSplitUntilNextIsChosen);
            }
            assert!(ballot >= self.promises.of(key), "a site accepts nothing below its promise");
            new.open = Some(Slot { ballot, header: header.clone(), has_split: true });
            self.promise(key, ballot, env);
            let split = split.map(|split| (header.id, split));
            let pages = pages.map(|splits| NewPages { splits, stamp: env.new_id() });
            self.durable.replace_with_pages(key, (old, new), split, pages, env);
        }

        if let Some(reason) = refusal {
            env.send(proposer, key, KeyMessage::Refused { tag: ballot.id, reason });
            return Ok(());
        }
        let accepted = (proposer, KeyMessage::Accepted { ballot, value: header.id });
        let votes = front_ends.iter().map(|front_end| {
            (Peer::FrontEnd(*front_end), KeyMessage::Vote { ballot, header: header.clone() })
        });
        let votes = self.leases.screen(key, votes.chain([accepted]).collect(), env);
        self.vote(key, votes, env);
        Ok(())
    }

    /// Sends the votes once the proposal that they are for is on disk.
    fn vote(&mut self, key: &Key, votes: Votes, env: &mut Env) {
        for (to, vote) in votes {
            if removed(Rule::SyncBeforeAcknowledging) {
                env.send(to, key, vote);
            } else {
                self.durable.send_when_durable(to, Message::Key(key.clone(), vote), env);
            }
        }
    }

    /// Makes `chosen` the record's `done` if it is newer. Only here is an old split let go.
    fn advance_done(&mut self, key: &Key, record: &mut Record, mut chosen: Slot, env: &Env) {
        if record.done_version() >= Some(chosen.header.version) {
            return;
        }
        if let Some(open) = record.open.take_if(|open| !open.may_follow(Some(&chosen))) {
            chosen.has_split |= open.has_split && open.header.id == chosen.header.id;
        }
        if let Some(old) = record.done.replace(chosen)
            && old.has_split
            && old.header.coded_len() > 0
            && self.superseded.may_be_wanted(key)
            && let Ok(Some(split)) = self.durable.store.split(key, &old.header)
        {
            self.superseded.keep(old.header.id, split, env.now.monotonic);
        }
    }

    fn hear(&mut self, key: &Key, chosen: Slot, env: &mut Env) -> StoreResult {
        let record = self.record(key)?;
        // Where nothing is known to be chosen, old news may concern a key that was erased since.
        let may_be_outdated = match (&record.done, &record.open) {
            (Some(_), _) => false,
            (None, Some(open)) => open.header.id != chosen.header.id && chosen.ballot < open.ballot,
            (None, None) => chosen.ballot < self.promises.of(key),
        };
        // A site that cannot keep up catches up by comparison instead.
        let is_held = record.open.as_ref().is_some_and(|open| open.header.id == chosen.header.id);
        let adds_data = chosen.header.adds_data() && !is_held;
        let purpose = if adds_data { Purpose::NewData } else { Purpose::Removal };
        let fits = self.durable.store.has_room(purpose, 0);
        if fits && !may_be_outdated && !env.is_too_far_ahead(chosen.ballot.time) {
            self.learn(key, record, chosen, None, env);
        }
        Ok(())
    }

    /// Records a chosen version, with this site's split of it if that is given.
    pub(super) fn learn(
        &mut self,
        key: &Key,
        old: Record,
        chosen: Slot,
        split: Option<Split>,
        env: &Env,
    ) {
        let value = chosen.header.id;
        let mut new = old.clone();
        self.promise(key, chosen.ballot, env);
        self.advance_done(key, &mut new, Slot::bare(chosen.ballot, chosen.header), env);
        let lacking = new.done.as_mut().filter(|done| done.header.id == value && !done.has_split);
        let split = lacking.zip(split).map(|(done, split)| {
            done.has_split = true;
            (value, split)
        });
        self.durable.replace(key, (old, new), split, env);
    }

    fn erase(&mut self, key: &Key, tombstone: ValueId, env: &mut Env) -> StoreResult {
        let record = self.record(key)?;
        if let Record { done: Some(done), open: None } = &record
            && done.header.id == tombstone
            // The site tries the erasure again itself, once it has collected them.
            && !self.has_pages(key)?
        {
            self.raise_erased_through(done.header.latest_stamp());
            self.durable.replace(key, (record, Record::default()), None, env);
            env.count(ProtocolEvent::Erased);
        }
        Ok(())
    }

    pub(super) fn raise_erased_through(&mut self, stamp: WallTime) {
        self.durable.update_meta(|meta| meta.erased_through = meta.erased_through.max(stamp));
    }

    /// Refuses every ballot before `time`, for every key and for good.
    pub(super) fn raise_floor(&mut self, time: WallTime) {
        self.promises.raise_floor(Ballot::at(time));
        self.durable.update_meta(|meta| meta.ceiling = meta.ceiling.max(time));
    }
}
