//! What a site knows of its records without reading them.

use super::digests::Digests;
use super::sweep_index::SweepIndex;
use crate::plan::Plan;
use crate::protocol::ids::Key;
use crate::protocol::paxos::record::Record;

/// The driver fills it while it opens the store, which reads every record anyway.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Inventory {
    pub(super) digests: Digests,
    pub(super) sweep_index: SweepIndex,
    pub(super) records: u64,
}

impl Inventory {
    pub fn add(&mut self, key: &Key, record: &Record, plan: &Plan) {
        self.replace(key, &Record::default(), record, plan);
    }

    pub(super) fn replace(&mut self, key: &Key, old: &Record, new: &Record, plan: &Plan) {
        self.digests.replace(key, old, new, plan);
        self.sweep_index.replace(key, old, new);
        self.records = self.records + u64::from(!new.is_empty()) - u64::from(!old.is_empty());
    }
}
