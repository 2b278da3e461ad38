//! A running site: its port, and a replica for each group that the catalog gives it.
//!
//! The `dispatcher` gives each connection to its group's `endpoint`, which passes the messages to
//! that group's `replica`: the protocol's site, with a store and a thread of its own. The
//! `supervisor` opens and closes the replicas, and watches their `health`.

mod dispatcher;
mod empty_disk;
mod endpoint;
mod events;
pub mod health;
mod last_backup;
mod leadership;
pub(crate) mod relay;
mod replica;
pub mod rollback;
mod services;
mod stop_queue;
mod supervisor;

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, info, warn};

use crate::protocol::command::machine::Machine;
use crate::protocol::tuning::Tuning;
use crate::storage::data_dir::DataDir;
use crate::storage::store::StoreOptions;
use crate::transport::listen::Listener;
use crate::transport::network::Network;
use dispatcher::Dispatcher;
use last_backup::LastBackup;
use leadership::Leadership;
use replica::SiteContext;
use rollback::RollbackFiles;
use services::Services;
use stop_queue::{Effect, StopQueue};
use supervisor::SiteSupervisor;

const ASKING_INTERVAL: Duration = Duration::from_millis(100);
/// A site that finds writes stopped for this long has nothing to stay for.
const OUTAGE: Duration = Duration::from_secs(5);

pub struct SiteNode {
    trouble: watch::Receiver<Option<String>>,
    is_trouble_minor: watch::Receiver<bool>,
    dispatcher: Arc<Dispatcher>,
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
        *network.sightings() = rollback.sightings();
        network.clock.check().count_as_site(network.region.clone());
        let services = Arc::new(Services {
            leadership: Leadership::new(network.clone(), tuning.clone(), machine.clone()),
            stop_queue: StopQueue::new(network.region.clone()),
            last_backup: LastBackup::open(&options.data_dir, &network.region),
        });
        let dispatcher = Dispatcher::new(network.clone());
        let context = Arc::new(SiteContext {
            network,
            tuning,
            machine,
            options,
            data_dir,
            rollback,
            services,
        });
        let supervisor = SiteSupervisor::open(context.clone(), dispatcher.clone()).await?;
        let trouble = supervisor.has_trouble.subscribe();
        let is_trouble_minor = supervisor.is_trouble_minor.subscribe();
        let listener = Arc::new(Listener::new(socket, &context.network)?);
        let stopping = CancellationToken::new();
        let task = tokio::spawn(supervisor.run(listener, stopping.clone()).in_current_span());
        Ok(Self { trouble, is_trouble_minor, dispatcher, stopping, task })
    }

    /// Why the site does not take writes, and what to do about it; `None` if it does.
    pub fn trouble(&self) -> watch::Receiver<Option<String>> {
        self.trouble.clone()
    }

    /// Whether it votes all the same, as with a full disk, or only waits for the first start.
    pub fn is_trouble_minor(&self) -> watch::Receiver<bool> {
        self.is_trouble_minor.clone()
    }

    /// Returns once writes can go on without this site, or after `limit`. It serves meanwhile.
    pub async fn wait_for_turn_to_stop(&self, limit: Duration) {
        let began = Instant::now();
        let mut last_needed = began;
        let mut has_explained = false;
        while began.elapsed() < limit {
            match self.dispatcher.endpoints().iter().map(|it| it.ask_to_stop()).max() {
                None | Some(Effect::Harmless) => return,
                Some(Effect::AlreadyStopped) if last_needed.elapsed() >= OUTAGE => return,
                Some(Effect::AlreadyStopped) => {}
                Some(Effect::StopsWrites) => last_needed = Instant::now(),
            }
            if began.elapsed() >= Duration::from_secs(1) && !has_explained {
                has_explained = true;
                info!("another site is away, so this one waits its turn to stop");
            }
            sleep(ASKING_INTERVAL).await;
        }
        if has_explained {
            warn!("site.stop_wait_s is over, so the site stops although writes need it");
        }
    }

    /// Steers the peers away, finishes what is under way, and checkpoints the stores.
    pub async fn stop(self) {
        self.stopping.cancel();
        self.task.await.ok();
    }
}
