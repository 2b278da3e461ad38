//! Which sites a front-end would have as the leader of its transactions.

use std::time::{Duration, Instant};

use super::forecast::Forecast;
use crate::plan::SiteId;
use crate::protocol::ids::GroupId;
use crate::protocol::reconfig::catalog::Catalog;
use crate::protocol::transaction::intent::LeaderId;

/// Sites this close to the best count as equal, so that noise does not make nodes disagree.
const TOLERANCE: f64 = 1.1;
const TOLERANCE_MS: f64 = 10.0;

/// Whether the connected nodes are recent enough for rounds, and so for order across keys.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum PeerVersions {
    /// A front-end that is starting has yet to reach its quorums.
    #[default]
    Unknown,
    AllHaveRounds,
    SomeOutdated,
}

/// What a front-end's coordinator needs to know of its links.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct LinkState {
    pub peers: PeerVersions,
    /// When `peers` last showed an older node.
    pub outdated_at: Option<Instant>,
    pub patience: Duration,
    pub queueing_time: Duration,
    /// The best first.
    pub leaders: Vec<LeaderCandidate>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct LeaderCandidate {
    pub id: LeaderId,
    pub replica: (GroupId, SiteId),
}

/// The reachable sites of the plan's first shard, by the latency of their worst front-end. Among
/// equals, the plan's delegates come first, since they were picked for their short way to a quorum.
pub(crate) fn rank(
    catalog: &Catalog,
    forecast: &Forecast,
    reaches: impl Fn((GroupId, SiteId)) -> bool,
) -> Vec<LeaderCandidate> {
    let plan = catalog.settled();
    let groups = || catalog.serving().filter(|it| it.id.shard == 0);
    let layout = &plan.layouts()[0];
    let candidates = layout.sites.iter().filter_map(|site| {
        let region = plan.region(*site);
        let replicas = groups().filter_map(|group| Some((group.id, group.plan.site_id(region)?)));
        let replica = replicas.into_iter().find(|replica| reaches(*replica))?;
        Some((*site, LeaderCandidate { id: LeaderId::of(region), replica }))
    });
    let mut candidates: Vec<_> = candidates.collect();
    let usable: Vec<_> = candidates.iter().map(|(site, _)| plan.region(*site)).collect();
    candidates.sort_by_key(|(site, _)| std::cmp::Reverse(layout.delegations_to(*site)));
    let mut scored: Vec<(f64, LeaderCandidate)> = (candidates.into_iter())
        .map(|(site, leader)| (forecast.as_leader_ms(plan, plan.region(site), &usable), leader))
        .collect();
    let mut ranked = Vec::new();
    while let Some(best) = scored.iter().map(|(ms, _)| *ms).min_by(f64::total_cmp) {
        let equals = scored.extract_if(.., |(ms, _)| *ms <= best * TOLERANCE + TOLERANCE_MS);
        ranked.extend(equals.map(|(_, leader)| leader));
    }
    ranked
}
