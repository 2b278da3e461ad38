//! `pando chart-check`: what the chart's hooks ask of a deployment. It is no part of the interface.
//!
//! Most releases lack the operator's certificate, so this goes by what sites tell any sidecar.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use pando::plan::SiteId;
use pando::protocol::ids::Incarnation;
use pando::protocol::reconfig::catalog::{Group, Member};
use pando::transport::dial::dial;
use pando::transport::local::Local;
use pando::transport::network::Network;
use pando::transport::tls::identity::Role;
use pando::transport::wire::Frame;
use tokio::time::{sleep, timeout};

use super::terminal::{counted, say};
use crate::config::{Config, Purpose};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// For sites that are just restarting.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Args {
    /// A sidecar's config
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    #[command(subcommand)]
    check: Check,
}

#[derive(clap::Subcommand)]
enum Check {
    /// Fail unless every site votes
    Votes,
    /// Fail if the plan in effect needs more pods than this in the config's region
    Shards { pods: u8 },
}

type Answers = Vec<(Member, Result<bool>)>;

async fn votes(network: &Network, group: &Group, site: SiteId, attempt: usize) -> Result<bool> {
    let local = Local::new(network.clone(), Role::Sidecar, group, Incarnation(rand::random()));
    let mut channel = dial(&local, site, attempt).await?;
    loop {
        let delivery =
            timeout(ANSWER_TIMEOUT, channel.receive()).await.context("it is silent")??;
        for frame in delivery.frames {
            if let Frame::Voting(votes) = frame {
                return Ok(votes);
            }
        }
    }
}

/// Asks the sites of the newest plan that any of them knows, until `judge` is content or time is up.
async fn ask_until(network: &Network, judge: impl Fn(Answers) -> Result<()>) -> Result<()> {
    let began = Instant::now();
    let mut attempt = 0;
    loop {
        let catalog = network.catalog();
        let sites = catalog
            .serving()
            .flat_map(|group| group.sites().into_iter().map(move |it| (group, it)));
        let answers = sites.map(async |(group, site)| {
            (group.member(site), votes(network, group, site, attempt).await)
        });
        let verdict = judge(join_all(answers).await);
        let is_current = network.catalog().revision == catalog.revision;
        if is_current && (verdict.is_ok() || began.elapsed() >= PATIENCE) {
            return verdict;
        }
        attempt += 1;
        sleep(Duration::from_millis(500)).await;
    }
}

fn require_all_votes(answers: Answers) -> Result<()> {
    for (member, answer) in answers {
        let votes = answer.with_context(|| format!("cannot reach {member}"))?;
        ensure!(votes, "{member} does not vote; `pando status` says why");
    }
    Ok(())
}

fn require_any_vote(answers: Answers) -> Result<()> {
    ensure!(
        answers.iter().any(|(_, answer)| matches!(answer, Ok(true))),
        "no site that votes can say which pods are in use; if you are sure, pass --no-hooks to Helm"
    );
    Ok(())
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Serve)?.network;
    let Check::Shards { pods } = args.check else {
        ask_until(&network, require_all_votes).await?;
        return say("Every site votes.");
    };
    ask_until(&network, require_any_vote).await?;
    let own = network.catalog().members().into_iter().filter(|it| it.region == network.region);
    match own.map(|member| member.shard + 1).max() {
        Some(needed) if needed > pods => bail!(
            "the plan in effect needs {needed} pods in {}, and this would leave {}; upgrade with \
             site.replicas={needed}, or first apply a plan with fewer shards",
            network.region,
            counted(pods.into(), "pod")
        ),
        _ => say("The plan in effect needs no pod that would go."),
    }
}
