//! A key that a connection watches, and the revision at which it saw it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use pando::protocol::ids::{Key, Revision};

/// Half the life of a tombstone. Any later, a missing key may have come and gone without a trace.
const MISSING_KEY_WATCH: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Watch {
    pub key: Key,
    /// Set once `WATCH` has succeeded.
    pub seen: Arc<OnceLock<(Revision, Instant)>>,
}

impl Watch {
    /// `None` if there is no telling whether the key has changed.
    fn revision(&self) -> Option<Revision> {
        let (revision, since) = self.seen.get()?;
        (*revision != Revision::default() || since.elapsed() < MISSING_KEY_WATCH)
            .then_some(*revision)
    }
}

/// `None` if any of the keys may have changed unseen, so that `EXEC` must fail.
pub fn revisions(watches: &[Watch]) -> Option<Vec<(Key, Revision)>> {
    watches.iter().map(|watch| Some((watch.key.clone(), watch.revision()?))).collect()
}
