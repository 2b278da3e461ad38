//! What a site knows of its records without reading them.

use std::collections::BTreeMap;

use super::digests::Digests;
use super::sweep_index::SweepIndex;
use crate::plan::Plan;
use crate::protocol::ids::Key;
use crate::protocol::key_count::KeyCount;
use crate::protocol::paxos::record::Record;

/// The driver fills it while it opens the store, which reads every record anyway.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Inventory {
    pub(super) digests: Digests,
    pub(super) sweep_index: SweepIndex,
    pub(super) records: u64,
    /// By layout and database. Those with no key are left out.
    pub(super) key_counts: BTreeMap<(u8, u16), KeyCount>,
}

impl Inventory {
    pub fn add(&mut self, key: &Key, record: &Record, plan: &Plan) {
        self.replace(key, &Record::default(), record, plan);
    }

    pub(super) fn replace(&mut self, key: &Key, old: &Record, new: &Record, plan: &Plan) {
        self.digests.replace(key, old, new, plan);
        self.sweep_index.replace(key, old, new);
        self.records = self.records + u64::from(!new.is_empty()) - u64::from(!old.is_empty());
        let [before, after] = [old, new].map(KeyCount::of);
        if before != after {
            let place = (plan.layout_index(key.name()) as u8, key.database());
            let count = self.key_counts.entry(place).or_default();
            *count += before.negated();
            *count += after;
            if count.keys == 0 {
                self.key_counts.remove(&place);
            }
        }
    }
}
