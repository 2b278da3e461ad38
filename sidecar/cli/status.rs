//! `pando status`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use pando::node::site::health::trouble;
use pando::node::site::rollback::is_rolled_back;
use pando::plan::file::PlanFile;
use pando::plan::latency::predict;
use pando::plan::region::Region;
use pando::plan::{Plan, SiteId};
use pando::protocol::reconfig::catalog::{Catalog, Member, Stage};
use pando::protocol::site::standing::Standing;
use pando::rtt::RttTable;
use pando::transport::wire::{SidecarReport, Status};
use serde::Serialize;

use super::probe::{SiteProbe, measured_round_trips, probe_sites};
use super::terminal::{counted, list, print, table};
use super::{describe, in_ms};
use crate::config::{Config, Purpose};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// Fail unless every site is up, and reached by every other site and sidecar
    #[arg(long)]
    strict: bool,
    /// Keep looking for this long before failing
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    wait: u32,
    /// Print the status as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Overview<'a> {
    epoch: u32,
    plan: &'a PlanFile,
    change: Option<Change<'a>>,
    sites: Vec<SiteRow>,
    safe_to_turn_off: &'a [Member],
    front_ends: Vec<FrontEndRow<'a>>,
}

#[derive(Serialize)]
struct Change<'a> {
    epoch: u32,
    stage: Stage,
    plan: &'a PlanFile,
}

