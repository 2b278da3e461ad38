//! How a transcript writes messages, ballots, versions and values.

use std::collections::BTreeMap;
use std::fmt::Debug;

use bytes::Bytes;
use pando::coding::Code;
use pando::plan::{Epoch, Plan};
use pando::protocol::command::batch::{Batch, Command};
use pando::protocol::command::reply::CommandReply;
use pando::protocol::command::step::Step;
use pando::protocol::command::step_reply::StepReply;
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, Peer, RECORD_DATABASE, Uid};
use pando::protocol::message::Proposal;
use pando::protocol::message::{BatchOutcome, KeyMessage, Refusal};
use pando::protocol::paxos::ballot::ValueId;
use pando::protocol::paxos::record::{Body, Header, Record, Replies};
use pando::protocol::transaction::intent::{Intent, SeriesRecord};
use pando::protocol::transaction::leader_messages::{LeaderReply, LeaderRequest};
use pando::protocol::transaction::steps::{SeriesReply, StoredKey};

use super::workload::{TEXT_KIND, text};
use crate::runner::Letter;

/// Gives out short names in the order in which it meets things.
#[derive(Default)]
pub struct Notation {
    ballots: Vec<Uid>,
    /// The values that were proposed for each version of each key in each epoch.
    rivals: BTreeMap<(Key, Epoch, u64), Vec<ValueId>>,
    /// The protocol's own keys, by the name of their kind.
    internal_keys: BTreeMap<&'static str, Vec<Key>>,
    splits: BTreeMap<ValueId, BTreeMap<usize, Bytes>>,
}

#[derive(Clone, Copy)]
pub struct KeyInPlan<'a> {
    pub key: &'a Key,
    pub plan: &'a Plan,
}

/// Adds the item if it is new.
fn position<T: PartialEq>(known: &mut Vec<T>, item: T) -> usize {
    known.iter().position(|it| *it == item).unwrap_or_else(|| {
        known.push(item);
        known.len() - 1
    })
}

fn join(parts: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(parts).join(", ")
}

impl Notation {
    /// Notes each proposal and its splits, so that it can be named and its value shown.
    pub fn overhear(&mut self, place: KeyInPlan, to: Peer, message: &KeyMessage) {
        if let (Peer::Site(site), Some(Proposal { header, split, .. })) = (to, message.proposal()) {
            let version = (place.key.clone(), place.plan.epoch, header.version.number);
            position(self.rivals.entry(version).or_default(), header.id);
            let split = split.as_ref().map(|split| (site.index(), split.bytes.clone()));
            self.splits.entry(header.id).or_default().extend(split);
        }
    }

    pub fn key(&mut self, key: &Key) -> String {
        if key.database() != RECORD_DATABASE {
            return text(key.name()).into();
        }
        let kind = if key.name()[1] == b's' { "record" } else { "receipts" };
        format!("{kind}{}", 1 + position(self.internal_keys.entry(kind).or_default(), key.clone()))
    }

    fn ballot(&mut self, id: Uid) -> String {
        format!("b{}", 1 + position(&mut self.ballots, id))
    }

    fn version(&self, value: ValueId) -> String {
        let named = self.rivals.iter().find_map(|((_, _, number), rivals)| {
            Some(format!("v{number}{}", "'".repeat(rivals.iter().position(|it| *it == value)?)))
        });
        named.expect("every value has been proposed")
    }

    fn version_with_value(&self, place: KeyInPlan, header: &Header) -> String {
        let layout = place.plan.layout(place.key.name());
        let body = match &header.body {
            Body::Inline(body) => body.clone(),
            Body::Coded { length, .. } | Body::Paged { length, .. } => {
                Code::new(layout.data_splits, layout.sites.len())
                    .decode(&self.splits[&header.id], *length as usize)
                    .expect("a proposal goes to every site")
            }
        };
        let held = header.value.as_ref().map(|info| Value {
            kind: info.kind,
            expires_at: info.expires_at,
            data: body.slice(..info.length as usize),
        });
        format!("{}={}", self.version(header.id), value(held.as_ref()))
    }

    /// A record as a site stores it.
    pub fn stored(&self, place: KeyInPlan, stored: &Record) -> String {
        record(stored, |header| {
            let lacks_split =
                header.coded_len() > 0 && stored.stored_splits().all(|it| it.id != header.id);
            // A fence is kept as a receipt for a batch that no front-end can have sent.
            let is_fenced = header.recent.iter().any(|receipt| receipt.batch.serial == 0);
            let mut words = self.version_with_value(place, header);
            words += if lacks_split { " without its split" } else { "" };
            words += if is_fenced { " with a fence" } else { "" };
            words
        })
    }

