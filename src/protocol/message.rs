//! What nodes say to each other. These shapes are part of the wire format: a new variant goes last.
//!
//! Invariant: any message may be lost, late or repeated without harm. Paper: the Prepare, Promise,
//! Propose and Accept of appendix A.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::command::batch::Batch;
use super::command::step::Step;
use super::ids::{Cursor, Incarnation, Key, Uid, WallTime};
use super::key_count::KeyCount;
use super::pages::page::PageId;
use super::pages::split::PageSplit;
use super::paxos::ballot::{Ballot, ValueId, Version};
use super::paxos::purpose::Purpose;
use super::paxos::read_span::Unchanged;
use super::paxos::record::{Header, Record, Slot, Split, ValueInfo};
use super::reconfig::seal::Move;
use super::site::standing::{RebuildFences, Standing};
use crate::plan::SiteId;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "nearly every message is of the large kind")]
pub enum Message {
    Key(Key, KeyMessage),
    /// Between sites, except that a front-end may list keys. The id pairs a reply with its request.
    Site(Uid, SiteMessage),
}

impl Message {
    /// Whether only the operator may send it, or gets it in reply.
    pub fn is_for_operators(&self) -> bool {
        matches!(
            self,
            Self::Site(
                _,
                SiteMessage::Enlist(_) | SiteMessage::Enlisted(_) | SiteMessage::ListLeaving { .. }
            )
        )
    }

    /// What does nearly as well for a peer of an older wire version.
    pub fn simplified(&self) -> Option<Self> {
        let Self::Key(key, message) = self else { return None };
        let simpler = match *message {
            KeyMessage::OrderedRead { tag, body_limit, held } => {
                KeyMessage::Reread { tag, body_limit, held, wants_lease: false }
            }
            KeyMessage::Reread { tag, body_limit, .. } => KeyMessage::Read { tag, body_limit },
            KeyMessage::ProposeFor(_, ref proposal, ref pages) if pages.is_empty() => {
                KeyMessage::Propose(proposal.clone())
            }
            _ => return None,
        };
        Some(Self::Key(key.clone(), simpler))
    }

    /// The oldest wire version that has it.
    pub fn version(&self) -> u8 {
        let message = match self {
            Self::Key(_, message) => message,
            Self::Site(_, SiteMessage::CountKeys | SiteMessage::KeyCounts(_)) => return 3,
            Self::Site(..) => return 1 + u8::from(self.is_for_operators()),
        };
        match message {
            _ if message.has_paged_header() => 3,
            KeyMessage::Delegate { batch, .. } | KeyMessage::Forward { batch, .. } => {
                let versions = batch.commands.iter().map(|command| match command.step.as_deref() {
                    Some(Step::Series(_) | Step::Pages(..) | Step::Move(_, Move::SealPaged)) => 3,
                    // It has pages attached.
                    Some(_) if !command.args.is_empty() => 3,
                    Some(Step::Put { .. } | Step::Move(..)) => 2,
                    _ => 1,
                });
                versions.max().unwrap_or(1)
            }
            KeyMessage::OrderedRead { .. }
            | KeyMessage::OrderedReport { .. }
            | KeyMessage::ProposeWithPages(..)
            | KeyMessage::ProposeFor(..)
            | KeyMessage::FetchPages { .. }
            | KeyMessage::Pages { .. }
            | KeyMessage::Pin { .. } => 3,
            KeyMessage::ClosedPromise { .. }
            | KeyMessage::Reread { .. }
            | KeyMessage::Granted { .. }
            | KeyMessage::Revoke { .. }
            | KeyMessage::Release { .. } => 2,
            _ => 1,
        }
    }
}

