//! Runs waiting batches on a key's latest version to make the next. This is where a `SET` runs: at
//! the proposer, which is usually the front-end's delegate.
//!
//! Invariant: a batch takes effect at most once. A version carries a receipt for each front-end's
//! latest batch, from which a retry is answered. When a receipt is dropped, the watermark rises to
//! its stamp, and a batch at or below the watermark is never run. The paper needs none of this,
//! since a conditional put is safe to repeat (section 3.3.2).

use std::time::Duration;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::ballot::{ValueId, Version};
use super::purpose::Purpose;
use super::record::{Body, Header, HeaderFields, Paging, Receipt, Replies, Staging, ValueInfo};
use crate::protocol::command::batch::Batch;
use crate::protocol::command::machine::{Application, HeaderChange};
use crate::protocol::command::value::{CurrentValue, Effect, Value, encode};
use crate::protocol::env::Env;
use crate::protocol::ids::{Incarnation, Key, Revision, Uid, WallTime};
use crate::protocol::limits::{INLINE_BODY_BYTES, MAX_VALUE_BYTES, WORK_AT_A_STRETCH};
use crate::protocol::message::BatchOutcome;
use crate::protocol::pages::links::links_of;
use crate::protocol::pages::page::{Page, PageId, PagesById};
use crate::protocol::pages::view::{PageLacks, PageView};
use crate::protocol::sabotage::{Rule, removed};
use crate::protocol::transaction::steps::{Fence, KeyHistory};

const INLINE_REPLIES_BYTES: usize = 512;
/// A version takes no more commands once their replies have reached this size.
const NEW_REPLIES_BYTES: usize = 1 << 20;
const REPLIES_IN_BODY_BYTES: usize = MAX_VALUE_BYTES + 2 * NEW_REPLIES_BYTES;
const MAX_RECEIPTS: usize = 1024;

/// A batch in a proposer's hands.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PendingBatch {
    /// One without commands asks for a new version that changes nothing.
    pub batch: Batch,
    /// No other attempt of the batch exists, so if it changes nothing it needs no version.
    pub is_only_attempt: bool,
    /// The ballot's Phase 1 began after the batch did, so it shows the key's current state.
    pub precedes_phase1: bool,
    pub expires: Duration,
}

impl PendingBatch {
    /// A batch that arrives with the ballot that its front-end made for it.
    pub fn with_ballot(batch: Batch) -> Self {
        let is_only_attempt = batch.attempt == 0 || removed(Rule::RecordDeclineOnRetry);
        Self { batch, is_only_attempt, precedes_phase1: true, expires: Duration::MAX }
    }
}

/// What the next version builds on.
pub enum Base<'a> {
    Nothing { born: WallTime, erased_through: WallTime },
    Version { header: &'a Header, body: Option<&'a Bytes> },
}

/// All that a proposal sends to the sites.
pub struct NewVersion {
    pub header: Header,
    pub body: Bytes,
    /// The pages that the version before it did not have.
    pub pages: Vec<Page>,
    pub purpose: Purpose,
}

pub struct Built {
    /// `None` if nothing needs to be written.
    pub version: Option<NewVersion>,
    /// For the first batches, valid once the version is chosen. The other batches did not fit.
    pub outcomes: Vec<BatchOutcome>,
}

/// What must be fetched before the version can be built.
pub enum Needs {
    Body,
    Pages(PageLacks),
}

/// `is_closed` says that the key is leaving a group that takes no new keys.
pub fn build(
    key: &Key,
    base: &Base,
    is_closed: bool,
    batches: &[PendingBatch],
    pages: PagesById,
    env: &mut Env,
) -> Result<Built, Needs> {
    let mut draft = Draft::on(key, base, PageView::new(&env.page_cache, pages), env);
    if is_closed {
        draft.seal(env)?;
    }
    let mut outcomes = Vec::new();
    for pending in batches {
        if draft.is_full(env) {
            break;
        }
        outcomes.push(draft.run(pending, env)?);
    }
    if let Some(lacks) = draft.pages.take_lacks() {
        return Err(Needs::Pages(lacks));
    }
    let version = if draft.must_write { Some(draft.finish(env)?) } else { None };
    Ok(Built { version, outcomes })
}

