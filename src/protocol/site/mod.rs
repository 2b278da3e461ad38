//! A site: an acceptor that also serves as delegate and leader, and keeps its own data whole. The
//! paper calls it a data site (section 2.1).
//!
//! | module | job |
//! |---|---|
//! | [`acceptor`] | promises, votes and reports |
//! | `durable` | holds each vote back until the disk has it |
//! | `delegate`, `leader` | propose for one front-end, or for all that conflict on a key |
//! | `compare`, `repair`, [`rebuild`] | catch up on missed writes, or on a lost disk |
//! | `page_store`, `page_repair`, `collector` | keep each page for as long as a version needs it |
//! | [`progress`] | lets peers notice that a disk has gone back in time |
//! | `sweep`, `erase` | expiry, corrupt splits and old tombstones |
//!
//! Invariant: a site that may have forgotten a promise or a vote, because its disk is new or has
//! failed, makes no promise, vote or report.

pub mod acceptor;
pub mod changes;
mod collector;
mod compare;
mod delegate;
mod digests;
mod durable;
mod erase;
pub mod inventory;
mod leader;
mod leases;
mod listing;
mod mark_and_sweep;
mod pace;
mod page_repair;
mod page_snapshot;
mod page_store;
mod pins;
pub mod progress;
mod promises;
mod rebuild;
mod refresh;
mod repair;
pub mod standing;
pub mod store;
mod superseded;
mod sweep;
mod sweep_index;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::clock_check::ClockVerdict;
use super::command::batch::Batch;
use super::env::{Env, Output};
use super::event::ProtocolEvent;
use super::ids::{Incarnation, Key, Peer, Uid, WallTime};
use super::message::{BatchOutcome, EnlistStatus, KeyMessage, Message, Refusal, SiteMessage};
use super::paxos::ballot::Ballot;
use super::reconfig::catalog::{Catalog, Ownership};
use crate::plan::SiteId;
use acceptor::Acceptor;
use changes::Change;
use collector::Collector;
use compare::Comparison;
use delegate::{Delegate, answer};
use erase::Erasures;
use inventory::Inventory;
use leader::KeyLeader;
use progress::Progress;
use rebuild::{Rebuild, RebuildProgress};
use repair::{RepairTarget, Repairs};
use standing::Standing;
use store::{Meta, Store, StoreError, StoreResult};
use sweep::{Maintenance, Sweep};

/// How long after its start a site waits for most of its peers, which may know that its clock is wrong
/// or its disk is old. After that it votes without their word, so that reads survive a wide outage.
const WAIT_FOR_PEERS: Duration = Duration::from_secs(3);

pub struct Site<S> {
    pub env: Env,
    id: SiteId,
    acceptor: Acceptor<S>,
    delegate: Delegate,
    leader: KeyLeader,
    repairs: Repairs,
    erasures: Erasures,
    collector: Collector,
    comparison: Comparison,
    sweep: Sweep,
    rebuild: Option<Rebuild>,
    /// Why the disk can no longer be trusted. The site then refuses everything.
    failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SiteStatus {
    pub standing: Standing,
    pub failure: Option<String>,
    pub has_wrong_clock: bool,
    pub records: u64,
    pub repair_backlog: u64,
    pub rebuild: Option<RebuildProgress>,
}

impl<S: Store> Site<S> {
    /// The inventory must have been given every record in the store.
    pub fn new(id: SiteId, store: S, inventory: Inventory, mut env: Env) -> Self {
        let acceptor = Acceptor::new(id, store, inventory);
        let resumes_rebuild = acceptor.durable.meta().standing == Standing::Rebuilding;
        Self {
            id,
            acceptor,
            delegate: Delegate::default(),
            leader: KeyLeader::default(),
            repairs: Repairs::default(),
            erasures: Erasures::default(),
            collector: Collector::default(),
            comparison: Comparison::new(id, &env),
            sweep: Sweep::default(),
            rebuild: resumes_rebuild.then(|| Rebuild::new(id, &mut env)),
            failure: None,
            env,
        }
    }

    pub fn store(&mut self) -> &mut S {
        self.acceptor.store()
    }

    /// The changes to keys since the last call. None are kept before the first.
    pub fn take_changes(&mut self) -> Vec<(Key, Change)> {
        self.acceptor.durable.changes.replace(Vec::new()).unwrap_or_default()
    }

    pub fn is_voting(&self) -> bool {
        let may_vote = match self.env.now.verdict {
            ClockVerdict::Trusted => true,
            ClockVerdict::Unverified => self.env.now.monotonic >= WAIT_FOR_PEERS,
            ClockVerdict::Wrong => false,
        };
        may_vote && self.failure.is_none() && self.acceptor.is_voting()
    }

