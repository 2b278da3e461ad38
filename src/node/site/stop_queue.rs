//! Sites that are told to stop at the same time take turns, so that writes go on.
//!
//! This is Ricart and Agrawala's mutual exclusion, with room for as many as the plan can spare. A
//! site takes a ticket later than any that it has seen, and stops once all but `faults` sites have
//! said that they stay. A site says so only if it holds no earlier ticket.
//!
//! Nothing here bears on safety: a site that runs out of time stops regardless.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::node::driver::{RoundTrips, lock};
use crate::plan::region::Region;
use crate::plan::{Layout, SiteId};
use crate::protocol::ids::{GroupId, WallTime};
use crate::transport::wire::Frame;

/// How long after the question an answer counts.
const ANSWER_LIFE: Duration = Duration::from_secs(2);

pub(crate) struct StopQueue {
    region: Region,
    began: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    ticket: Option<WallTime>,
    latest_seen: WallTime,
    /// When each site was last asked with success.
    staying: BTreeMap<(GroupId, SiteId), Duration>,
}

/// What stopping now would do to writes. The gravest is the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Effect {
    Harmless,
    /// Too few sites vote as it is.
    AlreadyStopped,
    StopsWrites,
}

/// What a site knows of the others in a group.
pub(super) struct Peers<'a> {
    pub voting: &'a [SiteId],
    pub staying: &'a [SiteId],
    /// The links of each connected sidecar.
    pub sidecars: &'a [RoundTrips],
}

impl StopQueue {
    pub fn new(region: Region) -> Self {
        Self { region, began: Instant::now(), state: Mutex::default() }
    }

    pub fn is_waiting(&self) -> bool {
        lock(&self.state).ticket.is_some()
    }

    /// The first call takes the ticket.
    pub(super) fn question(&self, now: WallTime) -> Frame {
        let state = &mut *lock(&self.state);
        let after_all_seen = WallTime(state.latest_seen.0.saturating_add(1));
        let ticket = *state.ticket.get_or_insert(now.max(after_all_seen));
        Frame::AskToStop { ticket, asked: self.began.elapsed() }
    }

    pub(super) fn lets_go_first(&self, ticket: WallTime, holder: &Region) -> bool {
        let state = &mut *lock(&self.state);
        state.latest_seen = state.latest_seen.max(ticket);
        state.ticket.is_none_or(|own| (ticket, holder) < (own, &self.region))
    }

    pub(super) fn note_stays(&self, group: GroupId, site: SiteId, asked: Duration) {
        lock(&self.state).staying.insert((group, site), asked);
    }

    pub(super) fn stays(&self, group: GroupId, site: SiteId) -> bool {
        let asked = lock(&self.state).staying.get(&(group, site)).copied();
        asked.is_some_and(|asked| self.began.elapsed().saturating_sub(asked) < ANSWER_LIFE)
    }
}

/// For a site of `layout` that votes.
pub(super) fn effect_of_stopping(layout: &Layout, peers: &Peers) -> Effect {
    let count =
        |is_in: &dyn Fn(&SiteId) -> bool| layout.sites.iter().filter(|it| is_in(it)).count();
    let needed = layout.working_set();
    let can_write_without_it = |links: &RoundTrips| {
        let reaches = |site: &SiteId| links.get(site.index()).is_some_and(Option::is_some);
        // One that is cut off loses nothing.
        count(&reaches) < needed || count(&|it| reaches(it) && peers.staying.contains(it)) >= needed
    };
    // Fewer may do for a write, but not for finishing an interrupted one.
    let must_stay = needed.max(layout.sites.len() - layout.faults);
    if must_stay == layout.sites.len() {
        // No wait would help.
        Effect::Harmless
    } else if count(&|it| peers.voting.contains(it)) + 1 < needed {
        Effect::AlreadyStopped
    } else if count(&|it| peers.staying.contains(it)) >= must_stay
        && peers.sidecars.iter().all(can_write_without_it)
    {
        Effect::Harmless
    } else {
        Effect::StopsWrites
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Plan;

    fn ticket_of(queue: &StopQueue, now: u64) -> WallTime {
        let Frame::AskToStop { ticket, .. } = queue.question(WallTime(now)) else { panic!() };
        ticket
    }

    #[test]
    fn of_two_sites_exactly_one_lets_the_other_go_first() {
        for (times, has_heard) in
            [([5, 5], false), ([5, 6], false), ([6, 5], false), ([9, 1], true)]
        {
            let [a, b] = ["a", "b"].map(|name| StopQueue::new(name.parse().unwrap()));
            let first = ticket_of(&a, times[0]);
            // Having said that it stays, `b` must not jump the queue with its slow clock.
            assert!(!has_heard || b.lets_go_first(first, &a.region));
            let second = ticket_of(&b, times[1]);
            let a_goes = b.lets_go_first(first, &a.region);
            assert_ne!(a_goes, a.lets_go_first(second, &b.region));
            assert!(a_goes || !has_heard);
        }
    }

    #[test]
    fn no_more_sites_stop_than_the_plan_tolerates() {
        let plan = "sites = ['a', 'b', 'c', 'd', 'e']\ndata_splits = 2\nfront_ends = [{ region = 'a' }]\n\
                    quorums = { phase1a = 3, phase1b = 4, phase2 = 3 }";
        let plan = Plan::parse(plan).unwrap();
        let others = [1, 2, 3, 4].map(SiteId);
        for (staying, effect) in [(4, Effect::Harmless), (3, Effect::StopsWrites)] {
            let peers = Peers { voting: &others, staying: &others[..staying], sidecars: &[] };
            assert_eq!(effect_of_stopping(&plan.layouts()[0], &peers), effect);
        }
    }

    #[test]
    fn a_site_waits_until_every_working_sidecar_can_do_without_it() {
        let plan = "sites = ['a', 'b', 'c']\ndata_splits = 1\nfront_ends = [{ region = 'a' }]\n\
                    quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }";
        let plan = Plan::parse(plan).unwrap();
        let others = [SiteId(1), SiteId(2)];
        for (voting, staying, reached, effect) in [
            (2, 2, [true, true, true], Effect::Harmless),
            (2, 2, [true, false, false], Effect::Harmless),
            (2, 2, [true, true, false], Effect::StopsWrites),
            (2, 1, [true, true, true], Effect::StopsWrites),
            (1, 1, [true, true, false], Effect::StopsWrites),
            (0, 0, [true, false, false], Effect::AlreadyStopped),
        ] {
            let sidecars = &[reached.map(|it| it.then_some(Duration::ZERO)).to_vec()];
            let peers = Peers { voting: &others[..voting], staying: &others[..staying], sidecars };
            assert_eq!(effect_of_stopping(&plan.layouts()[0], &peers), effect, "{reached:?}");
        }
    }
}
