//! Whether a node's clock agrees with the sites', and which time the node goes by.
//!
//! Clocks are compared by their *offsets*: a time of day less this node's monotonic time. An offset
//! stays put while a clock runs properly, so a step shows at the next reading, with no message.
//!
//! Invariant: a node never goes by a clock that most sites contradict.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ids::WallTime;
use super::sabotage::{Rule, removed};
use crate::plan::region::Region;

/// How far a clock may be from the sites'.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(2);
/// Clocks drift apart by well under the tolerance in this time.
const SAMPLE_LIFE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClockVerdict {
    #[default]
    Trusted,
    /// Too few sites have answered since the node started.
    Unverified,
    Wrong,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Never goes back. All timeouts use it.
    pub monotonic: Duration,
    /// Expiry goes by it. It leaves out any step of a clock that is not trusted.
    pub wall: WallTime,
    /// How far the ordering time is ahead. It is zero unless all clocks have been set back.
    pub lead: Duration,
    pub verdict: ClockVerdict,
}

impl Now {
    /// The time for ballots and stamps, which must go on rising when the clocks are set back.
    pub fn ordering(&self) -> WallTime {
        self.wall.plus(self.lead)
    }

    pub fn is_trusted(&self) -> bool {
        self.verdict == ClockVerdict::Trusted
    }
}

/// What a site says of its clock.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClockReading {
    /// As the machine has it, right or wrong.
    pub time: WallTime,
    pub is_trusted: bool,
    pub lead: Duration,
}

/// In microseconds.
type Offset = i128;

fn offset(time: WallTime, monotonic: Duration) -> Offset {
    Offset::from(time.0) - monotonic.as_micros() as Offset
}

struct Sample {
    offset: Offset,
    taken_at: Duration,
    is_trusted: bool,
    lead: Duration,
}

pub struct ClockCheck {
    tolerance: Duration,
    /// That of this node, if it is a site.
    site: Option<Region>,
    /// How many sites the smallest layout has.
    sites: usize,
    samples: BTreeMap<Region, Sample>,
    /// The node's own offset when the verdict was reached. `None` if there is news since.
    judged: Option<Offset>,
    verdict: ClockVerdict,
    last_trusted: Option<Offset>,
    lead: Duration,
}

impl ClockCheck {
    pub fn new(tolerance: Duration) -> Self {
        Self {
            tolerance,
            site: None,
            sites: usize::MAX,
            samples: BTreeMap::new(),
            judged: None,
            verdict: ClockVerdict::Unverified,
            last_trusted: None,
            lead: Duration::ZERO,
        }
    }

    /// A site's own clock counts as one of the sites'.
    pub fn count_as_site(&mut self, region: Region) {
        self.site = Some(region);
        self.judged = None;
    }

    pub fn expect_sites(&mut self, sites: usize) {
        self.sites = sites;
        self.judged = None;
    }

    /// The site read its clock between these two monotonic times.
    pub fn hear(&mut self, site: &Region, reading: ClockReading, asked: Duration, now: Duration) {
        // The midpoint of a slower exchange could be out by over half the tolerance.
        if now.saturating_sub(asked) > self.tolerance || self.site.as_ref() == Some(site) {
            return;
        }
        let ClockReading { time, is_trusted, lead } = reading;
        let offset = offset(time, asked.saturating_add(now) / 2);
        self.samples.retain(|_, sample| now < sample.taken_at + SAMPLE_LIFE);
        self.samples.insert(site.clone(), Sample { offset, taken_at: now, is_trusted, lead });
        self.judged = None;
    }

