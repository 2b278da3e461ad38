//! When the value that a read returned was current, in terms that let two reads be put in order.
//!
//! A value is current from the moment it is chosen until the next one is. The front-end's own clock
//! bounds that span loosely. The sites of a read bound it closely: each counts its changes, and
//! says over which counts the key's record was as it reports. If they all report the same chosen
//! version and nothing open, that version was chosen before the earliest of those spans began, and,
//! since every Phase 2 quorum includes one of them, not replaced before the earliest ended.
//!
//! Invariant: a span never claims more than the sites have shown, so reads that it cannot order are
//! read again. Not in the paper, which reads one key at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::ids::{Incarnation, Key};

/// Past this many, a [`ReadPosition`] keeps only the front-end's times.
const MAX_MARKS: usize = 16;

/// The record was unchanged while one run of a site counted its changes from `since` to `until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Unchanged {
    pub site: Incarnation,
    pub since: u64,
    pub until: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ReadSpan {
    /// The value was current at some moment between these two, on the front-end's clock.
    pub began: Duration,
    pub ended: Duration,
    /// Sorted by site. Empty unless enough sites to include one of every quorum all agreed.
    pub sites: Vec<Unchanged>,
}

impl ReadSpan {
    pub fn between(began: Duration, ended: Duration) -> Self {
        Self { began, ended, sites: Vec::new() }
    }

    fn has_same_sites(&self, other: &Self) -> bool {
        !self.sites.is_empty()
            && self.sites.iter().map(|it| it.site).eq(other.sites.iter().map(|it| it.site))
    }

    /// Whether this value had been chosen by the time that the later one was last current.
    fn precedes(&self, later: &Self) -> bool {
        self.ended <= later.began
            || self.has_same_sites(later)
                && self.sites.iter().zip(&later.sites).all(|(own, it)| own.since <= it.until)
    }

    /// Becomes a span that precedes only what both did.
    fn absorb(&mut self, other: &Self) {
        if !self.has_same_sites(other) {
            self.sites.clear();
        }
        self.ended = self.ended.max(other.ended);
        self.sites
            .iter_mut()
            .zip(&other.sites)
            .for_each(|(own, it)| own.since = own.since.max(it.since));
    }
}

/// How far a sequence of reads has come.
#[derive(Default)]
pub struct ReadPosition {
    /// Each stands for reads from the same sites, or for those of one key.
    marks: Vec<(Option<Key>, ReadSpan)>,
}

impl ReadPosition {
    /// Whether the read can take effect after all so far. Reads of one key are in order already.
    pub fn allows(&self, key: &Key, read: &ReadSpan) -> bool {
        self.marks.iter().all(|(only, mark)| only.as_ref() == Some(key) || mark.precedes(read))
    }

    pub fn advance(&mut self, key: &Key, read: ReadSpan) {
        let is_full = self.marks.len() >= MAX_MARKS;
        let alike = self.marks.iter().position(|(only, mark)| {
            mark.has_same_sites(&read) || mark.sites.is_empty() && only.as_ref() == Some(key)
        });
        match alike.or(is_full.then_some(0)) {
            Some(index) => {
                let (only, mark) = &mut self.marks[index];
                only.take_if(|only| only != key);
                mark.absorb(&read);
            }
            None => self.marks.push((Some(key.clone()), read)),
        }
    }

    pub fn clear(&mut self) {
        self.marks.clear();
    }
}

/// Whether there was one moment at which all these values, of different keys, were current.
pub fn is_snapshot(reads: &[(&Key, &ReadSpan)]) -> bool {
    let mut position = ReadPosition::default();
    reads.iter().for_each(|(key, read)| position.advance(key, (*read).clone()));
    reads.iter().all(|(key, read)| position.allows(key, read))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A read from 0 to 10 ms, with each site's span.
    fn seen(sites: &[(u64, u64, u64)]) -> ReadSpan {
        let sites = sites.iter().map(|&(site, since, until)| Unchanged {
            site: Incarnation(site),
            since,
            until,
        });
        ReadSpan { sites: sites.collect(), ..ReadSpan::between(Duration::ZERO, MS * 10) }
    }

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn reads_are_a_snapshot_only_if_their_spans_overlap_at_every_site() {
        let [a, b] = ["a", "b"].map(|name| Key::new(0, name.into()));
        let first = seen(&[(1, 0, 5), (2, 0, 7)]);
        for (expected, second) in [
            (true, seen(&[(1, 5, 6), (2, 3, 7)])),
            (false, seen(&[(1, 6, 6), (2, 3, 7)])),
            (false, seen(&[(1, 0, 5), (3, 0, 7)])),
            (false, seen(&[])),
        ] {
            assert_eq!(is_snapshot(&[(&a, &first), (&b, &second)]), expected, "{second:?}");
        }
        assert!(is_snapshot(&[(&a, &seen(&[]))]));
    }

    #[test]
    fn a_read_follows_another_unless_it_may_be_older() {
        let [a, b] = ["a", "b"].map(|name| Key::new(0, name.into()));
        let mut position = ReadPosition::default();
        position.advance(&a, seen(&[(1, 4, 5)]));
        assert!(position.allows(&b, &seen(&[(1, 9, 9)])));
        assert!(!position.allows(&b, &seen(&[(1, 0, 3)])));
        assert!(!position.allows(&b, &seen(&[])));
        assert!(position.allows(&a, &seen(&[])));
        assert!(position.allows(&b, &ReadSpan::between(MS * 10, MS * 20)));
    }
}
