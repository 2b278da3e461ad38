//! A node's round trip to each site, for every second of the last hour.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::plan::region::Region;
use crate::usage::{HISTORY_SECONDS, RoundTripSeries};

pub struct RoundTripHistory {
    began: Instant,
    /// By site: the second of the latest sample, and the samples from then backwards.
    series: Mutex<BTreeMap<Region, (u64, VecDeque<u32>)>>,
}

impl Default for RoundTripHistory {
    fn default() -> Self {
        Self { began: Instant::now(), series: Mutex::default() }
    }
}

impl RoundTripHistory {
    pub(super) fn note(&self, site: &Region, round_trip: Duration) {
        let now = self.began.elapsed().as_secs();
        let mut all = self.series.lock().expect("no holder panics");
        if all.get(site).is_some_and(|(latest, _)| *latest >= now) {
            return;
        }
        all.retain(|_, (latest, _)| *latest + HISTORY_SECONDS as u64 > now);
        let (latest, samples) = all.entry(site.clone()).or_insert((now, VecDeque::new()));
        (*latest + 1..now).for_each(|_| samples.push_front(0));
        samples.push_front(round_trip.as_micros().clamp(1, u32::MAX.into()) as u32);
        samples.truncate(HISTORY_SECONDS);
        *latest = now;
    }

    pub fn read(&self) -> Vec<(Region, RoundTripSeries)> {
        let now = self.began.elapsed().as_secs();
        let all = self.series.lock().expect("no holder panics");
        let series = all.iter().map(|(site, (latest, samples))| {
            let missed = (*latest + 1..now).map(|_| 0);
            (site.clone(), missed.chain(samples.iter().copied()).take(HISTORY_SECONDS).collect())
        });
        series.collect()
    }
}
