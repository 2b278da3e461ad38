//! Tells a site with an empty disk whether its deployment is new, or it has lost its data.

use std::time::{Duration, Instant};

/// How long a site looks for one that votes before it takes the deployment for new.
const SEARCH: Duration = Duration::from_secs(5);
/// `pando start` enlists all sites within this time of the first.
const ENLISTING: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Diagnosis {
    Unsure,
    /// No site that it has reached in this run votes.
    Unstarted,
    Lost,
}

pub(super) struct EmptyDisk {
    started: Instant,
    first_saw_a_voter: Option<Instant>,
}

impl EmptyDisk {
    pub fn new(now: Instant) -> Self {
        Self { started: now, first_saw_a_voter: None }
    }

    pub fn diagnose(&mut self, sees_a_voter: bool, now: Instant) -> Diagnosis {
        self.first_saw_a_voter = self.first_saw_a_voter.or(sees_a_voter.then_some(now));
        match self.first_saw_a_voter {
            Some(since) if now - since >= ENLISTING => Diagnosis::Lost,
            None if now - self.started >= SEARCH => Diagnosis::Unstarted,
            _ => Diagnosis::Unsure,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_that_has_seen_a_voter_never_takes_the_deployment_for_new() {
        let start = Instant::now();
        let mut disk = EmptyDisk::new(start);
        for (seconds, sees_a_voter, diagnosis) in [
            (1, false, Diagnosis::Unsure),
            (5, false, Diagnosis::Unstarted),
            (6, true, Diagnosis::Unsure),
            (9, true, Diagnosis::Lost),
            (99, false, Diagnosis::Lost),
        ] {
            assert_eq!(
                disk.diagnose(sees_a_voter, start + Duration::from_secs(seconds)),
                diagnosis
            );
        }
    }
}
