//! Files that are read again whenever they change.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use pando::input::text::read_text;
use tracing::{info, warn};

/// Polling also sees the swapped symlinks through which Kubernetes updates a Secret.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// Files that belong together, with what they held when last read.
#[derive(Clone)]
pub struct Files<const N: usize> {
    pub paths: [PathBuf; N],
    pub texts: [String; N],
}

impl<const N: usize> Files<N> {
    /// Hands each change to `renew`, for ever. What is in use stays so if that fails.
    pub async fn follow(mut self, what: &str, mut renew: impl FnMut(&[String; N]) -> Result<()>) {
        let mut last_problem = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let paths = self.paths.clone();
            let read = tokio::task::spawn_blocking(move || paths.map(|path| read_text(&path)));
            let Ok(texts) = read.await else { return };
            let renewed = texts.into_iter().collect::<Result<Vec<_>>>().and_then(|texts| {
                let texts: [String; N] = texts.try_into().expect("there is one for each path");
                if texts != self.texts {
                    renew(&texts)?;
                    self.texts = texts;
                    info!(file = ?self.paths[N.saturating_sub(2)], "reloaded the {what}");
                }
                Ok(())
            });
            let problem = renewed.err().map(|error| format!("{error:#}"));
            if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
                warn!("keeping the old {what}, since the new ones are unusable: {problem}");
            }
            last_problem = problem;
        }
    }
}
