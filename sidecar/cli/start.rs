//! `pando start`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use pando::node::admin::SiteControl;
use pando::protocol::message::EnlistStatus;
use pando::protocol::reconfig::catalog::Member;
use pando::protocol::site::standing::Standing;

use super::probe::{SiteProbe, probe_sites};
use super::terminal::{list, note, say};
use crate::config::{Config, Purpose};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// How long to wait for all sites to come up
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    wait: u32,
}

async fn interview(probe: SiteProbe) -> Result<(Member, SiteControl, EnlistStatus)> {
    let member = probe.member();
    let (mut control, _) = probe.answer.with_context(|| format!("cannot reach {member}"))?;
    let status = control.enlist(None).await.with_context(|| format!("cannot ask {member}"))?;
    Ok((member, control, status))
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let began = Instant::now();
    let mut last_obstacle = String::new();
    let sites = loop {
        let (catalog, probes) = probe_sites(&network).await;
        let sites = join_all(probes.into_iter().map(interview)).await;
        let has_history =
            |it: &EnlistStatus| !it.is_pristine || it.standing == Standing::Rebuilding;
        if catalog.revision > 0 || sites.iter().flatten().any(|(.., status)| has_history(status)) {
            let blank = sites.iter().flatten().filter(|(.., it)| it.standing == Standing::Blank);
            return say(&match list(blank.map(|(member, ..)| member)) {
                blank if blank.is_empty() => "The deployment has started already.".into(),
                blank => format!(
                    "The deployment has started already. An empty site may have lost its votes \
                     with its disk, so run `pando rebuild` for: {blank}"
                ),
            });
        }
        match sites.into_iter().collect::<Result<Vec<_>>>() {
            Err(error) if began.elapsed().as_secs() < args.wait.into() => {
                let obstacle = format!("waiting: {error:#}");
                if std::mem::replace(&mut last_obstacle, obstacle.clone()) != obstacle {
                    note(obstacle);
                }
                tokio::time::sleep(RETRY_PAUSE).await
            }
            sites => break sites.context("every site must be up for the first start")?,
        }
    };
    let enlistments = sites.into_iter().map(async |(member, mut control, status)| {
        let standing = control.enlist(Some(status.incarnation)).await?.standing;
        ensure!(standing != Standing::Blank, "{member} restarted meanwhile");
        Ok(())
    });
    let enlisted: Result<()> = join_all(enlistments).await.into_iter().collect();
    enlisted.context("not every site has started; run this again")?;
    say("The deployment has started: every site votes.")
}
