//! A process that runs sites and sidecars, from their first port to a drained exit.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use pando::node::front_end::{FrontEndNode, why_unready};
use pando::node::site::SiteNode;
use pando::transport::network::Network;
use pando::transport::tls::identity::Role;
use pando::usage::Slo;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, info, info_span};

use crate::commands::program::Redis;
use crate::config::{SidecarConfig, SiteConfig};
use crate::server::state::Server;
use crate::slo::CommandMetrics;
use crate::telemetry::{Readiness, serve_http, start_metrics};

/// Says why a part of the process is not ready.
type ReadinessProbe = Box<dyn Fn(Readiness) -> Option<String> + Send>;

pub struct Process {
    /// Each with how long it may wait its turn to stop.
    sites: Vec<(SiteNode, Duration)>,
    sidecars: JoinSet<()>,
    /// `None` until every part has been added.
    probes: Arc<Mutex<Option<Vec<ReadinessProbe>>>>,
    added_probes: Vec<ReadinessProbe>,
    stopping: CancellationToken,
    signals: [Signal; 2],
}

fn explain_bind(error: &io::Error, what: &str, address: SocketAddr, remedy: &str) -> anyhow::Error {
    match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow!(
                "{what} port {address} is already in use; stop the program that has it, or {remedy}"
            )
        }
        _ => anyhow!("cannot open {what} port {address}: {error}; {remedy}"),
    }
}

pub fn bind_tcp(what: &str, address: SocketAddr, remedy: &str) -> Result<tokio::net::TcpListener> {
    let bind = || {
        let listener = TcpListener::bind(address)?;
        // The default backlog of 128 drops clients that all connect at once.
        socket2::SockRef::from(&listener).listen(4096)?;
        listener.set_nonblocking(true)?;
        tokio::net::TcpListener::from_std(listener)
    };
    bind().map_err(|error| explain_bind(&error, what, address, remedy))
}

pub fn bind_udp(address: SocketAddr) -> Result<UdpSocket> {
    let explain = |error| explain_bind(&error, "the site's UDP", address, "change site.listen");
    UdpSocket::bind(address).map_err(explain)
}

impl Process {
    /// `/healthz` answers from here on, however long the stores take to open.
    pub fn start(http: Option<tokio::net::TcpListener>, slo: Slo) -> Result<Self> {
        // Each client takes a descriptor. Where the limit cannot be raised, fewer fit.
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
        let metrics = start_metrics(slo)?;
        let process = Self {
            sites: Vec::new(),
            sidecars: JoinSet::new(),
            probes: Arc::default(),
            added_probes: Vec::new(),
            stopping: CancellationToken::new(),
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
        };
        if let Some(listener) = http {
            tokio::spawn(serve_http(listener, metrics, process.trouble()));
        }
        Ok(process)
    }

    /// A function that says why the process is not ready, or `None` if it is.
    pub fn trouble(&self) -> impl Fn(Readiness) -> Option<String> + Send + Sync + use<> {
        let probes = self.probes.clone();
        let stopping = self.stopping.clone();
        move |readiness| match &*probes.lock().expect("no holder panics") {
            _ if stopping.is_cancelled() => Some("shutting down".into()),
            None => Some("starting".into()),
            Some(probes) => probes.iter().find_map(|probe| probe(readiness)),
        }
    }

    pub async fn add_site(
        &mut self,
        network: Network,
        config: SiteConfig,
        socket: UdpSocket,
    ) -> Result<()> {
        let span = info_span!("site", region = network.region.as_str());
        let start =
            SiteNode::start(network, config.tuning, Arc::new(Redis), (socket, config.store));
        let site = start.instrument(span).await?;
        let (trouble, is_minor) = (site.trouble(), site.is_trouble_minor());
        self.added_probes.push(Box::new(move |readiness| {
            let is_excused = readiness == Readiness::SitePod && *is_minor.borrow();
            trouble.borrow().clone().filter(|_| !is_excused)
        }));
        self.sites.push((site, config.stop_wait));
        Ok(())
    }

    pub fn add_sidecar(
        &mut self,
        network: Network,
        config: SidecarConfig,
        listener: tokio::net::TcpListener,
    ) {
        let _span = info_span!("sidecar", region = network.region.as_str()).entered();
        let metrics = CommandMetrics::new(&network.region, config.slo);
        config.tls.clone().map(|tls| tokio::spawn(tls.keep_current().in_current_span()));
        let node =
            FrontEndNode::start(network, Role::Sidecar, config.tuning.clone(), Arc::new(Redis));
        node.observer.set_slo(config.slo);
        let (ready, clock) = (node.ready(), node.port.clock.clone());
        self.added_probes.push(Box::new(move |readiness| {
            (readiness == Readiness::Whole && !*ready.borrow()).then(|| why_unready(&clock))
        }));
        let server = Server::new(config, node, metrics, self.stopping.clone());
        self.sidecars.spawn(server.run(listener).in_current_span());
    }

    /// Runs until SIGTERM or SIGINT. The sidecars drain first, since they need the sites for it.
    pub async fn run(mut self) {
        *self.probes.lock().expect("no holder panics") = Some(self.added_probes);
        next_signal(&mut self.signals).await;
        info!("draining");
        self.stopping.cancel();
        self.sidecars.join_all().await;
        let turns = self.sites.iter().map(|(site, limit)| site.wait_for_turn_to_stop(*limit));
        tokio::select! {
            _ = join_all(turns) => {}
            () = next_signal(&mut self.signals) => info!("told again, so stopping at once"),
        }
        join_all(self.sites.into_iter().map(|(site, _)| site.stop())).await;
    }
}

async fn next_signal([terminate, interrupt]: &mut [Signal; 2]) {
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
}
