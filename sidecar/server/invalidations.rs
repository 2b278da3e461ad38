//! What one client has yet to be told to drop from its cache.

use std::sync::{Mutex, MutexGuard};

use bytes::Bytes;
use indexmap::IndexSet;
use tokio::sync::Notify;

/// A client that falls further behind is told to drop everything instead.
const MAX_BYTES: usize = 4 << 20;

pub enum Invalidation {
    Keys(IndexSet<Bytes>),
    Everything,
}

#[derive(Default)]
pub struct Invalidations {
    /// With the memory that its keys take.
    pending: Mutex<Option<(Invalidation, usize)>>,
    pub arrived: Notify,
}

impl Invalidations {
    fn pending(&self) -> MutexGuard<'_, Option<(Invalidation, usize)>> {
        self.pending.lock().expect("no holder panics")
    }

    pub fn add(&self, name: &Bytes) {
        let mut pending = self.pending();
        let (invalidation, bytes) = pending.get_or_insert((Invalidation::Keys(IndexSet::new()), 0));
        if let Invalidation::Keys(names) = invalidation
            && names.insert(name.clone())
        {
            *bytes += name.len() + 2 * size_of::<Bytes>();
            if *bytes > MAX_BYTES {
                *invalidation = Invalidation::Everything;
            }
        }
        self.arrived.notify_one();
    }

    pub fn add_everything(&self) {
        *self.pending() = Some((Invalidation::Everything, 0));
        self.arrived.notify_one();
    }

    pub fn take(&self) -> Option<Invalidation> {
        self.pending().take().map(|(invalidation, _)| invalidation)
    }
}
