//! Starts the server, accepts its clients, and drains them when it stops.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pando::node::front_end::FrontEndNode;
use rustix::process::{Resource, getrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{Instrument, warn};

use super::blocking::dispatcher::serve_blocked_clients;
use super::changes::{self, follow_changes};
use super::clients::Addresses;
use super::connection::{Socket, serve_connection};
use super::handlers::config::follow_settings;
use super::memory::Memory;
use super::scripts::Scripts;
use super::settings::Settings;
use super::state::Server;
use super::tracking::Tracking;
use super::waiter::Waiter;
use crate::commands::script;
use crate::config::SidecarConfig;
use crate::slo::CommandMetrics;

/// On top of a command's deadline, for its reply to be written.
const DRAIN_MARGIN: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Finds clients that have vanished, and is shorter than the idle timeouts of cloud load balancers.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(15));
/// Kept from clients, for health checks, connections to sites, certificates and a site's files.
const RESERVED_DESCRIPTORS: u64 = 256;

/// A new descriptor always has the lowest free number. So if clients get none of the highest
/// numbers, those stay free for the rest of the process, however many that has open.
fn takes_reserved_descriptor(socket: &TcpStream) -> bool {
    let Some(limit) = getrlimit(Resource::Nofile).current else { return false };
    socket.as_raw_fd() as u64 >= limit - RESERVED_DESCRIPTORS.min(limit / 4)
}

impl Server {
    pub fn new(
        config: SidecarConfig,
        node: FrontEndNode<Waiter>,
        metrics: CommandMetrics,
        stopping: CancellationToken,
    ) -> Arc<Self> {
        let (pops, arrivals) = mpsc::unbounded_channel();
        let (on_change, reports) = changes::reports();
        let memory = Arc::new(Memory::new(&config));
        node.coordinator.memory.get_or_init(|| memory.reads.clone());
        script::memory::set_limit(memory.script_bytes());
        let server = Arc::new(Self {
            config,
            tracking: Tracking::new(node.queries.clone(), on_change.clone()),
            on_change,
            node,
            metrics,
            clients: <_>::default(),
            scripts: Scripts::new(memory.script_cache_bytes()),
            memory,
            slowlog: <_>::default(),
            stats: <_>::default(),
            monitors: <_>::default(),
            settings: Settings::new(),
            expiry_listeners: <_>::default(),
            pops,
            started: Instant::now(),
            tasks: TaskTracker::new(),
            stopping,
            stopped: CancellationToken::new(),
        });
        server.spawn(serve_blocked_clients(server.clone(), arrivals));
        server.spawn(follow_changes(server.clone(), reports));
        server.spawn(follow_settings(server.clone()));
        server
    }

    /// For work that goes on until the sidecar has stopped.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(work.in_current_span()));
    }

    async fn serve(self: &Arc<Self>, socket: TcpStream, address: SocketAddr) -> io::Result<()> {
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
        self.stats.lock().connections += 1;
        let addresses = Addresses { remote: address, local: socket.local_addr()? };
        let socket: Box<dyn Socket> = match &self.config.tls {
            Some(tls) => Box::new(
                tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.acceptor().accept(socket)).await??,
            ),
            None => Box::new(socket),
        };
        serve_connection(socket, addresses, self).await
    }

    /// Serves until told to stop, and then until the commands already received are answered.
    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        let places = Arc::new(Semaphore::new(self.config.max_clients));
        let connections = &self.tasks;
        loop {
            let Some(accepted) = self.stopping.run_until_cancelled(listener.accept()).await else {
                break;
            };
            match (accepted, places.clone().try_acquire_owned()) {
                (Ok((socket, address)), Ok(place)) if !takes_reserved_descriptor(&socket) => {
                    let server = self.clone();
                    let serve = async move {
                        server.metrics.clients.increment(1);
                        // A client that hangs up is nobody's problem.
                        server.serve(socket, address).await.ok();
                        server.metrics.clients.decrement(1);
                        drop(place);
                    };
                    connections.spawn(serve.in_current_span());
                }
                (Ok((mut socket, _)), _) => {
                    self.stats.lock().rejected_connections += 1;
                    socket.write_all(b"-ERR max number of clients reached\r\n").await.ok();
                }
                (Err(error), _) => {
                    warn!("cannot accept a client: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        connections.close();
        let drained = async {
            connections.wait().await;
            // Others would have to recover what it leaves open.
            self.node.coordinator.idle().await;
        };
        tokio::time::timeout(self.config.tuning.deadline + DRAIN_MARGIN, drained).await.ok();
        self.stopped.cancel();
        if !connections.is_empty() {
            warn!(clients = connections.len(), "stopping before every reply was delivered");
        }
    }
}