struct Draft<'a> {
    key: &'a Key,
    version: Version,
    base_body: Option<&'a Bytes>,
    value: Option<Value>,
    revision: Revision,
    /// What the last command has freed from an intent, if it had expired meanwhile. It is stored all
    /// the same, so that a later version commits its expiry and the sites report that.
    expired_under_intent: Option<(Value, Revision)>,
    /// Set while `value` still is the base's, and stands in for data that was not fetched.
    unfetched_bytes: Option<usize>,
    /// Oldest first. A new receipt holds its replies inline, whatever their size.
    recent: Vec<Receipt>,
    new_receipts: usize,
    watermark: WallTime,
    reply_bytes: usize,
    spent: Duration,
    must_write: bool,
    /// That of the change that a full disk would refuse first.
    purpose: Purpose,
    has_history: bool,
    pages: PageView,
    /// The base's, until the draft is finished.
    paging: Paging,
}

impl<'a> Draft<'a> {
    fn on(key: &'a Key, base: &Base<'a>, pages: PageView, env: &mut Env) -> Self {
        let empty = Self {
            key,
            version: Version::default(),
            base_body: None,
            value: None,
            revision: Revision::default(),
            expired_under_intent: None,
            unfetched_bytes: None,
            recent: Vec::new(),
            watermark: WallTime(0),
            new_receipts: 0,
            reply_bytes: 0,
            spent: Duration::ZERO,
            must_write: false,
            purpose: Purpose::Removal,
            has_history: false,
            pages,
            paging: Paging::default(),
        };
        match *base {
            Base::Nothing { born, erased_through } => Self {
                version: Version { born, number: 1 },
                watermark: erased_through,
                has_history: erased_through > WallTime(0),
                ..empty
            },
            Base::Version { header, body } => {
                let expired = header.has_expired(env.now.wall);
                let mut paging = header.paging().cloned().unwrap_or_default();
                paging.staging.take_if(|staging| staging.expires_at <= env.now.wall);
                Self {
                    version: Version {
                        number: header.version.number.saturating_add(1),
                        ..header.version
                    },
                    base_body: body,
                    unfetched_bytes: (header.value.as_ref())
                        .filter(|_| !expired && body.is_none())
                        .map(|info| info.length as usize),
                    value: Value::of(header, body).filter(|_| !expired),
                    revision: if expired { Revision(env.new_id()) } else { header.revision },
                    recent: header.recent.clone(),
                    watermark: header.watermark,
                    // Otherwise a node with a slower clock could show the key again.
                    must_write: expired && !removed(Rule::CommitExpiryBeforeReporting),
                    has_history: header.has_history(),
                    paging,
                    ..empty
                }
            }
        }
    }

    fn seal(&mut self, env: &mut Env) -> Result<(), Needs> {
        if !self.value.as_ref().is_some_and(Value::is_seal) {
            if self.unfetched_bytes.is_some() {
                return Err(Needs::Body);
            }
            self.value = Some(Value::seal(self.value.as_ref(), self.revision));
            self.revision = Revision(env.new_id());
            self.must_write = true;
        }
        Ok(())
    }

    fn is_full(&self, env: &Env) -> bool {
        self.reply_bytes >= NEW_REPLIES_BYTES
            || self.spent >= WORK_AT_A_STRETCH
            || self.pages.needed_bytes().max(self.pages.made_bytes())
                >= env.tuning.page_window_bytes
    }

    fn run(&mut self, pending: &PendingBatch, env: &mut Env) -> Result<BatchOutcome, Needs> {
        let batch = &pending.batch;
        self.must_write |= batch.commands.is_empty();
        if batch.writes()
            && let Some(outcome) = self.recall(batch)?
        {
            return Ok(outcome);
        }
        let (replies, changed) = self.apply(batch, env)?;
        let recorded = batch.writes() && (changed || !pending.is_only_attempt);
        if recorded {
            self.add_receipt(batch.id, batch.stamp, replies.clone());
        }
        Ok(BatchOutcome::Done { replies, recorded })
    }

    fn add_receipt(&mut self, batch: Uid, mut stamp: WallTime, replies: Vec<Bytes>) {
        // The replaced receipt's stamp must still reach the watermark one day.
        self.recent.retain(|receipt| {
            let replaced = receipt.batch.origin == batch.origin;
            stamp = if replaced { stamp.max(receipt.stamp) } else { stamp };
            !replaced
        });
        self.recent.push(Receipt { batch, stamp, replies: Replies::Inline(replies) });
        self.new_receipts += 1;
        self.must_write = true;
    }

