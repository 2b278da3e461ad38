//! What all connections of a sidecar share.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use pando::node::front_end::FrontEndNode;
use pando::node::front_end::queries::MessageHandler;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::blocking::pop::Pop;
use super::clients::Clients;
use super::memory::Memory;
use super::monitors::Monitors;
use super::scripts::Scripts;
use super::settings::Settings;
use super::slowlog::SlowLog;
use super::stats::Stats;
use super::tracking::Tracking;
use super::waiter::Waiter;
use crate::config::SidecarConfig;
use crate::slo::CommandMetrics;

pub struct Server {
    pub config: SidecarConfig,
    pub node: FrontEndNode<Waiter>,
    pub metrics: CommandMetrics,
    pub(super) memory: Arc<Memory>,
    pub(super) clients: Clients,
    pub(super) scripts: Scripts,
    pub(super) slowlog: SlowLog,
    pub(super) stats: Stats,
    pub(super) monitors: Monitors,
    pub(super) settings: Settings,
    pub(super) tracking: Tracking,
    /// Hears the sites' reports on any topic of changes.
    pub(super) on_change: MessageHandler,
    /// How many connections may be subscribed to the events of expiries.
    pub(super) expiry_listeners: Mutex<usize>,
    /// Blocking commands, on their way to the task that serves them. A connection has at most one.
    pub(super) pops: mpsc::UnboundedSender<Pop>,
    pub(super) started: Instant,
    /// Connections, and the returning of elements that may outlast theirs.
    pub(super) tasks: TaskTracker,
    pub(super) stopping: CancellationToken,
    pub(super) stopped: CancellationToken,
}
