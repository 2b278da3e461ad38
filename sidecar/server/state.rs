//! What all connections of a sidecar share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use pando::node::front_end::FrontEndNode;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::blocking::pop::Pop;
use super::clients::Clients;
use super::scripts::Scripts;
use super::slowlog::SlowLog;
use super::waiter::Waiter;
use crate::config::SidecarConfig;
use crate::slo::CommandMetrics;

pub struct Server {
    pub config: SidecarConfig,
    pub node: FrontEndNode<Waiter>,
    pub metrics: CommandMetrics,
    /// What all connections hold together.
    pub(super) held_bytes: Arc<AtomicUsize>,
    pub(super) clients: Clients,
    pub(super) scripts: Scripts,
    pub(super) slowlog: SlowLog,
    /// Blocking commands, on their way to the task that serves them. A connection has at most one.
    pub(super) pops: mpsc::UnboundedSender<Pop>,
    pub(super) started: Instant,
    /// Connections, and the returning of elements that may outlast theirs.
    pub(super) tasks: TaskTracker,
    pub(super) stopping: CancellationToken,
    pub(super) stopped: CancellationToken,
}