    /// Its ceiling, if no ballot of the present time could have led to it.
    pub fn ceiling_from_the_future(&self) -> Option<WallTime> {
        Some(self.acceptor.durable.meta().ceiling).filter(|it| self.env.is_absurd_ceiling(*it))
    }

    pub fn progress(&self) -> Progress {
        self.acceptor.durable.progress()
    }

    /// To be called before a commit, so that the progress shows what it makes durable.
    pub fn mark_progress(&mut self) {
        if self.failure.is_none() {
            self.acceptor.durable.mark_progress();
        }
    }

    pub fn standing(&self) -> Standing {
        self.acceptor.durable.meta().standing
    }

    /// Whether it reaches enough voting sites for a rebuild to finish.
    pub fn can_rebuild(&self) -> bool {
        rebuild::can_finish(self.id, &self.env)
    }

    pub fn status(&self) -> SiteStatus {
        SiteStatus {
            standing: self.standing(),
            failure: self.failure.clone(),
            has_wrong_clock: self.env.now.verdict == ClockVerdict::Wrong,
            records: self.acceptor.durable.inventory.records,
            repair_backlog: self.repairs.backlog() as u64,
            rebuild: self.rebuild.as_ref().map(|rebuild| rebuild.progress(&self.env)),
        }
    }

    /// Acts on a newer catalog, which must be durable here first.
    pub fn adopt(&mut self, catalog: Arc<Catalog>) {
        self.env.catalog = catalog;
        self.comparison = Comparison::new(self.id, &self.env);
    }

    /// Whether its group is still being set up, in which the operator enlists the sites.
    pub fn is_unborn(&self) -> bool {
        self.env.catalog.group(self.env.group).is_some_and(|group| group.is_unborn)
    }

    /// Does nothing unless the site is blank.
    pub fn begin_rebuild(&mut self) {
        if self.acceptor.durable.meta().standing == Standing::Blank && !self.is_unborn() {
            self.acceptor.durable.update_meta(|meta| meta.standing = Standing::Rebuilding);
            self.rebuild = Some(Rebuild::new(self.id, &mut self.env));
        }
    }

