//! When the operator last finished a backup. Sites keep this because a backup's own process is gone
//! before Prometheus could ask it.

use std::fs;
use std::path::{Path, PathBuf};

use metrics::{Gauge, gauge};
use tracing::warn;

use crate::clock::wall_clock;
use crate::plan::region::Region;

pub(crate) struct LastBackup {
    file: PathBuf,
    gauge: Gauge,
}

impl LastBackup {
    /// A missing or damaged file counts as no backup, which at worst raises an alert.
    pub fn open(data_dir: &Path, region: &Region) -> Self {
        let file = data_dir.join("last-backup");
        let seconds = fs::read_to_string(&file).ok().and_then(|it| it.trim().parse::<u64>().ok());
        let gauge = gauge!("pando_last_backup_timestamp_seconds", "region" => region.to_string());
        gauge.set(seconds.unwrap_or(0) as f64);
        Self { file, gauge }
    }

    pub(super) async fn note(&self) {
        let seconds = wall_clock().0 / 1_000_000;
        self.gauge.set(seconds as f64);
        let file = self.file.clone();
        let write = tokio::task::spawn_blocking(move || fs::write(file, format!("{seconds}\n")));
        if let Ok(Err(error)) = write.await {
            warn!("cannot note the backup in {}: {error}", self.file.display());
        }
    }
}
