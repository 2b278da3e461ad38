//! How quickly each site has lately answered a front-end's reads, and the budget for hedging them.
//! It only decides which sites are asked first, and is not in the paper.

use std::time::Duration;

use crate::plan::SiteId;

/// After this a site is judged by its round trip again, so that a slow one gets another chance.
const REMEMBERED_FOR: Duration = Duration::from_secs(2);
/// Less than this is noise.
const LEAST_MARGIN: Duration = Duration::from_millis(1);
const RANKING_MARGIN: Duration = Duration::from_millis(5);
/// In hundredths of a request.
const MAX_CREDIT: u32 = 32 * 100;

#[derive(Default)]
pub struct ReplyLatency {
    sites: Vec<Option<SmoothedLatency>>,
    credit: u32,
}

/// Smoothed as TCP smooths its round trips.
#[derive(Clone, Copy)]
struct SmoothedLatency {
    mean: Duration,
    deviation: Duration,
    latest_at: Duration,
}

impl SmoothedLatency {
    fn limit(self) -> Duration {
        self.mean + (3 * self.deviation).max(LEAST_MARGIN)
    }
}

impl ReplyLatency {
    fn of(&self, site: SiteId) -> Option<SmoothedLatency> {
        *self.sites.get(site.index())?
    }

    pub fn note(&mut self, site: SiteId, took: Duration, now: Duration) {
        let next = match self.of(site) {
            None => SmoothedLatency { mean: took, deviation: took / 8, latest_at: now },
            Some(replies @ SmoothedLatency { mean, deviation, .. }) => {
                // One lost packet must not make the next look ordinary.
                let took = took.min(replies.limit());
                SmoothedLatency {
                    mean: (7 * mean + took) / 8,
                    deviation: (3 * deviation + took.abs_diff(mean)) / 4,
                    latest_at: now,
                }
            }
        };
        self.sites.resize(self.sites.len().max(site.index() + 1), None);
        self.sites[site.index()] = Some(next);
    }

    /// After how long a reply from the site is late.
    pub fn limit(&self, site: SiteId) -> Option<Duration> {
        self.of(site).map(SmoothedLatency::limit)
    }

    /// The round trip to rank the site by. Replies count at half, since their times include waits at
    /// this end, which any other site would have too.
    pub fn distance(&self, site: SiteId, round_trip: Duration, now: Duration) -> Duration {
        let recent = self.of(site).filter(|replies| now < replies.latest_at + REMEMBERED_FOR);
        recent.map_or(round_trip, |it| round_trip.max((it.mean / 2).saturating_sub(RANKING_MARGIN)))
    }

    pub fn earn(&mut self, hundredths: u32) {
        self.credit = MAX_CREDIT.min(self.credit + hundredths);
    }

    /// Returns whether there was credit for one more request.
    pub fn spend(&mut self) -> bool {
        self.credit.checked_sub(100).map(|rest| self.credit = rest).is_some()
    }
}
