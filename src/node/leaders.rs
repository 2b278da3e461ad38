//! Which sites a front-end would have as its leader, and a site's part as one.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::call::Call;
use super::forecast::Forecast;
use super::front_end::FrontEndNode;
use crate::plan::SiteId;
use crate::protocol::transaction::LeaderId;
use crate::protocol::transaction::forward::LeaderRequest;
use crate::protocol::{Catalog, GroupId, Machine, Tuning};
use crate::transport::{Network, Role, Sender};

/// Sites this close to the best count as equal, so that noise does not make nodes disagree.
const TOLERANCE: f64 = 1.1;
const TOLERANCE_MS: f64 = 10.0;

/// Whether the connected nodes are recent enough for rounds, and so for order across keys.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum PeerVersions {
    /// A front-end that is starting has yet to reach its quorums.
    #[default]
    Unknown,
    AllHaveRounds,
    SomeOutdated,
}

/// What a front-end's coordinator needs to know of its links.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Outlook {
    pub peers: PeerVersions,
    pub patience: Duration,
    /// The best first.
    pub leaders: Vec<Leader>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Leader {
    pub id: LeaderId,
    pub seat: (GroupId, SiteId),
}

/// The reachable sites of the plan's first shard, by the latency of their worst front-end. Among
/// equals, the plan's delegates come first, since they were picked for their short way to a quorum.
pub(super) fn rank(
    catalog: &Catalog,
    forecast: &Forecast,
    reaches: impl Fn((GroupId, SiteId)) -> bool,
) -> Vec<Leader> {
    let (plan, groups) = (catalog.settled(), || catalog.serving().filter(|it| it.id.shard == 0));
    let layout = &plan.layouts()[0];
    let candidates = layout.sites.iter().filter_map(|site| {
        let region = plan.region(*site);
        let seats = groups().filter_map(|group| Some((group.id, group.plan.site_id(region)?)));
        let seat = seats.into_iter().find(|seat| reaches(*seat))?;
        Some((*site, Leader { id: LeaderId::of(region), seat }))
    });
    let mut candidates: Vec<_> = candidates.collect();
    let usable: Vec<_> = candidates.iter().map(|(site, _)| plan.region(*site)).collect();
    candidates.sort_by_key(|(site, _)| std::cmp::Reverse(layout.delegations_to(*site)));
    let mut scored: Vec<(f64, Leader)> = (candidates.into_iter())
        .map(|(site, leader)| (forecast.as_leader_ms(plan, plan.region(site), &usable), leader))
        .collect();
    let mut ranked = Vec::new();
    while let Some(best) = scored.iter().map(|(ms, _)| *ms).min_by(f64::total_cmp) {
        let equals = scored.extract_if(.., |(ms, _)| *ms <= best * TOLERANCE + TOLERANCE_MS);
        ranked.extend(equals.map(|(_, leader)| leader));
    }
    ranked
}

/// A site as a leader: a front-end of its own, which reaches every shard. Most sites never need
/// one, so it starts with the first request.
pub(super) struct Leadership {
    network: Network,
    tuning: Tuning,
    machine: Arc<dyn Machine>,
    node: OnceLock<FrontEndNode<Call>>,
}

impl Leadership {
    pub fn new(network: Network, tuning: Tuning, machine: Arc<dyn Machine>) -> Arc<Self> {
        Arc::new(Self { network, tuning, machine, node: OnceLock::new() })
    }

    pub fn handle(&self, number: u64, request: LeaderRequest, sidecar: Sender) {
        let node = self.node.get_or_init(|| {
            let (tuning, machine) = (self.tuning.clone(), self.machine.clone());
            FrontEndNode::start(self.network.clone(), Role::Leader, tuning, machine)
        });
        node.coordinator.lead(number, request, sidecar);
    }
}
