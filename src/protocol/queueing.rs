//! How long messages wait on slow links, and how much patience that earns. To send a message again
//! while it is still moving only lengthens the queue that delayed it.
//!
//! It only decides when to give up, so a wrong report costs time and never safety.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::limits::SMALL_BODY_BYTES;
use crate::plan::{Plan, SiteId};

/// A write may queue three times: with its batch, for the old value, and with its splits. The
/// fourth makes up for the fading of the earlier waits.
const WAITS_PER_EXCHANGE: u32 = 4;

/// How late the oldest undelivered message is, on a link whose bytes are moving.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Queueing {
    /// Small messages overtake large ones, so they have a queue of their own.
    pub small: Duration,
    pub large: Duration,
}

impl Queueing {
    pub fn max(self, other: Self) -> Self {
        Self { small: self.small.max(other.small), large: self.large.max(other.large) }
    }

    /// That of an exchange with all sites, given each link's, or `None` for one that is down. Small
    /// messages need only the quickest quorum. A large one may have to come from any site.
    pub fn of_quorum(plan: &Plan, link: impl Fn(SiteId) -> Option<Self>) -> Self {
        let links: Vec<Option<Self>> = plan.site_ids().map(link).collect();
        let small = plan.layouts().iter().filter_map(|layout| {
            let reachable = layout.sites.iter().filter_map(|site| links[site.index()]);
            let mut waits: Vec<Duration> = reachable.map(|link| link.small).collect();
            waits.sort();
            waits.into_iter().take(layout.quorums.phase2).next_back()
        });
        let large = links.iter().flatten().map(|link| link.large);
        Self { small: small.max().unwrap_or_default(), large: large.max().unwrap_or_default() }
    }

    /// What to add to the patience for an exchange that moves `bytes`.
    pub(super) fn allowance(self, bytes: usize) -> Duration {
        let wait = if bytes > SMALL_BODY_BYTES { self.small.max(self.large) } else { self.small };
        wait.saturating_mul(WAITS_PER_EXCHANGE)
    }
}

/// The worst that a link has lately reported. It fades by half a second each second, because an
/// exchange that has left one queue has still spent its time there.
#[derive(Clone, Copy, Default)]
pub(super) struct RecentQueueing {
    worst: Queueing,
    noted_at: Duration,
}

impl RecentQueueing {
    pub fn note(&mut self, queueing: Queueing, now: Duration) {
        *self = Self { worst: self.at(now).max(queueing), noted_at: now };
    }

    pub fn at(&self, now: Duration) -> Queueing {
        let faded = now.saturating_sub(self.noted_at) / 2;
        Queueing {
            small: self.worst.small.saturating_sub(faded),
            large: self.worst.large.saturating_sub(faded),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(small: u64, large: u64) -> Queueing {
        Queueing { small: Duration::from_secs(small), large: Duration::from_secs(large) }
    }

    #[test]
    fn a_slow_site_delays_small_messages_only_while_the_quorum_needs_it() {
        let plan = "sites = ['a', 'b', 'c']\ndata_splits = 1\n\
                    quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }\n\
                    front_ends = [{ region = 'a' }]";
        let plan = Plan::parse(plan).unwrap();
        let of = |links: [Option<Queueing>; 3]| Queueing::of_quorum(&plan, |it| links[it.index()]);
        let (quick, slow) = (Some(seconds(0, 0)), Some(seconds(3, 5)));
        assert_eq!(of([slow, quick, quick]), seconds(0, 5));
        assert_eq!(of([slow, quick, None]), seconds(3, 5));
        assert_eq!(seconds(0, 5).allowance(100), Duration::ZERO);
    }

    #[test]
    fn patience_outlasts_three_queues_in_a_row_and_then_returns_to_normal() {
        let (mut recent, queue_ms) = (RecentQueueing::default(), 3000);
        for ms in (0..3 * queue_ms).step_by(100) {
            let (now, small) = (Duration::from_millis(ms), Duration::from_millis(ms % queue_ms));
            recent.note(Queueing { small, large: Duration::ZERO }, now);
            assert!(recent.at(now).allowance(0) + Duration::from_millis(400) >= now, "at {ms} ms");
        }
        assert_eq!(recent.at(Duration::from_secs(15)), Queueing::default());
    }
}
