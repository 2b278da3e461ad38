//! `pando status`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use pando::node::{SiteControl, trouble};
use pando::plan::{Plan, PlanFile, Region, predict};
use pando::protocol::Standing;
use pando::rtt::RttTable;
use pando::transport::wire::{Status, Vitals};
use serde::Serialize;

use super::terminal::{print, table};
use super::{describe, in_ms};
use crate::config::{Config, Purpose};

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// Print the status as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Overview<'a> {
    epoch: u32,
    plan: &'a PlanFile,
    sites: Vec<SiteRow<'a>>,
    front_ends: Vec<FrontEndRow<'a>>,
}

#[derive(Serialize)]
struct SiteRow<'a> {
    region: &'a Region,
    health: &'static str,
    round_trip_ms: Option<f64>,
    records: Option<u64>,
    repair_backlog: Option<u64>,
    problem: Option<String>,
}

#[derive(Serialize)]
struct FrontEndRow<'a> {
    region: &'a Region,
    sidecars: usize,
    predicted_read_ms: Option<f64>,
    predicted_write_ms: Option<f64>,
    measured_read_ms: Option<f64>,
    measured_write_ms: Option<f64>,
}

type Answer = Result<(Status, Duration)>;

fn ms(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

pub async fn run(args: Args) -> Result<()> {
    let Config { network, emulated_wan, .. } = Config::load(&args.config, Purpose::Administer)?;
    let plan = &network.plan;
    let ask = |site| {
        let network = network.clone();
        tokio::spawn(async move {
            let mut control = SiteControl::connect(network, site).await?;
            Ok((control.status().await?, control.round_trip))
        })
    };
    let mut answers: Vec<Answer> = Vec::new();
    for asked in plan.site_ids().map(ask).collect::<Vec<_>>() {
        answers.push(asked.await?);
    }

    let front_end = |region| front_end_row(region, plan, &answers, emulated_wan.as_ref());
    let overview = Overview {
        epoch: plan.epoch.0,
        plan: plan.file(),
        sites: plan.sites().iter().zip(&answers).map(|(region, it)| site_row(region, it)).collect(),
        front_ends: plan.front_ends().map(front_end).collect(),
    };
    print(args.json, &overview, || render(&overview, plan))?;
    for layout in plan.layouts() {
        let up =
            layout.sites.iter().filter(|site| overview.sites[site.index()].health == "up").count();
        let needed = layout.working_set();
        ensure!(
            up >= needed,
            "{up} sites are up, and a write needs {needed}; start or mend the others"
        );
    }
    Ok(())
}

fn site_row<'a>(region: &'a Region, answer: &Answer) -> SiteRow<'a> {
    let status = answer.as_ref().ok().map(|(status, _)| status);
    SiteRow {
        region,
        health: match status.map(|it| (it, it.site.standing)) {
            None => "down",
            Some((status, _)) if status.site.failure.is_some() => "failed",
            Some((status, _)) if status.disk_is_full => "full",
            Some((status, _)) if status.site.is_ahead_of_clock => "clock",
            Some((_, Standing::Blank)) => "empty",
            Some((_, Standing::Rebuilding)) => "rebuilding",
            Some((_, Standing::Voting)) => "up",
        },
        round_trip_ms: answer.as_ref().ok().map(|(_, round_trip)| ms(*round_trip)),
        records: status.map(|status| status.site.records),
        repair_backlog: status.map(|status| status.site.repair_backlog),
        problem: match answer {
            Ok((status, _)) => trouble(&status.site, status.disk_is_full, &region.slug()),
            Err(error) => Some(format!("{error:#}")),
        },
    }
}

/// Predicts from the emulator's table if there is one, and else from what the nodes measure.
fn front_end_row<'a>(
    region: &'a Region,
    plan: &Plan,
    answers: &[Answer],
    wan: Option<&RttTable>,
) -> FrontEndRow<'a> {
    let seen_by_each_site = answers.iter().flatten().map(|(status, _)| {
        status
            .sidecars
            .iter()
            .filter(|(from, _)| from == region)
            .map(|(_, vitals)| vitals)
            .collect()
    });
    let sidecars: Vec<&Vitals> = seen_by_each_site.max_by_key(Vec::len).unwrap_or_default();
    let measured_one_way = |from: &Region, to: &Region| {
        let round_trips =
            match plan.site_id(from).and_then(|site| answers[site.index()].as_ref().ok()) {
                Some((status, _)) if from != region => &status.round_trips,
                _ => &sidecars.first().filter(|_| from == region)?.round_trips,
            };
        Some(ms((*round_trips.get(plan.site_id(to)?.index())?)?) / 2.0)
    };
    let predicted = predict(plan, &plan.layouts()[0], region, |a, b| match wan {
        Some(wan) => wan.one_way_ms(a, b),
        None => measured_one_way(a, b).or_else(|| measured_one_way(b, a)),
    });
    FrontEndRow {
        region,
        sidecars: sidecars.len(),
        predicted_read_ms: predicted.map(|latency| latency.read_ms),
        predicted_write_ms: predicted.map(|latency| latency.write_ms),
        measured_read_ms: sidecars.iter().filter_map(|vitals| vitals.read).max().map(ms),
        measured_write_ms: sidecars.iter().filter_map(|vitals| vitals.write).max().map(ms),
    }
}

fn render(overview: &Overview, plan: &Plan) -> String {
    let count = |count: Option<u64>| count.map_or("-".into(), |count| count.to_string());
    let sites = overview.sites.iter().map(|site| {
        let SiteRow { region, health, round_trip_ms, records, repair_backlog, .. } = *site;
        vec![
            region.to_string(),
            health.into(),
            in_ms(round_trip_ms),
            count(records),
            count(repair_backlog),
        ]
    });
    let front_ends = overview.front_ends.iter().map(|it| {
        let times = [
            it.predicted_read_ms,
            it.measured_read_ms,
            it.predicted_write_ms,
            it.measured_write_ms,
        ];
        [it.region.to_string(), it.sidecars.to_string()]
            .into_iter()
            .chain(times.map(in_ms))
            .collect()
    });
    let problems = overview
        .sites
        .iter()
        .filter_map(|site| Some(format!("{}: {}\n", site.region, site.problem.as_ref()?)));
    let heading =
        ["FRONT-END", "SIDECARS", "READ: PREDICTED", "MEASURED", "WRITE: PREDICTED", "MEASURED"];
    format!(
        "Epoch {}: {}\n{}\n{}\n{}",
        overview.epoch,
        describe(plan),
        table(2, &["SITE", "HEALTH", "ROUND TRIP", "RECORDS", "TO REPAIR"], sites),
        table(1, &heading, front_ends),
        problems.collect::<String>()
    )
}
