//! The row in which the coordinator of transactions on shared keys stops in the middle of its work.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use pando::plan::Plan;
use rustix::process::Signal;
use tokio::time::sleep;

use super::Bench;
use super::crowd::{Crowd, Mix, WARM_UP};
use super::deployment::Deployment;
use super::shared_keys::FULL_CROWD;
use super::sheet::Bound::{AtLeast, AtMost};
use super::sheet::Sheet;
use crate::chart::Bar;

/// Where the plan of `pando dev` brings contended work.
const LEADER: &str = "northcentralus";
/// The region whose sidecar is paused.
const PAUSED: usize = 0;
const LONGEST_GAP: Duration = Duration::from_secs(3);
/// The load goes on for this long after a pause, so that what the sidecar still sends meets rivals.
const AFTER_THE_PAUSE: Duration = Duration::from_secs(2);

/// Times since the clients started. The fault comes at the end of `before`.
struct Timeline {
    before: Range<Duration>,
    after: Range<Duration>,
}

impl Timeline {
    fn new(before: Duration, after: Duration) -> Self {
        let fault = WARM_UP + before;
        Self { before: WARM_UP..fault, after: fault + LONGEST_GAP..fault + LONGEST_GAP + after }
    }
}

pub fn lose_the_coordinator(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut pando = Deployment::on_wan(bench, Plan::demo())?;
    let measured = bench.timing().measured;
    let timeline = Timeline::new(measured, measured);
    let is_running = |region| region != PAUSED;

    let crowd = pause_a_sidecar(&pando, &timeline, Duration::ZERO)?;
    let pace = crowd.pace(&timeline.before, is_running);
    judge(sheet, "sidecar paused", (&pando, &crowd, &timeline), pace, is_running)?;

    // Among rivals a sidecar only forwards. Alone on its keys, it is their coordinator.
    let alone = Timeline::new(Duration::ZERO, measured);
    let crowd = pause_a_sidecar(&pando, &alone, alone.before.end)?;
    judge(sheet, "lone sidecar paused", (&pando, &crowd, &alone), pace, is_running)?;

    let addresses = pando.addresses.clone();
    let regions: Vec<_> =
        addresses.iter().map(|it| (it, Duration::ZERO..timeline.after.end)).collect();
    let leader =
        pando.sites().find(|site| site.region == LEADER).context("the plan lacks the leader")?;
    let crowd = Crowd::run(Mix::Multi, FULL_CROWD, &regions, async {
        sleep(timeline.before.end).await;
        leader.kill();
    })?;
    let pace = crowd.pace(&timeline.before, |_| true);
    judge(sheet, "leader killed", (&pando, &crowd, &timeline), pace, |_| true)
}

fn pause_a_sidecar(
    pando: &Deployment,
    timeline: &Timeline,
    others_start: Duration,
) -> Result<Crowd> {
    let sidecar = pando.cluster.sidecars().nth(PAUSED).context("the plan lacks the sidecar")?;
    let start = |region| if region == PAUSED { Duration::ZERO } else { others_start };
    let end = timeline.after.end + AFTER_THE_PAUSE;
    let regions: Vec<_> = pando
        .addresses
        .iter()
        .zip(0..)
        .map(|(address, region)| (address, start(region)..end))
        .collect();
    Crowd::run(Mix::Multi, FULL_CROWD, &regions, async {
        sleep(timeline.before.end).await;
        sidecar.signal(Signal::STOP);
        sleep(timeline.after.end - timeline.before.end).await;
        sidecar.signal(Signal::CONT);
    })
}

/// The final state must be right for every client. The other checks see only the counted regions.
fn judge(
    sheet: &mut Sheet,
    label: &str,
    (pando, crowd, timeline): (&Deployment, &Crowd, &Timeline),
    pace_before: f64,
    is_counted: impl Fn(usize) -> bool + Copy,
) -> Result<()> {
    sheet.count_errors(label, &crowd.errors(is_counted));
    let uncounted = crowd.errors(|region| !is_counted(region));
    if let Some(first) = uncounted.first() {
        sheet.note(format!(
            "{label}: {} of its own calls failed, the first: {first}",
            uncounted.len()
        ));
    }
    crowd.audit(sheet, label, &pando.addresses[0])?;

    let regions = (0..pando.addresses.len()).filter(|region| is_counted(*region));
    let watched = timeline.before.end..timeline.after.end;
    let gaps = regions.map(|region| longest_gap(crowd.successes(|it| it == region), &watched));
    let seconds = (gaps.max().unwrap_or_default().as_secs_f64(), LONGEST_GAP.as_secs_f64());
    sheet.check(format!("{label}: the longest gap"), (AtMost(1.0), "3 s"), seconds, "s");

    let pace = crowd.pace(&timeline.after, is_counted);
    let target = (AtLeast(1.0), "two thirds of the pace before");
    sheet.check(format!("{label}: the pace"), target, (pace, pace_before * 2.0 / 3.0), "a second");
    sheet.plot("transactions a second", Bar::new(label, "before", pace_before));
    sheet.plot("transactions a second", Bar::new(label, "after", pace));
    Ok(())
}

fn longest_gap(successes: impl Iterator<Item = Duration>, window: &Range<Duration>) -> Duration {
    let mut times: Vec<_> = successes.filter(|time| window.contains(time)).collect();
    times.extend([window.start, window.end]);
    times.sort();
    times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_may_reach_either_end_of_the_window() {
        let window = Duration::from_secs(10)..Duration::from_secs(20);
        let gap = |times: &[u64]| {
            longest_gap(times.iter().copied().map(Duration::from_secs), &window).as_secs()
        };
        assert_eq!([gap(&[1, 16, 19]), gap(&[11, 18]), gap(&[12, 30]), gap(&[])], [6, 7, 8, 10]);
    }
}