    /// `clock` is the machine's time of day.
    pub fn now(&mut self, clock: WallTime, monotonic: Duration) -> Now {
        let own = offset(clock, monotonic);
        let jitter = self.tolerance.as_micros() / 100;
        if self.judged.is_none_or(|judged| judged.abs_diff(own) > jitter) {
            self.judged = Some(own);
            self.verdict = self.judge(own);
            if self.verdict == ClockVerdict::Trusted {
                self.trust(own);
            }
        }
        let offset = match self.verdict {
            ClockVerdict::Trusted => own,
            _ => self.last_trusted.or_else(|| self.sites_offset()).unwrap_or(own),
        };
        let wall = (offset + monotonic.as_micros() as Offset).clamp(0, u64::MAX.into());
        Now { monotonic, wall: WallTime(wall as u64), lead: self.lead, verdict: self.verdict }
    }

    /// Lifts the ordering time to that of ballots which were promised before the clocks went back.
    pub fn catch_up(&mut self, ceiling: WallTime, now: Now) {
        if now.is_trusted() {
            let lead = Duration::from_micros(ceiling.0.saturating_sub(now.wall.0));
            self.lead = self.lead.max(lead);
        }
    }

    /// How many seconds this node's clock is ahead of the median site's.
    pub fn seconds_ahead(&self) -> Option<f64> {
        Some((self.judged? - self.sites_offset()?) as f64 / 1e6)
    }

    /// The median of the sites that trust their clocks, or else of all.
    fn sites_offset(&self) -> Option<Offset> {
        let has_trusted = self.samples.values().any(|it| it.is_trusted);
        let samples = self.samples.values().filter(|it| it.is_trusted == has_trusted);
        let mut offsets = Vec::from_iter(samples.map(|it| it.offset));
        offsets.sort_unstable();
        offsets.get(offsets.len() / 2).copied()
    }

    fn agree(&self, one: Offset, other: Offset) -> bool {
        one.abs_diff(other) <= self.tolerance.as_micros()
    }

    /// How many agree with `own`, and how many do not.
    fn tally(&self, own: Offset, others: impl Iterator<Item = Offset>) -> (usize, usize) {
        others.fold((0, 0), |(agreeing, differing), other| match self.agree(own, other) {
            true => (agreeing + 1, differing),
            false => (agreeing, differing + 1),
        })
    }

    fn judge(&self, own: Offset) -> ClockVerdict {
        let sites = self.samples.values().map(|it| it.offset);
        let (agreeing, differing) = self.tally(own, sites.chain(self.site.as_ref().map(|_| own)));
        if removed(Rule::CheckClocks) || agreeing > (self.sites / 2).max(differing) {
            return ClockVerdict::Trusted;
        }
        if differing > (self.sites / 2).max(agreeing) {
            return ClockVerdict::Wrong;
        }
        // Without a majority, the word of those that have been checked against one decides.
        let checked = self.samples.values().filter(|it| it.is_trusted).map(|it| it.offset);
        match self.tally(own, checked.chain(self.last_trusted)) {
            (vouching, denying) if vouching > denying => ClockVerdict::Trusted,
            (_, 1..) => ClockVerdict::Wrong,
            // A sidecar that starts during an outage may still reach a read quorum.
            _ if self.site.is_none() && agreeing >= 2 && differing == 0 => ClockVerdict::Trusted,
            _ => ClockVerdict::Unverified,
        }
    }

