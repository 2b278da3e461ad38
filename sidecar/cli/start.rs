//! `pando start`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use pando::node::SiteControl;
use pando::protocol::{Recruit, Standing};
use pando::transport::Network;

use super::terminal::{list, say};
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

type Interview = Result<(SiteControl, Recruit)>;

async fn interview(network: &Network) -> Vec<Interview> {
    let interviews = network.plan.site_ids().map(async |site| {
        let ask = async {
            let mut control = SiteControl::connect(network.clone(), site).await?;
            let recruit = control.enlist(None).await?;
            anyhow::Ok((control, recruit))
        };
        ask.await.with_context(|| format!("cannot reach {}", network.plan.region(site)))
    });
    join_all(interviews).await
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let began = Instant::now();
    let sites = loop {
        let sites = interview(&network).await;
        let has_history = |it: &Recruit| !it.is_pristine || it.standing == Standing::Rebuilding;
        if sites.iter().flatten().any(|(_, recruit)| has_history(recruit)) {
            let is_blank =
                |site: &Interview| site.as_ref().is_ok_and(|it| it.1.standing == Standing::Blank);
            let blank = network.plan.sites().iter().zip(&sites).filter(|(_, site)| is_blank(site));
            return say(&match list(blank.map(|(region, _)| region)) {
                blank if blank.is_empty() => "The deployment has started already.".into(),
                blank => format!(
                    "The deployment has started already. An empty site may have lost its votes \
                     with its disk, so run `pando rebuild` for: {blank}"
                ),
            });
        }
        match sites.into_iter().collect::<Result<Vec<_>>>() {
            Err(_) if began.elapsed().as_secs() < args.wait.into() => {
                tokio::time::sleep(RETRY_PAUSE).await
            }
            sites => break sites.context("every site must be up for the first start")?,
        }
    };
    let enlistments = sites.into_iter().map(async |(mut control, recruit)| {
        let standing = control.enlist(Some(recruit.incarnation)).await?.standing;
        ensure!(standing == Standing::Voting, "a site restarted meanwhile");
        Ok(())
    });
    let enlisted: Result<()> = join_all(enlistments).await.into_iter().collect();
    enlisted.context("not every site has started; run this again")?;
    say("The deployment has started: every site votes.")
}
