//! A running site: its port, and a replica for each group that the catalog gives it.
//!
//! The `dispatcher` gives each connection to its group's `endpoint`, which passes the messages to
//! that group's `replica`: the protocol's site, with a store and a thread of its own.

mod dispatcher;
mod endpoint;
mod events;
mod leadership;
pub(crate) mod relay;
mod replica;
pub mod rollback;

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use metrics::gauge;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, error, info, warn};

use super::gauges::Gauges;
use crate::protocol::command::machine::Machine;
use crate::protocol::ids::GroupId;
use crate::protocol::reconfig::catalog::Catalog;
use crate::protocol::site::SiteStatus;
use crate::protocol::site::progress::Sightings;
use crate::protocol::site::standing::Standing;
use crate::protocol::tuning::Tuning;
use crate::storage::data_dir::DataDir;
use crate::storage::store::StoreOptions;
use crate::transport::listen::Listener;
use crate::transport::network::Network;
use crate::transport::tls::identity::Role;
use dispatcher::Dispatcher;
use events::ReplicaSummary;
use leadership::Leadership;
use replica::{Replica, SiteContext};
use rollback::{ROLLED_BACK, RollbackFiles};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const SAVING_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub struct SiteNode {
    trouble: watch::Receiver<Option<String>>,
    stopping: CancellationToken,
    task: JoinHandle<()>,
}

impl SiteNode {
    pub async fn start(
        network: Network,
        tuning: Tuning,
        machine: Arc<dyn Machine>,
        (socket, options): (UdpSocket, StoreOptions),
    ) -> Result<Self> {
        let data_dir = options.data_dir.clone();
        let deployment = network.deployment.clone();
        let (data_dir, stored) =
            DataDir::open(data_dir, deployment, network.member(), &network.catalog())?;
        let configured = network.catalog();
        match stored {
            Some(agreed) if agreed.revision > 0 => network.hear(Arc::new(agreed)),
            Some(first) if !first.newest().stores_alike(configured.newest()) => {
                warn!(
                    "the data was written under another plan than the config's, and the site keeps \
                     to that one; change the plan with `pando apply`"
                );
                network.start_from(first);
            }
            _ => {}
        }
        let rollback = RollbackFiles::open(&options.data_dir)?;
        let sightings = rollback.sightings();
        *network.sightings() = sightings.clone();
        network.clock.check().count_as_site(network.region.clone());
        let (has_trouble, trouble) = watch::channel(None);
        let leadership = Leadership::new(network.clone(), tuning.clone(), machine.clone());
        let mut supervisor = SiteSupervisor {
            gauges: Gauges::new(network.clone(), Role::Site),
            dispatcher: Dispatcher::new(network.clone()),
            catalog: network.catalog(),
            context: Arc::new(SiteContext {
                network,
                tuning,
                machine,
                options,
                data_dir,
                rollback,
                leadership,
            }),
            replicas: BTreeMap::new(),
            has_voted: false,
            saved_sightings: (sightings, Instant::now()),
            last_failure: None,
            has_trouble,
        };
        supervisor.arrange().await?;
        supervisor.save_first_plan()?;
        supervisor.assess().await;
        let listener = Arc::new(Listener::new(socket, &supervisor.context.network)?);
        let stopping = CancellationToken::new();
        let task = tokio::spawn(supervisor.run(listener, stopping.clone()).in_current_span());
        Ok(Self { trouble, stopping, task })
    }

    /// Why the site does not take writes, and what to do about it; `None` if it does.
    pub fn trouble(&self) -> watch::Receiver<Option<String>> {
        self.trouble.clone()
    }

    /// Steers the peers away, finishes what is under way, and checkpoints the stores.
    pub async fn stop(self) {
        self.stopping.cancel();
        self.task.await.ok();
    }
}

