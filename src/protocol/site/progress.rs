//! How a site that was restarted from an earlier copy of its directory is found out.
//!
//! Each site keeps telling its peers how far its disk has come. Such a site has forgotten votes, and
//! any peer that remembers it further along says so.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::plan::SiteId;
use crate::protocol::ids::{GroupId, Incarnation, WallTime};

/// Rises with the changes that a site has made durable, and never falls unless they are lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Progress {
    /// The fence of its latest rebuild, which may have left it a lower ceiling.
    pub rebuilt_at: WallTime,
    pub ceiling: WallTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProgressReport {
    pub run: Incarnation,
    /// What the run found on its disk. `None` if it does not claim to go on from an earlier run.
    pub at_start: Option<Progress>,
    pub latest: Progress,
}

/// The furthest that a node has seen each site.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sightings(BTreeMap<(GroupId, SiteId), (Incarnation, Progress)>);

impl Sightings {
    /// Returns whether the site has lost changes that it once had. Its report is then not kept.
    pub fn shows_rollback(&mut self, site: (GroupId, SiteId), report: ProgressReport) -> bool {
        let (run, progress) = self.0.entry(site).or_insert((report.run, report.latest));
        if *run == report.run {
            *progress = report.latest.max(*progress);
        } else if report.at_start.is_some_and(|at_start| at_start < *progress) {
            return true;
        } else {
            (*run, *progress) = (report.run, report.latest);
        }
        false
    }

    pub fn keep_groups(&mut self, is_kept: impl Fn(GroupId) -> bool) {
        self.0.retain(|(group, _), _| is_kept(*group));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Epoch;

    #[test]
    fn only_a_run_that_starts_behind_an_earlier_one_is_a_rollback() {
        let site = (GroupId { epoch: Epoch(1), shard: 0, fingerprint: 7 }, SiteId(0));
        let at = |ceiling| Progress { rebuilt_at: WallTime(0), ceiling: WallTime(ceiling) };
        let mut sightings = Sightings::default();
        for (run, at_start, latest, is_rollback) in [
            (1, Some(10), 20, false),
            (1, Some(10), 15, false),
            (2, Some(19), 19, true),
            (2, Some(19), 99, true),
            (3, Some(20), 30, false),
            (4, None, 0, false),
            (5, Some(0), 5, false),
        ] {
            let (run, at_start, latest) = (Incarnation(run), at_start.map(at), at(latest));
            let report = ProgressReport { run, at_start, latest };
            assert_eq!(sightings.shows_rollback(site, report), is_rollback, "{report:?}");
        }
    }
}
