//! Knows from the disks alone what is chosen, and holds sites and clients to it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use pando::coding::Code;
use pando::plan::{Plan, SiteId};
use pando::protocol::{Ballot, Change, Failure, Header, Key, Replies, SiteSet, ValueId};

use crate::history::{Call, Op, is_linearizable};
use crate::workload::Receipt;

/// What the disks say.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Chains {
    votes: BTreeMap<(ValueId, Ballot), SiteSet>,
    splits: BTreeMap<ValueId, BTreeMap<usize, Bytes>>,
    /// In the order in which they were chosen.
    pub chosen: BTreeMap<Key, Vec<Header>>,
}

impl Chains {
    pub fn observe(&mut self, site: SiteId, change: &Change, plan: &Plan) -> Result<()> {
        let Change::Record { key, new, split, .. } = change else { return Ok(()) };
        let layout = plan.layout(key.name());
        let index = layout.split_index(site).context("a site stores a key that is not its own")?;
        if let Some((value, split)) = split {
            self.splits.entry(*value).or_default().insert(index, split.bytes.clone());
        }
        let chain = self.chosen.entry(key.clone()).or_default();
        let is_chosen =
            |chain: &[Header], header: &Header| chain.iter().rev().any(|it| it.id == header.id);
        if let Some(done) = &new.done {
            ensure!(
                is_chosen(chain, &done.header),
                "a site takes for chosen what is not\n{done:?}"
            );
        }
        let Some(open) = &new.open else { return Ok(()) };
        let votes = self.votes.entry((open.header.id, open.ballot)).or_default();
        votes.insert(site);
        if votes.len() >= layout.quorums.phase2 && !is_chosen(chain, &open.header) {
            let (last, version) = (chain.last(), open.header.version);
            let continues = last.is_some_and(|last| {
                (last.version.born, last.version.number + 1) == (version.born, version.number)
            });
            let begins = version.number == 1
                && last.is_none_or(|it| it.value.is_none() && it.version < version);
            ensure!(
                continues || begins,
                "two values are chosen for one version\n{last:?}\n{open:?}"
            );
            chain.push(open.header.clone());
        }
        Ok(())
    }

    /// Every run of a command that a chosen version records.
    fn receipts(&self, key: &Key, plan: &Plan) -> Result<Vec<Receipt>> {
        let layout = plan.layout(key.name());
        let code = Code::new(layout.data_splits, layout.sites.len());
        let mut receipts = Vec::new();
        for header in self.chosen.get(key).into_iter().flatten() {
            for receipt in &header.recent {
                let replies = match receipt.replies {
                    Replies::Inline(ref replies) => replies.clone(),
                    Replies::InBody { offset, .. } => {
                        let body = code.decode(&self.splits[&header.id], header.coded_len());
                        postcard::from_bytes(&body.context("too few splits")?[offset as usize..])?
                    }
                    Replies::Dropped => Vec::new(),
                };
                receipts.extend(
                    replies.iter().map(|reply| postcard::from_bytes::<Receipt>(reply).unwrap()),
                );
            }
        }
        Ok(receipts)
    }
}

/// What a client saw of one command.
#[derive(Debug)]
pub struct Seen {
    pub key: Key,
    pub op: Op,
    pub front_end: usize,
    pub session: u64,
    pub began: i64,
    /// A front-end's crash counts as `Unconfirmed`.
    pub result: Option<(i64, Result<Receipt, Failure>)>,
}

pub fn check_history(key: &Key, seen: &[Seen], chains: &Chains, plan: &Plan) -> Result<()> {
    let mut applied: BTreeMap<usize, Receipt> = BTreeMap::new();
    for receipt in chains.receipts(key, plan)?.into_iter().filter(|receipt| receipt.changed) {
        let first = applied.entry(receipt.id).or_insert(receipt);
        ensure!(*first == receipt, "a command was applied twice\n{:?}", seen[receipt.id]);
    }
    let mut calls = Vec::new();
    for (id, seen) in seen.iter().enumerate().filter(|(_, seen)| seen.key == *key) {
        let (ended, result) =
            seen.result.with_context(|| format!("a command never ended\n{seen:?}"))?;
        let call = Call { op: seen.op, began: seen.began, ended: None, reply: None, order: None };
        match (result, applied.get(&id)) {
            (Ok(answer), applied) => {
                ensure!(answer.id == id, "a client got another's reply\n{seen:?}");
                ensure!(
                    applied == Some(&answer).filter(|answer| answer.changed),
                    "a client was told other than what happened\n{seen:?}\n{applied:?}"
                );
                let order = Some((seen.session, id as u64));
                calls.push(Call { ended: Some(ended), reply: Some(answer.reply), order, ..call });
            }
            (Err(failure), Some(applied)) => {
                ensure!(failure.may_be_applied(), "a command was applied after TRYAGAIN\n{seen:?}");
                calls.push(Call { reply: Some(applied.reply), ..call });
            }
            (Err(_), None) => {}
        }
    }
    ensure!(is_linearizable(&calls), "the history is not linearizable\n{key:?}: {calls:#?}");
    Ok(())
}