#[derive(Serialize)]
struct SiteRow {
    #[serde(flatten)]
    member: Member,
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

fn ms(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

pub async fn run(args: Args) -> Result<()> {
    let Config { network, emulated_wan, .. } = Config::load(&args.config, Purpose::Administer)?;
    let began = Instant::now();
    let (catalog, probes, verdict) = loop {
        let (catalog, probes) = probe_sites(&network).await;
        let mut verdict = require_quorums(&catalog, &probes);
        if args.strict {
            verdict = verdict.and_then(|()| require_every_site(&probes));
        }
        if verdict.is_ok() || began.elapsed().as_secs() >= args.wait.into() {
            break (catalog, probes, verdict);
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    };
    let members = catalog.members();
    let plan = catalog.settled();
    let front_end = |region| front_end_row(region, plan, &probes, emulated_wan.as_ref());
    let overview = Overview {
        epoch: plan.epoch.0,
        plan: plan.file(),
        change: (catalog.stage != Stage::Settled).then(|| {
            let stage = catalog.stage;
            let newest = catalog.newest();
            Change { epoch: newest.epoch.0, stage, plan: newest.file() }
        }),
        sites: in_plan_order(members, plan).map(|member| site_row(member, &probes)).collect(),
        safe_to_turn_off: &catalog.retired,
        front_ends: plan.front_ends().map(front_end).collect(),
    };
    print(args.json, &overview, || render(&overview, plan))?;
    verdict
}

fn require_every_site(probes: &[SiteProbe]) -> Result<()> {
    let probes = Vec::from_iter(probes.iter().filter(|probe| !probe.group.is_unborn));
    for probe in &probes {
        ensure!(health(probe) == "up", "{} is {}, not up", probe.member(), health(probe));
    }
    for (probe, status) in probes.iter().filter_map(|probe| Some((probe, probe.status()?))) {
        let lacked = |links: &[Option<Duration>]| {
            let mut others = probe.group.sites().into_iter().filter(|site| *site != probe.site);
            let site = others.find(|site| links.get(site.index()).is_none_or(Option::is_none))?;
            Some(probe.group.member(site))
        };
        if let Some(other) = lacked(&status.round_trips) {
            bail!("{} does not reach {other}; its log says why", probe.member());
        }
        for (region, report) in &status.sidecars {
            if let Some(other) = lacked(&report.round_trips) {
                bail!("a sidecar in {region} does not reach {other}; its log says why");
            }
        }
    }
    Ok(())
}

fn require_quorums(catalog: &Catalog, probes: &[SiteProbe]) -> Result<()> {
    for (group, (_, layout)) in
        catalog.serving().flat_map(|it| it.layouts().map(move |layout| (it, layout)))
    {
        let own =
            probes.iter().filter(|it| it.group.id == group.id && layout.sites.contains(&it.site));
        let up = own.filter(|probe| matches!(health(probe), "up" | "stopping")).count();
        let needed = layout.working_set();
        ensure!(
            up >= needed,
            "{} up, and a write needs {needed}; start or mend the others",
            counted(up as u64, "site")
        );
    }
    Ok(())
}

fn in_plan_order(members: BTreeSet<Member>, plan: &Plan) -> impl Iterator<Item = Member> {
    let mut members = Vec::from_iter(members);
    members.sort_by_key(|member| plan.site_id(&member.region).map_or(usize::MAX, SiteId::index));
    members.into_iter()
}

fn health(probe: &SiteProbe) -> &'static str {
    match probe.status().map(|it| (it, it.site.standing)) {
        None => "down",
        Some((status, _)) if is_rolled_back(&status.site) => "rolled-back",
        Some((status, _)) if status.site.failure.is_some() => "failed",
        Some((status, _)) if status.disk_is_full => "full",
        Some((status, _)) if status.site.has_wrong_clock => "clock",
        Some((_, Standing::Blank)) if probe.group.is_unborn => "joining",
        Some((_, Standing::Blank)) => "empty",
        Some((_, Standing::Rebuilding)) => "rebuilding",
        Some(_) if probe.answer.iter().any(|(control, _)| control.waits_to_stop) => "stopping",
        Some((_, Standing::Voting)) => "up",
    }
}

/// Sums over the process's groups, and shows the least healthy.
fn site_row(member: Member, probes: &[SiteProbe]) -> SiteRow {
    let own = || probes.iter().filter(|probe| probe.member() == member);
    let worst = own()
        .min_by_key(|it| (it.group.is_unborn, health(it) == "up"))
        .expect("a member has a group");
    let sum = |count: fn(&Status) -> u64| {
        own().filter_map(SiteProbe::status).map(count).reduce(|a, b| a + b)
    };
    SiteRow {
        health: health(worst),
        round_trip_ms: worst.answer.as_ref().ok().map(|(control, _)| ms(control.round_trip)),
        records: sum(|status| status.site.records),
        repair_backlog: sum(|status| status.site.repair_backlog),
        problem: match &worst.answer {
            Ok(_) if health(worst) == "joining" => None,
            Ok((_, status)) => trouble(&status.site, status.disk_is_full, &member.region.slug()),
            Err(error) => Some(format!("{error:#}")),
        },
        member,
    }
}

/// Predicts from the emulator's table if there is one, and else from what the nodes measure.
fn front_end_row<'a>(
    region: &'a Region,
    plan: &Plan,
    probes: &[SiteProbe],
    wan: Option<&RttTable>,
) -> FrontEndRow<'a> {
    let seen_by_each_site = probes.iter().filter_map(SiteProbe::status).map(|status| {
        let own = status.sidecars.iter().filter(|(from, _)| from == region);
        own.map(|(_, report)| report).collect()
    });
    let sidecars: Vec<&SidecarReport> = seen_by_each_site.max_by_key(Vec::len).unwrap_or_default();
    let measured = measured_round_trips(probes);
    let table = wan.unwrap_or(&measured);
    let predicted = predict(plan, &plan.layouts()[0], region, |a, b| table.one_way_ms(a, b));
    FrontEndRow {
        region,
        sidecars: sidecars.len(),
        predicted_read_ms: predicted.map(|latency| latency.read_ms),
        predicted_write_ms: predicted.map(|latency| latency.write_ms),
        measured_read_ms: sidecars.iter().filter_map(|report| report.read).max().map(ms),
        measured_write_ms: sidecars.iter().filter_map(|report| report.write).max().map(ms),
    }
}

fn render(overview: &Overview, plan: &Plan) -> String {
    let count = |count: Option<u64>| count.map_or("-".into(), |count| count.to_string());
    let sites = overview.sites.iter().map(|site| {
        let SiteRow { health, round_trip_ms, records, repair_backlog, .. } = *site;
        vec![
            site.member.to_string(),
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
        .filter_map(|site| Some(format!("{}: {}\n", site.member, site.problem.as_ref()?)));
    let heading =
        ["FRONT-END", "SIDECARS", "READ: PREDICTED", "MEASURED", "WRITE: PREDICTED", "MEASURED"];
    let change = overview.change.iter().map(|Change { epoch, stage, .. }| {
        format!("A change to epoch {epoch} is under way ({stage:?}); `pando apply` finishes it.\n")
    });
    let retired = Some(list(overview.safe_to_turn_off)).filter(|names| !names.is_empty());
    let retired = retired.map(|names| format!("No longer needed, and safe to turn off: {names}\n"));
    format!(
        "Epoch {}: {}\n{}\n{}\n{}",
        overview.epoch,
        describe(plan),
        table(2, &["SITE", "HEALTH", "ROUND TRIP", "RECORDS", "TO REPAIR"], sites),
        table(1, &heading, front_ends),
        problems.chain(change).chain(retired).collect::<String>()
    )
}
