//! What `pando apply` makes sure of while a change can still be called off.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::future::join_all;
use indicatif::DecimalBytes;
use pando::plan::region::Region;
use pando::protocol::reconfig::catalog::{Catalog, Group};
use pando::transport::dial::NotServed;
use pando::transport::network::Network;
use pando::transport::wire::SidecarReport;

use crate::cli::key_sample::KeySample;
use crate::cli::probe::{SiteProbe, probe_sites};
use crate::cli::terminal::list;

/// Longer than a site goes on counting a sidecar that has died.
const SIDECAR_PATIENCE: Duration = Duration::from_secs(15);
const RECORD_BYTES: u64 = 1024;
const CALL_OFF: &str = "No key has moved; run this again, or apply the old plan to call it off";

/// Fails unless all new processes answer, and all but `f` of the others.
pub async fn check_sites(network: &Network, before: &Catalog, proposed: &Catalog) -> Result<()> {
    let known = before.members();
    for group in proposed.groups().filter(|group| group.is_arriving) {
        let probes =
            join_all(group.sites().into_iter().map(|site| SiteProbe::ask(network, group, site)))
                .await;
        let mut down = Vec::new();
        for probe in probes {
            let member = probe.member();
            match probe.answer {
                Err(error) if !error.is::<NotServed>() && known.contains(&member) => {
                    down.push(probe.site)
                }
                Err(error) if !error.is::<NotServed>() => {
                    bail!("cannot reach {member}: {error:#}; start it first. Nothing has changed")
                }
                _ => {}
            }
        }
        ensure!(
            group.layouts().all(|(_, it)| it
                .sites
                .iter()
                .filter(|site| down.contains(site))
                .count()
                <= it.faults),
            "the plan needs sites that are down: {}. Nothing has changed",
            list(down.iter().map(|site| group.member(*site)))
        );
    }
    Ok(())
}

/// Fails unless the new groups have room for their keys, and every sidecar reaches them.
pub async fn check_new_groups(network: &Network, sample: &KeySample) -> Result<()> {
    let began = Instant::now();
    loop {
        let (catalog, probes) = probe_sites(network).await;
        check_room(&catalog, &probes, sample)?;
        let Some((region, group)) = cut_off_sidecars(&catalog, &probes) else { return Ok(()) };
        ensure!(
            began.elapsed() < SIDECAR_PATIENCE,
            "a sidecar in {region} reaches too few of {}; check the addresses and firewalls. {CALL_OFF}",
            list(group.sites().into_iter().map(|site| group.member(site)))
        );
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

fn check_room(catalog: &Catalog, probes: &[SiteProbe], sample: &KeySample) -> Result<()> {
    let moves = sample.moves(catalog);
    for probe in probes.iter().filter(|probe| probe.group.is_unborn) {
        let arriving = moves.iter().filter(|([_, (group, _)], _)| *group == probe.group.id);
        let needs = arriving.filter_map(|([_, (_, layout)], size)| {
            let layout = &probe.group.plan.layouts()[*layout];
            let bytes = size.bytes / layout.data_splits as u64 + size.keys * RECORD_BYTES;
            layout.sites.contains(&probe.site).then_some(bytes)
        });
        let needed: u64 = needs.sum();
        if let Some(room) = probe.answer.iter().find_map(|(control, _)| control.room_bytes) {
            ensure!(
                needed <= room,
                "{} needs about {} beside its old data, and has room for {}. {CALL_OFF}",
                probe.member(),
                DecimalBytes(needed),
                DecimalBytes(room)
            );
        }
    }
    Ok(())
}

/// A region in which fewer sidecars have a quorum of some new group than of the old ones.
fn cut_off_sidecars<'a>(catalog: &'a Catalog, probes: &[SiteProbe]) -> Option<(Region, &'a Group)> {
    let working = |group: &Group| {
        let has_quorums = |report: &SidecarReport| {
            group.layouts().all(|(_, layout)| {
                let times =
                    layout.sites.iter().filter_map(|it| *report.round_trips.get(it.index())?);
                times.count() >= layout.working_set()
            })
        };
        let mut most = BTreeMap::<Region, usize>::new();
        for status in
            probes.iter().filter(|it| it.group.id == group.id).filter_map(SiteProbe::status)
        {
            let mut counts = BTreeMap::<&Region, usize>::new();
            for (region, _) in status.sidecars.iter().filter(|(_, report)| has_quorums(report)) {
                *counts.entry(region).or_default() += 1;
            }
            for (region, count) in counts {
                let known = most.entry(region.clone()).or_default();
                *known = count.max(*known);
            }
        }
        most
    };
    let expected = working(catalog.serving().next()?);
    catalog.groups().filter(|group| group.is_unborn).find_map(|group| {
        let found = working(group);
        let (region, _) =
            expected.iter().find(|(region, count)| found.get(region) < Some(count))?;
        Some((region.clone(), group))
    })
}