    fn trust(&mut self, own: Offset) {
        let step_back = self.last_trusted.replace(own).map_or(0, |before| before - own);
        let step_back = Duration::from_micros(step_back.clamp(0, u64::MAX.into()) as u64);
        // A smaller step is soon made up for, and may be this clock's alone.
        if step_back > 3 * self.tolerance {
            self.lead = self.lead.saturating_add(step_back);
        }
        // A lead counts from the time of day, so it means nothing from a clock that shows another.
        let alike = self.samples.values().filter(|it| it.is_trusted && self.agree(own, it.offset));
        self.lead = match alike.map(|it| it.lead).max() {
            Some(lead) if self.site.is_some() => lead.max(self.lead),
            // The sites' lead shrinks while they are all down, and they refuse a larger one.
            Some(lead) => lead,
            None => self.lead,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::ClockVerdict::{Trusted, Unverified, Wrong};
    use super::*;

    const NOON: u64 = 1_000_000;
    const HOUR: u64 = 3600;

    fn at(seconds: u64) -> WallTime {
        WallTime(seconds * 1_000_000)
    }

    /// One of three sites, or a sidecar of theirs.
    fn check(is_site: bool) -> ClockCheck {
        let mut check = ClockCheck::new(CLOCK_TOLERANCE);
        check.expect_sites(3);
        if is_site {
            check.count_as_site("own".parse().unwrap());
        }
        check
    }

    fn hear(check: &mut ClockCheck, site: &str, time: u64, is_trusted: bool) {
        let reading = ClockReading { time: at(time), is_trusted, lead: Duration::ZERO };
        check.hear(&site.parse().unwrap(), reading, Duration::ZERO, Duration::ZERO);
    }

    fn judge(check: &mut ClockCheck, clock: u64) -> (ClockVerdict, WallTime) {
        let now = check.now(at(clock), Duration::ZERO);
        (now.verdict, now.wall)
    }

    #[test]
    fn a_step_is_noticed_at_once_and_left_out() {
        let mut site = check(true);
        assert_eq!(judge(&mut site, NOON).0, Unverified);
        hear(&mut site, "a", NOON, false);
        assert_eq!(judge(&mut site, NOON), (Trusted, at(NOON)));
        assert_eq!(judge(&mut site, NOON + HOUR), (Wrong, at(NOON)));
        assert_eq!(judge(&mut site, NOON - HOUR), (Wrong, at(NOON)));
        assert_eq!(judge(&mut site, NOON + 1), (Trusted, at(NOON + 1)));
    }

    #[test]
    fn a_node_that_starts_wrong_goes_by_the_sites() {
        let mut sidecar = check(false);
        hear(&mut sidecar, "a", NOON + HOUR, false);
        assert_eq!(judge(&mut sidecar, NOON + HOUR).0, Unverified, "they may share a machine");
        hear(&mut sidecar, "b", NOON, true);
        assert_eq!(judge(&mut sidecar, NOON + HOUR), (Wrong, at(NOON)));
    }

    #[test]
    fn one_wrong_site_and_one_silent_do_not_unsettle_the_third() {
        let mut site = check(true);
        hear(&mut site, "a", NOON, true);
        assert_eq!(judge(&mut site, NOON).0, Trusted);
        hear(&mut site, "a", NOON + HOUR, false);
        assert_eq!(judge(&mut site, NOON).0, Trusted);
    }

    #[test]
    fn a_slow_answer_is_no_evidence() {
        let mut site = check(true);
        let reading = ClockReading { time: at(NOON), is_trusted: true, lead: Duration::ZERO };
        site.hear(&"a".parse().unwrap(), reading, Duration::ZERO, Duration::from_secs(60));
        assert_eq!(site.now(at(NOON + 60), Duration::from_secs(60)).verdict, Unverified);
    }

    #[test]
    fn a_sidecar_takes_the_sites_lead_even_if_that_has_shrunk() {
        let mut sidecar = check(false);
        for lead in [HOUR, 60].map(Duration::from_secs) {
            let reading = ClockReading { time: at(NOON), is_trusted: true, lead };
            sidecar.hear(&"a".parse().unwrap(), reading, Duration::ZERO, Duration::ZERO);
            assert_eq!(sidecar.now(at(NOON), Duration::ZERO).lead, lead);
        }
    }

    #[test]
    fn the_ordering_time_does_not_follow_all_clocks_back() {
        let mut site = check(true);
        for time in [NOON + HOUR, NOON] {
            ["a", "b"].into_iter().for_each(|other| hear(&mut site, other, time, false));
            let now = site.now(at(time), Duration::ZERO);
            assert_eq!((now.verdict, now.wall), (Trusted, at(time)));
            assert_eq!(now.ordering(), at(NOON + HOUR));
        }
    }
}
