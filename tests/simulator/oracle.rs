//! Knows from the disks alone what is chosen, and holds the sites to it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use pando::coding::Code;
use pando::plan::{Plan, SiteId};
use pando::protocol::ids::{Key, SiteSet};
use pando::protocol::paxos::ballot::{Ballot, ValueId};
use pando::protocol::paxos::record::{Header, Replies};
use pando::protocol::site::store::StoreChange;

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
    pub fn observe(&mut self, site: SiteId, change: &StoreChange, plan: &Plan) -> Result<()> {
        let StoreChange::Record { key, new, split, .. } = change else { return Ok(()) };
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

    /// Every run of a command that changed the key, in the order of the chosen versions.
    pub fn changes(&self, key: &Key, plan: &Plan) -> Result<Vec<Receipt>> {
        let layout = plan.layout(key.name());
        let code = Code::new(layout.data_splits, layout.sites.len());
        let mut receipts = Vec::new();
        for header in self.chosen.get(key).into_iter().flatten() {
            let known = receipts.len();
            for receipt in &header.recent {
                let replies = match receipt.replies {
                    Replies::Inline(ref replies) => replies.clone(),
                    Replies::InBody { offset, .. } => {
                        let body = code.decode(&self.splits[&header.id], header.coded_len());
                        postcard::from_bytes(&body.context("too few splits")?[offset as usize..])?
                    }
                    Replies::Dropped => Vec::new(),
                };
                for receipt in replies.iter().filter_map(|reply| Receipt::of(reply)) {
                    if receipt.changed && !receipts.contains(&receipt) {
                        receipts.push(receipt);
                    }
                }
            }
            receipts[known..].sort_by_key(|receipt| receipt.run);
        }
        Ok(receipts)
    }
}