struct SiteSupervisor {
    context: Arc<SiteContext>,
    dispatcher: Arc<Dispatcher>,
    /// The one that the replicas were last arranged for.
    catalog: Arc<Catalog>,
    replicas: BTreeMap<GroupId, Replica>,
    has_voted: bool,
    /// With when the next may be saved.
    saved_sightings: (Sightings, Instant),
    /// Why the replicas are not as the catalog has them, and when to try again.
    last_failure: Option<(String, Instant)>,
    gauges: Gauges,
    has_trouble: watch::Sender<Option<String>>,
}

impl SiteSupervisor {
    async fn run(mut self, listener: Arc<Listener>, stopping: CancellationToken) {
        let mut tasks = JoinSet::new();
        tasks.spawn(self.dispatcher.clone().serve(listener.clone()).in_current_span());
        let mut catalogs = self.context.network.catalog_changes();
        loop {
            tokio::select! {
                () = stopping.cancelled() => break,
                _ = catalogs.changed() => {}
                () = sleep(CHECK_INTERVAL) => {}
            }
            let is_due = self.last_failure.as_ref().is_some_and(|(_, due)| *due <= Instant::now());
            if is_due || self.context.network.catalog().revision > self.catalog.revision {
                let failure = self.arrange().await.err();
                self.last_failure =
                    failure.map(|error| (format!("{error:#}"), Instant::now() + RETRY_PAUSE));
            }
            self.assess().await;
            if self.saved_sightings.1 <= Instant::now() {
                self.save_sightings().await;
            }
        }
        join_all(std::mem::take(&mut self.replicas).into_values().map(Replica::close)).await;
        self.save_sightings().await;
        listener.close().await;
    }

    async fn save_sightings(&mut self) {
        let sightings = self.context.network.sightings().clone();
        if sightings != self.saved_sightings.0 {
            self.saved_sightings = (sightings.clone(), Instant::now() + SAVING_INTERVAL);
            let context = self.context.clone();
            // A disk that is full or has failed is reported by the stores.
            spawn_blocking(move || context.rollback.save(&sightings)).await.ok();
        }
    }

    /// Opens the stores that the newest catalog gives this site, and deletes the others.
    async fn arrange(&mut self) -> Result<()> {
        let catalog = self.context.network.catalog();
        let member = self.context.network.member();
        self.catalog = catalog.clone();
        self.on_disk(DataDir::save).await?;
        let own = catalog.groups().filter(|group| group.site_of(&member).is_some());
        for group in own.collect::<Vec<_>>() {
            if !self.replicas.contains_key(&group.id) {
                let replica = Replica::open(self.context.clone(), &catalog, group).await?;
                self.dispatcher.open(&replica.endpoint);
                self.replicas.insert(group.id, replica);
            }
        }
        let is_needed =
            |id: &GroupId| catalog.group(*id).is_some_and(|it| it.site_of(&member).is_some());
        let needless: Vec<_> = self.replicas.extract_if(.., |id, _| !is_needed(id)).collect();
        needless.iter().for_each(|(id, _)| self.dispatcher.shut(*id));
        join_all(needless.into_iter().map(|(_, replica)| replica.close())).await;
        self.on_disk(DataDir::clear_out).await?;
        if self.replicas.is_empty() {
            info!("the plan has no part for this process, which stands by");
        } else if catalog.revision > 0 {
            info!(epoch = catalog.newest().epoch.0, stage = ?catalog.stage, "following the agreed plan");
        }
        Ok(())
    }

    fn save_first_plan(&self) -> Result<()> {
        let SiteContext { network, data_dir, .. } = &*self.context;
        if self.catalog.revision > 0 {
            return Ok(());
        }
        let plan = self.catalog.newest().with_addresses(|site| network.address(site).ok());
        let plan = plan.map_or_else(|_| self.catalog.newest().clone(), Arc::new);
        data_dir.save_first(&Catalog::first(plan))
    }