/// A `tag` names the read, or is the id of the ballot, that a message belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum KeyMessage {
    /// Asks for a report, then for splits of the bodies up to `body_limit` bytes.
    Read {
        tag: Uid,
        body_limit: u32,
    },
    Report {
        tag: Uid,
        report: Report,
    },
    Fetch {
        tag: Uid,
        value: ValueId,
    },
    /// `None` if the site has no sound split of that value.
    Split {
        tag: Uid,
        value: ValueId,
        split: Option<Split>,
    },

    /// Phase 1. The promise goes to the delegate, or else to the sender.
    Prepare {
        ballot: Ballot,
        delegate: Option<SiteId>,
        with_body: bool,
    },
    /// Both the delegate's own `Prepare` and its order to run Phase 2.
    Delegate {
        ballot: Ballot,
        batch: Batch,
    },
    Promise {
        ballot: Ballot,
        report: Report,
    },
    /// Phase 2.
    Propose(Proposal),
    /// A vote, to the proposer.
    Accepted {
        ballot: Ballot,
        value: ValueId,
    },
    /// A vote, to a front-end, which finds its replies in the header.
    Vote {
        ballot: Ballot,
        header: Header,
    },
    Refused {
        tag: Uid,
        reason: Refusal,
    },
    Chosen {
        ballot: Ballot,
        header: Header,
    },

    /// Hands a batch to the key's leader, which drops it after `patience_ms`.
    Forward {
        batch: Batch,
        patience_ms: u32,
    },
    /// Tells a front-end that its batch is waiting for a large transfer.
    Moving {
        batch: Uid,
        bytes: u32,
    },
    Answer {
        batch: Uid,
        attempt: u32,
        outcome: BatchOutcome,
    },

    /// Every site holds this tombstone, or nothing.
    Erase {
        tombstone: ValueId,
    },

    /// A promise for a key that is leaving a closed group. The next version must be a seal.
    ClosedPromise {
        ballot: Ballot,
        report: Report,
    },

    /// A `Read` from one who has the body of `held`, or wants a lease, or both.
    Reread {
        tag: Uid,
        body_limit: u32,
        held: Option<ValueId>,
        wants_lease: bool,
    },
    /// A `Report`, with the promise to send no vote on the key for that long, or until `Release`.
    Granted {
        tag: Uid,
        report: Report,
        lease_ms: u32,
    },
    /// Asks the holder to give up the lease of that read, and of all before it.
    Revoke {
        tag: Uid,
    },
    Release {
        tag: Uid,
    },

    /// A `Read` that is to be put in order with reads of other keys.
    OrderedRead {
        tag: Uid,
        body_limit: u32,
        held: Option<ValueId>,
    },
    OrderedReport {
        tag: Uid,
        report: Report,
        unchanged: Unchanged,
    },

    /// A proposal with the site's splits of all its new pages. A vote covers them too.
    ProposeWithPages(Proposal, Vec<PageSplit>),
    FetchPages {
        tag: Uid,
        ids: Vec<PageId>,
    },
    /// The site has no sound split of those that are `absent`.
    Pages {
        tag: Uid,
        splits: Vec<PageSplit>,
        absent: Vec<PageId>,
    },
    /// Asks the site to keep for now the pages of any version that was current within that time.
    Pin {
        age_ms: u32,
    },
    /// A proposal that a site with a nearly full disk should take, though its header does not show it.
    ProposeFor(Purpose, Proposal, Vec<PageSplit>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Proposal {
    pub ballot: Ballot,
    /// It is chosen.
    pub previous: Option<Slot>,
    pub header: Header,
    pub split: Option<Split>,
    /// They want to count the votes too.
    pub front_ends: Vec<Incarnation>,
}

impl KeyMessage {
    pub fn promised_ballot(&self) -> Option<Ballot> {
        match self {
            Self::Promise { ballot, .. } | Self::ClosedPromise { ballot, .. } => Some(*ballot),
            _ => None,
        }
    }

    pub fn proposal(&self) -> Option<&Proposal> {
        match self {
            Self::Propose(proposal)
            | Self::ProposeWithPages(proposal, _)
            | Self::ProposeFor(_, proposal, _) => Some(proposal),
            _ => None,
        }
    }

    /// A node of wire version 2 cannot read such a header, and so takes no part in that key.
    fn has_paged_header(&self) -> bool {
        let is_paged = |slot: &Slot| slot.header.paging().is_some();
        match self {
            Self::Report { report, .. }
            | Self::Granted { report, .. }
            | Self::Promise { report, .. }
            | Self::ClosedPromise { report, .. } => report.record.slots().any(is_paged),
            Self::Propose(Proposal { previous, header, .. }) => {
                header.paging().is_some() || previous.iter().any(is_paged)
            }
            Self::Vote { header, .. } | Self::Chosen { header, .. } => header.paging().is_some(),
            _ => false,
        }
    }
}

/// A site's state for one key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Report {
    pub record: Record,
    pub promised: Ballot,
    /// Whether the record is on disk as reported.
    pub synced: bool,
    /// The latest stamp in any tombstone that the site has erased.
    pub erased_through: WallTime,
    pub rebuild_fences: RebuildFences,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Refusal {
    Outbid(Ballot),
    ClockAhead,
    /// The site is not voting, or its disk cannot take the write.
    Unavailable,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BatchOutcome {
    /// Replies to the first commands of the batch; the rest were not run. Unless they are
    /// `recorded` in a chosen version, the commands changed nothing.
    Done { replies: Vec<Bytes>, recorded: bool },
    /// The key no longer remembers what became of the batch.
    Forgotten,
    /// This attempt is over, and may or may not take effect.
    Lost,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SiteMessage {
    Compare {
        layout: u8,
        root: u64,
    },
    /// The sender's digest of each bucket that is not empty, or `None` if the roots match.
    Digests(Option<Vec<(u16, u64)>>),
    /// Asks for a page of one layout's keys in some buckets, or of all keys.
    List {
        within: Option<(u8, Vec<u16>)>,
        from: Cursor,
    },
    Listing {
        keys: Vec<Listed>,
        next: Option<Cursor>,
        erased_through: WallTime,
    },
    /// From a site that is being rebuilt: refuse all ballots before `at`. `None` only asks.
    Fence {
        at: Option<WallTime>,
    },
    Fenced {
        ceiling: WallTime,
        rebuild_fences: RebuildFences,
        records: u64,
    },
    /// From the operator: lets that run of a blank site vote. `None` only asks.
    Enlist(Option<Incarnation>),
    Enlisted(EnlistStatus),
    /// From the operator: asks a site at that revision of the catalog for a page of leaving keys.
    ListLeaving {
        revision: u64,
        from: Cursor,
    },
    CountKeys,
    /// By layout and database.
    KeyCounts(BTreeMap<(u8, u16), KeyCount>),
}

/// What an operator must know of a site before it lets blank ones vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EnlistStatus {
    pub incarnation: Incarnation,
    pub standing: Standing,
    /// It has never promised or stored anything.
    pub is_pristine: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Listed {
    pub key: Key,
    pub done: Option<Version>,
    /// The value of that version, unless it is a tombstone.
    pub value: Option<ValueInfo>,
    pub has_open: bool,
    pub coded_len: u32,
}