    pub fn message(&mut self, place: KeyInPlan, to: Peer, message: &KeyMessage) -> String {
        let reported = |it: &Record| record(it, |header| self.version(header.id));
        match message {
            KeyMessage::OrderedRead { .. } | KeyMessage::Read { .. } => "Read".into(),
            KeyMessage::OrderedReport { report, .. } | KeyMessage::Report { report, .. } => {
                format!("Report: {}", reported(&report.record))
            }
            KeyMessage::Fetch { value, .. } => format!("Fetch {}", self.version(*value)),
            KeyMessage::Split { value, split, .. } => {
                let kind = if split.is_some() { "Split" } else { "No split" };
                format!("{kind} of {}", self.version(*value))
            }
            KeyMessage::Prepare { ballot, delegate, .. } => {
                let to = delegate.map(|site| format!(", promises to {}", place.plan.region(site)));
                format!("Prepare {}{}", self.ballot(ballot.id), to.unwrap_or_default())
            }
            KeyMessage::Delegate { ballot, batch } => {
                format!("Delegate {}: {}", self.ballot(ballot.id), commands(batch))
            }
            KeyMessage::Promise { ballot, report } => {
                let reported = reported(&report.record);
                format!("Promise {}: {reported}", self.ballot(ballot.id))
            }
            KeyMessage::Propose(Proposal { ballot, header, .. })
            | KeyMessage::ProposeFor(_, Proposal { ballot, header, .. }, _) => {
                let proposal = self.version_with_value(place, header);
                format!("Propose {} {proposal}", self.ballot(ballot.id))
            }
            KeyMessage::Accepted { ballot, value } => {
                format!("Accepted {} {}", self.ballot(ballot.id), self.version(*value))
            }
            KeyMessage::Vote { ballot, header } => {
                let own = header.recent.iter().find(|it| Peer::FrontEnd(it.batch.origin) == to);
                let receipt = match own.map(|receipt| &receipt.replies) {
                    Some(Replies::Inline(all)) => format!("receipt {}", replies(all)),
                    _ => "no receipt".into(),
                };
                format!("Vote {} {}, {receipt}", self.ballot(ballot.id), self.version(header.id))
            }
            KeyMessage::Chosen { header, .. } => format!("Chosen {}", self.version(header.id)),
            KeyMessage::Refused { tag, reason: Refusal::Outbid(by) } => {
                format!("Refused {}: outbid by {}", self.ballot(*tag), self.ballot(by.id))
            }
            KeyMessage::Forward { batch, .. } => format!("Forward: {}", commands(batch)),
            KeyMessage::Answer { outcome: BatchOutcome::Done { replies: all, .. }, .. } => {
                format!("Answer: {}", replies(all))
            }
            KeyMessage::Answer { outcome, .. } => format!("Answer: {outcome:?}"),
            other => variant(other),
        }
    }
}

fn record(record: &Record, name: impl Fn(&Header) -> String) -> String {
    let done = record.done.iter().map(|slot| format!("chosen {}", name(&slot.header)));
    let open = record.open.iter().map(|slot| format!("accepted {}", name(&slot.header)));
    if record.is_empty() { "nothing".into() } else { join(done.chain(open)) }
}

fn value(held: Option<&Value>) -> String {
    let Some(held) = held else { return "nothing".into() };
    if held.kind == TEXT_KIND {
        format!("{:?}", text(&held.data))
    } else if let Some(Intent { old, new, .. }) = Intent::of(held) {
        let new = new.as_ref().unwrap_or(&old);
        format!("intent({} to {})", value(old.value.as_ref()), value(new.value.as_ref()))
    } else if let Some(record) = SeriesRecord::of(held) {
        let state = if record.is_closed { "closed" } else { "open" };
        let mut keys = Vec::from_iter(record.next_keys.iter().map(|key| match key.database() {
            RECORD_DATABASE => "receipts".into(),
            _ => text(key.name()).to_string(),
        }));
        keys.sort();
        format!("record({state}, {} committed, lists {})", record.committed, keys.join(" and "))
    } else if held.is_seal()
        && let Ok(StepReply::Holds(last, _)) = postcard::from_bytes(&held.data)
    {
        format!("seal({})", value(last.as_ref()))
    } else {
        "receipts".into()
    }
}

/// The name of an enum's variant.
pub fn variant(it: &impl Debug) -> String {
    format!("{it:?}").chars().take_while(char::is_ascii_alphabetic).collect()
}

pub fn command(command: &Command) -> String {
    match command.step.as_deref() {
        None => Vec::from_iter(command.args.iter().map(|arg| text(arg))).join(" "),
        Some(Step::Series(step)) => variant(step),
        Some(Step::Move(_, step)) => variant(step),
        Some(step) => variant(step),
    }
}

fn commands(batch: &Batch) -> String {
    join(batch.commands.iter().map(command))
}

fn replies(all: &[Bytes]) -> String {
    join(all.iter().map(|reply| match CommandReply::decode(reply.clone()) {
        CommandReply::Answer(answer) => format!("{:?}", String::from_utf8_lossy(&answer)),
        signal => variant(&signal),
    }))
}

pub fn series_reply(reply: &[u8]) -> String {
    match postcard::from_bytes(reply).unwrap() {
        SeriesReply::Seen(StoredKey { state, omitted_bytes: None, .. }) => {
            format!("Seen {}", value(state.value.as_ref()))
        }
        SeriesReply::Seen(StoredKey { state, .. }) => {
            let is_intent = state.value.is_some_and(|value| value.is_intent());
            format!("Seen the header of {}", if is_intent { "an intent" } else { "a value" })
        }
        SeriesReply::Closed { committed, .. } => format!("Closed, {committed} committed"),
        other => variant(&other),
    }
}

pub fn letter(letter: &Letter) -> String {
    match letter {
        Letter::Request(_, LeaderRequest::Run(job)) => {
            format!("Run {}", join(job.programs.iter().map(|program| command(&program.command))))
        }
        Letter::Request(_, request) => variant(request),
        Letter::Reply(_, LeaderReply::Done { replies: all, .. }) => {
            format!("Done {}", replies(all))
        }
        Letter::Reply(_, reply) => variant(reply),
    }
}
