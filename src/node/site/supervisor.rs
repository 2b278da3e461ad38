//! Keeps a site's replicas as the catalog has them, and publishes their health.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use metrics::gauge;
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, error, info, warn};

use super::dispatcher::Dispatcher;
use super::empty_disk::{Diagnosis, EmptyDisk};
use super::events::ReplicaSummary;
use super::health::{REBUILDING, trouble};
use super::replica::{Replica, SiteContext};
use crate::node::gauges::Gauges;
use crate::protocol::ids::GroupId;
use crate::protocol::reconfig::catalog::Catalog;
use crate::protocol::site::SiteStatus;
use crate::protocol::site::progress::Sightings;
use crate::protocol::site::standing::Standing;
use crate::storage::data_dir::DataDir;
use crate::transport::listen::Listener;
use crate::transport::tls::identity::Role;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const SAVING_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct SiteSupervisor {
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
    empty_disk: EmptyDisk,
    /// The trouble that the log last told of.
    logged: Option<String>,
    pub has_trouble: watch::Sender<Option<String>>,
    pub is_trouble_minor: watch::Sender<bool>,
}

impl SiteSupervisor {
    pub async fn open(context: Arc<SiteContext>, dispatcher: Arc<Dispatcher>) -> Result<Self> {
        let network = &context.network;
        let sightings = network.sightings().clone();
        let mut supervisor = Self {
            gauges: Gauges::new(network.clone(), Role::Site),
            catalog: network.catalog(),
            context,
            dispatcher,
            replicas: BTreeMap::new(),
            has_voted: false,
            saved_sightings: (sightings, Instant::now()),
            last_failure: None,
            empty_disk: EmptyDisk::new(Instant::now().into_std()),
            logged: None,
            has_trouble: watch::Sender::new(None),
            is_trouble_minor: watch::Sender::new(false),
        };
        supervisor.arrange().await?;
        supervisor.save_first_plan()?;
        supervisor.assess().await;
        Ok(supervisor)
    }

    pub async fn run(mut self, listener: Arc<Listener>, stopping: CancellationToken) {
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
        let mut all: Vec<(GroupId, ReplicaSummary)> =
            all.filter(|(_, summary)| !summary.is_unborn).collect();
        self.has_voted |= all.iter().any(|(_, summary)| summary.is_voting);
        let sees_a_voter =
            all.iter().any(|(_, it)| it.status.round_trips.iter().any(Option::is_some));
        let diagnosis = self.empty_disk.diagnose(sees_a_voter, Instant::now().into_std());
        self.begin_rebuilds(&mut all, diagnosis).await;
        self.publish_gauges(&all, diagnosis);
        self.publish_trouble(&all, diagnosis);
    }

    async fn begin_rebuilds(&self, all: &mut [(GroupId, ReplicaSummary)], diagnosis: Diagnosis) {
        for (id, summary) in
            all.iter_mut().filter(|(_, it)| it.status.site.standing == Standing::Blank)
        {
            let heals = self.context.tuning.auto_rebuild
                && diagnosis == Diagnosis::Lost
                && summary.can_rebuild;
            // If it has voted, the disk is not new: the site was only away when the group's sites
            // were enlisted.
            if self.has_voted || heals {
                if !self.has_voted {
                    warn!(
                        "the disk is empty and the other sites vote, so the site rebuilds itself"
                    );
                }
                if let Ok(status) = self.replicas[id].endpoint.inquire(true).await {
                    summary.status = status;
                }
            }
        }
    }

    fn publish_gauges(&mut self, all: &[(GroupId, ReplicaSummary)], diagnosis: Diagnosis) {
        let summaries = || all.iter().map(|(_, summary)| summary);
        let sum = |count: fn(&SiteStatus) -> u64| {
            summaries().map(|it| count(&it.status.site)).sum::<u64>() as f64
        };
        let voting = summaries().map(|it| it.is_voting).min().map_or(f64::NAN, f64::from);
        let is_blocked = summaries().any(|it| match it.status.site.standing {
            Standing::Voting => false,
            Standing::Blank => diagnosis == Diagnosis::Lost && !it.can_rebuild,
            Standing::Rebuilding => !it.can_rebuild,
        });
        let region = &self.context.network.region;
        for (name, value) in [
            ("pando_site_records", sum(|it| it.records)),
            ("pando_site_repair_backlog", sum(|it| it.repair_backlog)),
            ("pando_site_voting", voting),
            ("pando_site_rebuild_blocked", is_blocked.into()),
        ] {
            gauge!(name, "region" => region.to_string()).set(value);
        }
        let links = all.iter().map(|(id, summary)| (*id, &summary.status.round_trips));
        let spare_sites = summaries().filter(|it| it.is_voting).map(|it| it.spare_sites).min();
        self.gauges.publish(&self.catalog, spare_sites, links);
    }

    fn publish_trouble(&mut self, all: &[(GroupId, ReplicaSummary)], diagnosis: Diagnosis) {
        let network = &self.context.network;
        let statuses = || all.iter().map(|(_, summary)| &summary.status);
        let process_trouble = self
            .last_failure
            .as_ref()
            .map(|(reason, _)| format!("the site cannot follow the plan: {reason}"))
            .or_else(|| network.clock.trouble());
        let is_only_empty = process_trouble.is_none()
            && !all.is_empty()
            && statuses().all(|it| {
                let SiteStatus { standing, failure, .. } = &it.site;
                *standing == Standing::Blank && failure.is_none() && !it.disk_is_full
            });
        let all_vote = process_trouble.is_none() && all.iter().all(|(_, it)| it.is_voting);
        let trouble = process_trouble.or_else(|| {
            statuses().find_map(|it| trouble(&it.site, it.disk_is_full, &network.region.slug()))
        });

        let is_unstarted = is_only_empty && diagnosis == Diagnosis::Unstarted;
        if !self.is_trouble_minor.send_replace(is_unstarted || all_vote) && is_unstarted {
            info!(
                "no site votes yet, so this one waits for `pando start`, or `pando apply` if it joins"
            );
        }
        // An empty disk is no fault in a new deployment.
        if self.logged != trouble && (!is_only_empty || diagnosis == Diagnosis::Lost) {
            match &trouble {
                Some(trouble) if trouble == REBUILDING => info!("{trouble}"),
                Some(trouble) => error!("{trouble}"),
                None => {}
            }
            self.logged.clone_from(&trouble);
        }
        if *self.has_trouble.borrow() != trouble {
            if trouble.is_none() && !all.is_empty() {
                info!("the site votes and takes writes");
            }
            self.has_trouble.send_replace(trouble);
        }
    }
}
