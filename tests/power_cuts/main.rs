//! Cuts the power under the real store. A child process writes to it under strace, a model of a disk
//! replays its system calls, and the store must recover from whatever a cut could leave.
//!
//! Each run starts on what the last one left, so recovery and a first start are cut too.
#![cfg(debug_assertions)]

mod disk;
mod trace;
mod workload;

use std::env;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use pando::protocol::sabotage::{REMOVED, Rule};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::{NamedTempFile, TempDir};

use crate::disk::{Disk, Image};
use crate::trace::{Call, STRACE_OPTIONS};
use crate::workload::{ACKNOWLEDGED, CHANGES_PER_RUN, State};

const RULES: [Rule; 3] =
    [Rule::SyncSledsWrites, Rule::SyncSledsBlobsFirst, Rule::DropSledsUnfinishedSnapshot];
/// The directory, the run's number and the rule that is removed, for the child process.
const CHILD_VARIABLE: &str = "POWER_CUTS_CHILD";
const MAIN_TEST: &str = "the_store_recovers_from_every_cut";

/// In memory, since thousands of real syncs would only cost time.
fn directory_with(image: &Image) -> TempDir {
    let directory = TempDir::new_in("/dev/shm").unwrap();
    image.write_to(directory.path());
    directory
}

fn run_as_child(task: &str) {
    let (directory, run, rule): (String, u64, Option<usize>) = serde_json::from_str(task).unwrap();
    REMOVED.set(rule.map(|index| RULES[index]));
    workload::run(Path::new(&directory), run * CHANGES_PER_RUN, run % 4 == 3);
}

fn trace_child(image: &Image, run: u64, rule: Option<Rule>) -> Result<Vec<Call>> {
    let (directory, trace) = (directory_with(image), NamedTempFile::new()?);
    let task = (directory.path(), run, RULES.iter().position(|it| Some(*it) == rule));
    let mut strace = Command::new("strace");
    strace.args(STRACE_OPTIONS).arg("--output").arg(trace.path()).arg(env::current_exe()?);
    strace.args([MAIN_TEST, "--exact", "--ignored"]);
    let output =
        strace.env(CHILD_VARIABLE, serde_json::to_string(&task)?).output().expect("strace");
    ensure!(
        output.status.success(),
        "the store failed: {}",
        String::from_utf8_lossy(&output.stdout)
    );
    // The store syncs the parent of its directory by that name.
    let calls = trace::parse(&std::fs::read_to_string(trace)?, directory.path());
    Ok(calls.into_iter().map(resolve_parent).collect())
}

fn resolve_parent(mut call: Call) -> Call {
    if let Call::Open { path: Some(path), .. } = &mut call
        && path == Path::new("data/..")
    {
        path.clear();
    }
    call
}

fn acknowledged_by(call: &Call) -> Option<u64> {
    let Call::Write { file: 2, bytes, .. } = call else { return None };
    str::from_utf8(bytes).ok()?.strip_prefix(ACKNOWLEDGED)?.parse().ok()
}

/// The store must hold a prefix of the run's changes that includes all that were acknowledged.
fn check(image: &Image, mut expected: State, run: u64, acknowledged: u64) -> Result<State> {
    let directory = directory_with(image);
    let recovered = std::panic::catch_unwind(|| workload::recover(directory.path()));
    let found = recovered.map_err(|_| anyhow!("recovery panicked"))??;
    for count in 0..=CHANGES_PER_RUN {
        if count >= acknowledged && found == expected {
            return Ok(found);
        }
        workload::apply(&mut expected, run * CHANGES_PER_RUN + count + 1);
    }
    Err(anyhow!("an acknowledged change is lost"))
}

/// Most calls append to a log or a blob, and are much alike.
fn cut_chance(call: &Call) -> f64 {
    match call {
        Call::Write { offset: Some(_), bytes, .. } if bytes.len() > 200_000 => 1.0,
        Call::Write { .. } => 0.15,
        _ => 0.4,
    }
}

/// Goes on until there have been that many cuts.
fn cut_power(cuts: usize, rule: Option<Rule>) -> Result<()> {
    REMOVED.set(rule);
    let mut rng = SmallRng::seed_from_u64(1);
    let (mut disk, mut cuts_made, mut run) = (Disk::default(), 0, 0);
    let mut state = State::new();
    // What a killed process has logged but not synced may yet be lost, until the next has recovered.
    let mut killed: Option<(State, u64)> = None;
    while cuts_made < cuts {
        let calls = trace_child(&disk.next_process(), run, rule)?;
        // One run in three ends early, by a power cut or by a kill.
        let ends_early = run % 3 == 2;
        let end =
            if ends_early { rng.random_range(calls.len() / 2..calls.len()) } else { calls.len() };
        let mut acknowledged = 0;
        for (index, call) in calls[..end].iter().enumerate() {
            let news = acknowledged_by(call).inspect(|count| acknowledged = *count);
            let has_changed = disk.run(index, call) || news.is_some();
            if has_changed && rng.random_bool(cut_chance(call)) {
                cuts_made += 1;
                let image = disk.cut(&mut rng);
                check(&image, state.clone(), run, acknowledged)
                    .or_else(|error| match killed.clone().filter(|_| acknowledged == 0) {
                        Some((state, acknowledged)) => check(&image, state, run - 1, acknowledged),
                        None => Err(error),
                    })
                    .with_context(|| format!("cut {cuts_made}, in run {run}"))?;
            }
        }
        killed = (ends_early && run % 2 == 1).then(|| (state.clone(), acknowledged));
        if ends_early && killed.is_none() {
            disk.restart_after_cut(&mut rng);
        }
        state = check(&disk.next_process(), state, run, acknowledged)?;
        run += 1;
        println!("{cuts_made} cuts in {run} runs");
    }
    Ok(())
}

#[test]
#[ignore = "needs strace"]
fn the_store_recovers_from_every_cut() {
    match env::var(CHILD_VARIABLE) {
        Ok(task) => run_as_child(&task),
        Err(_) => {
            let cuts = env::var("CUTS").map_or(1200, |cuts| cuts.parse().unwrap());
            cut_power(cuts, None).unwrap();
        }
    }
}

fn assert_damage_without(rule: Rule) {
    let damage = cut_power(20_000, Some(rule)).expect_err("no cut did any harm");
    println!("{rule:?}: {damage:#}");
    assert!(damage.to_string().starts_with("cut "));
}

#[test]
#[ignore = "needs strace"]
fn a_cut_does_damage_if_sleds_writes_are_not_synced() {
    assert_damage_without(Rule::SyncSledsWrites);
}

#[test]
#[ignore = "needs strace"]
fn a_cut_does_damage_if_blobs_are_not_synced_first() {
    assert_damage_without(Rule::SyncSledsBlobsFirst);
}

#[test]
#[ignore = "needs strace"]
fn a_cut_does_damage_if_an_unfinished_snapshot_stays() {
    assert_damage_without(Rule::DropSledsUnfinishedSnapshot);
}
