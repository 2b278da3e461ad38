//! What a site's process offers its peers apart from its replicas.

use std::sync::Arc;

use super::last_backup::LastBackup;
use super::leadership::Leadership;
use super::stop_queue::StopQueue;

pub(crate) struct Services {
    pub leadership: Arc<Leadership>,
    pub stop_queue: StopQueue,
    pub last_backup: LastBackup,
}