    async fn on_disk(&self, work: fn(&DataDir, &Catalog) -> Result<()>) -> Result<()> {
        let context = self.context.clone();
        let catalog = self.catalog.clone();
        spawn_blocking(move || work(&context.data_dir, &catalog)).await?
    }

    async fn assess(&mut self) {
        let all = self
            .replicas
            .iter()
            .map(|(id, replica)| (*id, replica.endpoint.summary.borrow().clone()));
        let all: Vec<(GroupId, ReplicaSummary)> =
            all.filter(|(_, summary)| !summary.is_unborn).collect();
        self.has_voted |= all.iter().any(|(_, summary)| summary.is_voting);
        // The disk is not new, so the site was only away when the group's sites were enlisted.
        for (id, _) in all
            .iter()
            .filter(|(_, it)| self.has_voted && it.status.site.standing == Standing::Blank)
        {
            self.replicas[id].endpoint.inquire(true).await.ok();
        }

        let summaries = || all.iter().map(|(_, summary)| summary);
        let sum = |count: fn(&SiteStatus) -> u64| {
            summaries().map(|it| count(&it.status.site)).sum::<u64>() as f64
        };
        let voting = summaries().map(|it| it.is_voting).min().map_or(f64::NAN, f64::from);
        let region = &self.context.network.region;
        for (name, value) in [
            ("pando_site_records", sum(|it| it.records)),
            ("pando_site_repair_backlog", sum(|it| it.repair_backlog)),
            ("pando_site_voting", voting),
        ] {
            gauge!(name, "region" => region.to_string()).set(value);
        }
        let links = all.iter().map(|(id, summary)| (*id, &summary.status.round_trips));
        let spare_sites = summaries().filter(|it| it.is_voting).map(|it| it.spare_sites).min();
        self.gauges.publish(&self.catalog, spare_sites, links);

        let last_failure = self
            .last_failure
            .as_ref()
            .map(|(reason, _)| format!("the site cannot follow the plan: {reason}"));
        let trouble = last_failure.or_else(|| self.context.network.clock.trouble()).or_else(|| {
            summaries()
                .find_map(|it| trouble(&it.status.site, it.status.disk_is_full, &region.slug()))
        });
        if *self.has_trouble.borrow() != trouble {
            match &trouble {
                None if all.is_empty() => {}
                None => info!("the site votes and takes writes"),
                Some(trouble) if trouble == REBUILDING => info!("{trouble}"),
                Some(trouble) => error!("{trouble}"),
            }
            self.has_trouble.send_replace(trouble);
        }
    }
}

const REBUILDING: &str = "the site is being rebuilt, and votes when that is done";

/// Why a site does not take writes, with the remedy.
pub fn trouble(status: &SiteStatus, disk_is_full: bool, region: &str) -> Option<String> {
    Some(match (&status.failure, status.standing) {
        (Some(failure), _) if failure == ROLLED_BACK => format!(
            "the site has stopped voting: {failure}; put back the latest directory. Failing that, \
             move this one aside and run `pando rebuild --config ADMIN --site {region}`, but only \
             while `pando status` shows enough other sites up for a write"
        ),
        (Some(failure), _) => {
            format!("the site has stopped voting: {failure}; mend the disk and restart the site")
        }
        _ if status.has_wrong_clock => {
            "its clock disagrees with the other sites'; set it right, and the site votes again"
                .into()
        }
        _ if disk_is_full => "the disk is nearly full, so the site refuses new values; free some \
                              space, or lower site.min_free_bytes"
            .into(),
        (None, Standing::Blank) => format!(
            "the site has an empty disk and does not vote; to restore its data from the other \
             sites, run `pando rebuild --config ADMIN --site {region}`. A new deployment needs \
             `pando start` instead, and a new site `pando apply`"
        ),
        (None, Standing::Rebuilding) => REBUILDING.into(),
        (None, Standing::Voting) => return None,
    })
}