    /// What became of the batch, unless it certainly was never applied and still may be.
    fn recall(&self, batch: &Batch) -> Result<Option<BatchOutcome>, Needs> {
        let receipt = self.recent.iter().find(|receipt| {
            receipt.batch.origin == batch.id.origin && !removed(Rule::KeepRecentCommands)
        });
        let replies = match receipt {
            Some(receipt) if receipt.batch == batch.id => match receipt.replies {
                Replies::Inline(ref replies) => Some(replies.clone()),
                Replies::InBody { offset, length } => {
                    postcard::from_bytes(self.replies_in_body(offset, length)?).ok()
                }
                Replies::Dropped => None,
            },
            Some(receipt) if receipt.batch > batch.id => None,
            _ if batch.stamp <= self.watermark && !removed(Rule::KeepWatermark) => None,
            _ => return Ok(None),
        };
        let done = replies.map(|replies| BatchOutcome::Done { replies, recorded: true });
        Ok(Some(done.unwrap_or(BatchOutcome::Forgotten)))
    }

    fn replies_in_body(&self, offset: u32, length: u32) -> Result<&'a [u8], Needs> {
        let offset = offset as usize;
        let length = length as usize;
        Ok(self.base_body.ok_or(Needs::Body)?.get(offset..offset + length).unwrap_or_default())
    }

    fn apply(&mut self, batch: &Batch, env: &mut Env) -> Result<(Vec<Bytes>, bool), Needs> {
        let mut replies = Vec::new();
        let mut changed = false;
        for command in &batch.commands {
            if self.is_full(env) {
                break;
            }
            if command.needs_data && self.unfetched_bytes.is_some() {
                return Err(Needs::Body);
            }
            self.expired_under_intent = None;
            let value = self.value.as_ref();
            let was_intent = value.is_some_and(Value::is_intent);
            let now = env.now.wall;
            let found = CurrentValue {
                key: self.key,
                value,
                revision: self.revision,
                has_history: self.has_history,
                now,
                group: env.group,
                pages: &self.pages,
                staged: self.paging.staging.map(|staging| staging.page),
            };
            let history = KeyHistory {
                epoch: env.group.epoch,
                length: self.unfetched_bytes.or(value.map(|it| it.data.len())).unwrap_or(0),
                receipts: &self.recent,
                watermark: self.watermark,
            };
            let window_bytes = env.tuning.page_window_bytes;
            let (applied, change) = match command.apply(found, history, &*env.machine, window_bytes)
            {
                Application::Ran(applied, change) => (applied, change),
                Application::Stopped => break,
                // The later commands still run, so that their pages come in the same fetch.
                Application::LacksPages => continue,
            };
            if let Some(change) = change {
                self.change_header(change, &applied.effect, env);
                changed = true;
            }
            self.spent += applied.spent;
            let reply = applied.reply.encode();
            self.reply_bytes += reply.len();
            replies.push(reply);
            let (value, revision) = match applied.effect {
                Effect::Keep => continue,
                Effect::Put(value) => (Some(value), Revision(env.new_id())),
                Effect::Delete => (None, Revision(env.new_id())),
                Effect::Restore(value, revision) => (value, revision),
            };
            let purpose = Purpose::of_change(self.value.as_ref(), value.as_ref());
            self.purpose = self.purpose.min(purpose);
            (self.value, self.revision) = (value, revision);
            if let Some(expired) =
                self.value.take_if(|value| value.expires_at.is_some_and(|time| time <= now))
            {
                self.expired_under_intent = was_intent.then_some((expired, self.revision));
                self.revision = Revision(env.new_id());
            }
            changed = true;
            self.has_history = true;
            self.unfetched_bytes = None;
        }
        Ok((replies, changed))
    }

    fn change_header(&mut self, change: HeaderChange, effect: &Effect, env: &Env) {
        let now = env.now.wall;
        match change {
            HeaderChange::Fence(Fence { series, time }) => {
                self.add_receipt(Uid { origin: Incarnation(series), serial: 0 }, time, Vec::new());
                self.has_history = true;
            }
            HeaderChange::Stage(page) => {
                let expires_at = now.plus(env.tuning.staging_life);
                self.paging.staging = Some(Staging { page, expires_at });
                self.paging.lacks_history = !removed(Rule::StagingIsNoHistory);
            }
            // An intent may be rolled back, and its next attempt should not have to start over.
            HeaderChange::UseStaged if matches!(effect, Effect::Put(it) if it.is_intent()) => {
                let expires_at = now.plus(env.tuning.transaction_deadline());
                self.paging.staging = self.paging.staging.map(|it| Staging { expires_at, ..it });
            }
            HeaderChange::UseStaged => self.paging.staging = None,
        }
    }

    /// Gives the version its manifest, and returns the pages that must go with it.
    fn finish_paging(&mut self) -> Vec<Page> {
        self.paging.lacks_history &= !self.has_history;
        self.paging.staging.take_if(|_| self.value.as_ref().is_some_and(Value::is_seal));
        let mut links = links_of(self.value.as_ref());
        links.extend(self.paging.staging.map(|staging| staging.page));
        let base_manifest = self.paging.manifest.take();
        if links.is_empty() {
            return Vec::new();
        }
        let mut pages = self.pages.new_pages_under(links.iter().copied());
        self.pages.update_cache(&pages);
        let new_ids: Vec<PageId> = pages.iter().map(Page::id).collect();
        let manifest = Page::new(Vec::from_iter(links), encode(&new_ids));
        self.paging.manifest = Some(manifest.id());
        pages.extend(Some(manifest).filter(|manifest| Some(manifest.id()) != base_manifest));
        pages
    }

    fn forget_old_receipts(&mut self, env: &Env) {
        let cutoff = env.now.ordering().minus(env.tuning.retention);
        let mut excess = self.recent.len().saturating_sub(MAX_RECEIPTS);
        // A new one stays whatever its stamp, since its front-end looks for it in the votes.
        let mut inherited = self.recent.len().saturating_sub(self.new_receipts);
        self.recent.retain(|receipt| {
            let keep = inherited == 0 || excess == 0 && receipt.stamp >= cutoff;
            excess = excess.saturating_sub(1);
            inherited = inherited.saturating_sub(1);
            if !keep {
                self.watermark = self.watermark.max(receipt.stamp);
            }
            keep
        });
    }

    /// Points each receipt with large replies into the returned bytes, which follow the value.
    fn move_large_replies_out(&mut self, value_len: usize) -> Result<Vec<u8>, Needs> {
        let mut tail = Vec::new();
        for index in (0..self.recent.len()).rev() {
            let start = tail.len();
            match self.recent[index].replies {
                Replies::Inline(ref replies) => {
                    if replies.iter().map(|it| it.len() + 1).sum::<usize>() <= INLINE_REPLIES_BYTES
                    {
                        continue;
                    }
                    tail = postcard::to_extend(replies, tail).expect("bytes always serialise");
                }
                Replies::InBody { offset, length } => {
                    tail.extend_from_slice(self.replies_in_body(offset, length)?);
                }
                Replies::Dropped => continue,
            }
            self.recent[index].replies = if tail.len() <= REPLIES_IN_BODY_BYTES {
                let offset = (value_len + start) as u32;
                let length = (tail.len() - start) as u32;
                Replies::InBody { offset, length }
            } else {
                tail.truncate(start);
                Replies::Dropped
            };
        }
        Ok(tail)
    }

    fn finish(mut self, env: &mut Env) -> Result<NewVersion, Needs> {
        if self.unfetched_bytes.is_some() {
            return Err(Needs::Body);
        }
        self.forget_old_receipts(env);
        if let (None, Some((value, revision))) = (&self.value, self.expired_under_intent.take()) {
            (self.value, self.revision) = (Some(value), revision);
        }
        let data = self.value.as_ref().map(|value| value.data.clone()).unwrap_or_default();
        let tail = self.move_large_replies_out(data.len())?;
        let mut body = if tail.is_empty() { data } else { [&data[..], &tail].concat().into() };
        let pages = self.finish_paging();
        let is_paged = self.paging != Paging::default();
        if is_paged && body.is_empty() {
            // An empty body has no splits, and would pass for one that is in the header.
            body = Bytes::from_static(&[0]);
        }
        let length = body.len() as u32;
        let header = Header::from(HeaderFields {
            id: ValueId(env.new_id()),
            version: self.version,
            revision: self.revision,
            written_at: env.now.ordering(),
            value: self.value.map(|Value { kind, expires_at, data }| ValueInfo {
                kind,
                length: data.len() as u32,
                expires_at,
            }),
            body: if is_paged {
                Body::Paged { length, checksum: xxh3_64(&body), paging: Box::new(self.paging) }
            } else if body.len() <= INLINE_BODY_BYTES {
                Body::Inline(body.clone())
            } else {
                Body::Coded { length, checksum: xxh3_64(&body) }
            },
            recent: self.recent,
            watermark: self.watermark,
        });
        // Any page besides the manifest is staged data.
        let purpose = if pages.len() > 1 { Purpose::NewData } else { self.purpose };
        Ok(NewVersion { header, body, pages, purpose })
    }
}