    pub fn fail(&mut self, error: StoreError) {
        self.failure.get_or_insert(error.0);
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn set_link(&mut self, site: SiteId, round_trip: Option<Duration>) {
        if site != self.id {
            self.env.set_link(site, round_trip);
        }
    }

    /// Whether any reply waits for a sync. Other changes can wait to share a later one.
    pub fn awaits_sync(&self) -> bool {
        self.acceptor.durable.holds_replies()
    }

    /// The store's changes up to this number are durable.
    pub fn synced(&mut self, through: u64) {
        self.step(|site| {
            site.acceptor.synced(through, &mut site.env);
            Ok(())
        });
    }

    pub fn receive(&mut self, from: Peer, message: Message) {
        self.step(|site| site.dispatch(from, message));
    }

    /// Acts on timeouts and does background work. To be called every few milliseconds.
    pub fn tick(&mut self) {
        if self.failure.is_none() {
            self.step(Self::do_background_work);
        }
    }

    /// Runs `action`, then delivers the messages that the site has sent to itself.
    fn step(&mut self, action: impl FnOnce(&mut Self) -> StoreResult) {
        self.env.set_link(self.id, self.is_voting().then_some(Duration::ZERO));
        let me = self.env.me;
        let mut checked = self.env.outputs.len();
        let mut result = action(self);
        while result.is_ok() && checked < self.env.outputs.len() {
            let is_mine = |output: &mut Output| matches!(output, Output::Send(to, _) if *to == me);
            let mine: Vec<Output> = self.env.outputs.extract_if(checked.., is_mine).collect();
            checked = self.env.outputs.len();
            result = mine.into_iter().try_for_each(|output| match output {
                Output::Send(_, message) => self.dispatch(me, message),
                Output::Event(_) => Ok(()),
            });
        }
        if let Err(error) = result {
            self.fail(error);
        }
    }

    fn do_background_work(&mut self) -> StoreResult {
        let Self { env, acceptor, leader, repairs, erasures, collector, .. } = self;
        acceptor.tick(env);
        self.delegate.tick(env);
        leader.tick(env);
        erasures.tick(env);
        repairs.tick(&mut RepairTarget { site: self.id, acceptor }, env)?;
        collector.tick(acceptor, repairs, env)?;
        self.rebuild.take_if(|rebuild| rebuild.tick(acceptor, repairs, env));
        if acceptor.is_voting() {
            self.comparison.tick(acceptor, repairs, env);
            let maintenance = Maintenance { repairs, erasures, collector };
            self.sweep.tick(self.id, acceptor, maintenance, env)?;
        }
        Ok(())
    }

    fn dispatch(&mut self, from: Peer, message: Message) -> StoreResult {
        match (from, message) {
            (Peer::Site(site), Message::Site(tag, message)) => {
                self.on_site_message(site, tag, message)
            }
            (_, Message::Site(tag, SiteMessage::List { within: None, from: cursor }))
                if self.is_voting() =>
            {
                let page = listing::page(&None, &cursor, &self.acceptor, &self.env)?;
                self.env.outputs.push(Output::Send(from, Message::Site(tag, page)));
                Ok(())
            }
            (_, Message::Site(tag, SiteMessage::CountKeys)) if self.is_voting() => {
                let counts = self.acceptor.durable.inventory.key_counts.clone();
                let reply = Message::Site(tag, SiteMessage::KeyCounts(counts));
                self.env.outputs.push(Output::Send(from, reply));
                Ok(())
            }
            (_, Message::Site(tag, SiteMessage::Enlist(run))) if self.failure.is_none() => {
                let reply = Message::Site(tag, SiteMessage::Enlisted(self.enlist(run)));
                self.acceptor.durable.send_when_durable(from, reply, &mut self.env);
                Ok(())
            }
            (_, Message::Site(tag, SiteMessage::ListLeaving { revision, from: cursor }))
                if self.is_voting() && revision == self.env.catalog.revision =>
            {
                let page = listing::leaving_page(&cursor, &self.acceptor, &self.env)?;
                // A key whose erasure a crash undoes would be missing from the page.
                self.acceptor.durable.send_when_durable(
                    from,
                    Message::Site(tag, page),
                    &mut self.env,
                );
                Ok(())
            }
            (Peer::FrontEnd(_), Message::Site(..)) => Ok(()),
            (_, Message::Key(key, message)) => {
                let members = &self.env.layout(&key).sites;
                match (from, reply_tag(&message)) {
                    _ if !members.contains(&self.id) => Ok(()),
                    (_, None) => self.on_request(from, &key, message),
                    (Peer::Site(site), Some(tag)) if members.contains(&site) => {
                        self.on_reply(site, &key, tag, message)
                    }
                    // Only the key's sites vote.
                    (_, Some(_)) => Ok(()),
                }
            }
        }
    }

    /// The order names one run, so that it cannot reach a site that has since voted and lost its disk.
    fn enlist(&mut self, run: Option<Incarnation>) -> EnlistStatus {
        let durable = &mut self.acceptor.durable;
        let incarnation = self.env.incarnation();
        if run == Some(incarnation) && durable.meta().standing == Standing::Blank {
            durable.update_meta(|meta| meta.standing = Standing::Voting);
        }
        let standing = durable.meta().standing;
        EnlistStatus { incarnation, standing, is_pristine: *durable.meta() == Meta::new(standing) }
    }

    fn on_request(&mut self, from: Peer, key: &Key, message: KeyMessage) -> StoreResult {
        if !self.is_voting() || self.env.ownership(key) == Ownership::Gone {
            refuse(from, key, message, &mut self.env);
            return Ok(());
        }
        if matches!(message, KeyMessage::Prepare { .. }) {
            self.repairs.disturb(key);
        }
        match message {
            KeyMessage::Delegate { ballot, batch } => self.act_as_delegate(key, ballot, batch),
            KeyMessage::Forward { batch, patience_ms } => {
                let layout = self.env.layout(key);
                let can_lead = self.env.reachable(&layout) >= layout.quorums.phase2;
                if can_lead && self.leader.has_room() && self.has_sane_stamp(&batch) {
                    let patience = Duration::from_millis(patience_ms.into());
                    self.leader.take(key, batch, patience, &mut self.env);
                } else {
                    answer(key, &batch, BatchOutcome::Lost, &mut self.env);
                }
                Ok(())
            }
            KeyMessage::Pin { age_ms } => {
                self.collector.pins.add(key, Duration::from_millis(age_ms.into()), &self.env);
                Ok(())
            }
            message => self.acceptor.receive(from, key, message, &mut self.env),
        }
    }

    /// A stamp far in the future would one day lift the watermark above every honest one.
    fn has_sane_stamp(&mut self, batch: &Batch) -> bool {
        let is_ahead = self.env.is_too_far_ahead(batch.stamp);
        if is_ahead {
            self.env.count(ProtocolEvent::ClockAhead);
        }
        !is_ahead
    }

    fn act_as_delegate(&mut self, key: &Key, ballot: Ballot, batch: Batch) -> StoreResult {
        // The site promises a ballot only once, so it also proposes under it only once.
        if self.delegate.has_room()
            && self.env.now.is_trusted()
            && self.has_sane_stamp(&batch)
            && self.acceptor.prepare(self.env.me, key, ballot, batch.needs_data(), &mut self.env)?
        {
            self.delegate.start(key.clone(), ballot, batch, &mut self.env);
        } else {
            answer(key, &batch, BatchOutcome::Lost, &mut self.env);
        }
        Ok(())
    }

    fn on_reply(&mut self, from: SiteId, key: &Key, tag: Uid, message: KeyMessage) -> StoreResult {
        let Self { env, acceptor, leader, .. } = self;
        if let Some(ballot) = message.promised_ballot()
            && !env.is_mine(tag)
            && ballot > acceptor.promises.of(key)
        {
            self.delegate.expect(tag, env);
        }
        if self.failure.is_some() {
            return Ok(());
        }
        if self.delegate.handles(tag) {
            self.delegate.receive(tag, from, message, env);
        } else if self.erasures.handles(key, tag) {
            self.erasures.receive(key, from, message, env);
        } else if self.repairs.handles(key, tag) {
            let mut target = RepairTarget { site: self.id, acceptor };
            self.repairs.receive(key, (from, message), &mut target, env)?;
        } else {
            leader.receive(key, from, message, env);
        }
        Ok(())
    }

    fn on_site_message(&mut self, from: SiteId, tag: Uid, message: SiteMessage) -> StoreResult {
        let voting = self.is_voting();
        let Self { env, acceptor, repairs, .. } = self;
        let reply = match message {
            _ if self.failure.is_some() => return Ok(()),
            SiteMessage::Compare { layout, root } if voting => {
                let digests = &acceptor.durable.inventory.digests;
                let differs = digests.root(layout) != root;
                SiteMessage::Digests(differs.then(|| digests.buckets(layout).collect()))
            }
            SiteMessage::List { within, from } if voting => {
                listing::page(&within, &from, acceptor, env)?
            }
            SiteMessage::Fence { at } if voting => {
                rebuild::fence((from, tag), at, acceptor, env);
                return Ok(());
            }
            reply => {
                return match &mut self.rebuild {
                    Some(rebuild) => rebuild.receive((from, tag, &reply), acceptor, repairs, env),
                    None => self.comparison.receive((self.id, tag, &reply), acceptor, repairs, env),
                };
            }
        };
        env.outputs.push(Output::Send(Peer::Site(from), Message::Site(tag, reply)));
        Ok(())
    }
}

/// The read or ballot that a reply belongs to; `None` for a request.
fn reply_tag(message: &KeyMessage) -> Option<Uid> {
    match *message {
        KeyMessage::Report { tag, .. }
        | KeyMessage::Split { tag, .. }
        | KeyMessage::Pages { tag, .. }
        | KeyMessage::Refused { tag, .. } => Some(tag),
        KeyMessage::Promise { ballot, .. }
        | KeyMessage::ClosedPromise { ballot, .. }
        | KeyMessage::Accepted { ballot, .. } => Some(ballot.id),
        _ => None,
    }
}

fn refuse(from: Peer, key: &Key, request: KeyMessage, env: &mut Env) {
    let (to, tag) = match request {
        KeyMessage::Read { tag, .. }
        | KeyMessage::Reread { tag, .. }
        | KeyMessage::OrderedRead { tag, .. } => (from, tag),
        KeyMessage::Prepare { ballot, delegate, .. } => {
            (delegate.map_or(from, Peer::Site), ballot.id)
        }
        KeyMessage::Propose(proposal)
        | KeyMessage::ProposeWithPages(proposal, _)
        | KeyMessage::ProposeFor(_, proposal, _) => (from, proposal.ballot.id),
        KeyMessage::FetchPages { tag, ids } => {
            return env.send(from, key, KeyMessage::Pages { tag, splits: Vec::new(), absent: ids });
        }
        KeyMessage::Fetch { tag, value } => {
            return env.send(from, key, KeyMessage::Split { tag, value, split: None });
        }
        KeyMessage::Delegate { batch, .. } | KeyMessage::Forward { batch, .. } => {
            return answer(key, &batch, BatchOutcome::Lost, env);
        }
        _ => return,
    };
    env.send(to, key, KeyMessage::Refused { tag, reason: Refusal::Unavailable });
}
