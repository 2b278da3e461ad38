//! How the operator's commands find the deployment as it is now, whatever plan their config has.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use pando::node::admin::SiteControl;
use pando::node::front_end::FrontEndNode;
use pando::node::front_end::call::Call;
use pando::plan::SiteId;
use pando::plan::region::Region;
use pando::protocol::reconfig::catalog::{Catalog, Group, Member};
use pando::protocol::tuning::Tuning;
use pando::rtt::RttTable;
use pando::rtt::pairs::PairTable;
use pando::transport::network::Network;
use pando::transport::tls::identity::Role;
use pando::transport::wire::Status;
use tokio::time::timeout;

use crate::commands::program::Redis;

const READY_TIMEOUT: Duration = Duration::from_secs(10);

/// A site, in one of its groups.
pub struct SiteProbe {
    pub group: Group,
    pub site: SiteId,
    pub answer: Result<(SiteControl, Status)>,
}

impl SiteProbe {
    pub async fn ask(network: &Network, group: &Group, site: SiteId) -> Self {
        let ask = async {
            let mut control = SiteControl::connect(network, group, site).await?;
            let status = control.status().await?;
            Ok((control, status))
        };
        Self { group: group.clone(), site, answer: ask.await }
    }

    pub fn member(&self) -> Member {
        self.group.member(self.site)
    }

    pub fn status(&self) -> Option<&Status> {
        self.answer.as_ref().ok().map(|(_, status)| status)
    }
}

/// The newest catalog that any site knows of, and a probe of each site of each of its groups.
pub async fn probe_sites(network: &Network) -> (Arc<Catalog>, Vec<SiteProbe>) {
    loop {
        let mut changes = network.catalog_changes();
        let catalog = network.catalog();
        let replicas =
            catalog.groups().flat_map(|group| group.sites().into_iter().map(move |it| (group, it)));
        let probes = join_all(replicas.map(|(group, site)| SiteProbe::ask(network, group, site)));
        tokio::select! {
            biased;
            _ = changes.changed() => {}
            probes = probes => if network.catalog().revision == catalog.revision {
                return (catalog.clone(), probes);
            }
        }
    }
}

/// A front-end for the operator, once it reaches its quorums.
pub async fn connect(network: &Network) -> Result<FrontEndNode<Call>> {
    let (_, probes) = probe_sites(network).await;
    if let Some(SiteProbe { group, site, answer: Err(error) }) = probes.first()
        && probes.iter().all(|probe| probe.answer.is_err())
    {
        bail!("no site can be reached; {}: {error:#}", group.member(*site));
    }
    ensure!(
        probes
            .iter()
            .flat_map(|probe| &probe.answer)
            .all(|(control, _)| !control.sees_older_release),
        "some sites or sidecars run an older release, which cannot take part; upgrade them first. \
         One that has just stopped still counts for ten seconds"
    );
    let node =
        FrontEndNode::start(network.clone(), Role::Admin, Tuning::default(), Arc::new(Redis));
    let mut ready = node.ready();
    timeout(READY_TIMEOUT, ready.wait_for(|is_ready| *is_ready)).await.ok().with_context(
        || {
            let outage = "too few sites are up for a quorum; `pando status` shows which are not";
            network.clock.trouble().unwrap_or(outage.into())
        },
    )??;
    Ok(node)
}

/// What the sites and sidecars measure between their regions.
pub fn measured_round_trips(probes: &[SiteProbe]) -> RttTable {
    let mut measured = BTreeMap::<(Region, Region), Duration>::new();
    for (probe, status) in probes.iter().filter_map(|probe| Some((probe, probe.status()?))) {
        let sidecars = status.sidecars.iter().map(|(region, report)| (region, &report.round_trips));
        for (from, round_trips) in
            sidecars.chain([(probe.group.plan.region(probe.site), &status.round_trips)])
        {
            let known =
                probe.group.plan.sites().iter().zip(round_trips).filter(|(to, _)| *to != from);
            measured.extend(
                known.filter_map(|(to, time)| Some(((from.clone(), to.clone()), (*time)?))),
            );
        }
    }
    RttTable::new(PairTable::of(
        measured.iter().map(|((a, b), time)| (a, b, time.as_secs_f64() * 1000.0)),
    ))
}
