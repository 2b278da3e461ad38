//! The best plan for today's network, one keyspace at a time.

use std::time::Duration;

use anyhow::Result;
use pando::plan::file::{FrontEndEntry, KeyspaceEntry, PlanFile};
use pando::plan::region::Region;
use pando::plan::{Layout, Plan};
use pando::planner::budget::Budget;
use pando::planner::model::Model;
use pando::planner::network::{SiteRules, Topology};
use pando::planner::protocol::ConsensusProtocol;
use pando::planner::score::{Axis, Scores};
use pando::planner::solver::Solver;
use pando::rtt::RttTable;

use super::scoring::{PlanScorer, Score};
use crate::cli::terminal::warn;

const TIME_FOR_EACH_SEARCH: Duration = Duration::from_secs(5);
/// Less than this between two delegates is noise.
const DELEGATE_MARGIN_MS: f64 = 2.0;

/// No keyspace gets more storage or fewer tolerated faults, and one with sites of its own keeps
/// within them, since they may be where its data must stay.
pub fn best_plan(current: &Plan, table: &RttTable, scorer: &PlanScorer) -> Result<Plan> {
    let mut best = current.clone();
    if current.regions().len() == 1 && table.regions().is_empty() {
        return Ok(best);
    }
    for index in 0..current.layouts().len() {
        let score = |plan: &Plan| scorer.score(plan, &plan.layouts()[index..=index], 0);
        let in_place = with_best_delegates(&best, index, scorer)?;
        let found = placements(current, index, table, scorer).unwrap_or_else(|error| {
            warn(format_args!("only the delegates are reconsidered: {error:#}"));
            Vec::new()
        });
        let moved =
            found.iter().map(|found| replace(&best, index, found)).collect::<Result<Vec<_>>>()?;
        let rank = |Score { mean_ms, attainment }| (-attainment, mean_ms);
        let moved = moved.into_iter().min_by(|a, b| {
            rank(score(a)).partial_cmp(&rank(score(b))).unwrap_or(std::cmp::Ordering::Equal)
        });
        // Keys move only for a gain that delegates alone cannot give.
        best = moved.filter(|it| score(it).clearly_beats(score(&in_place))).unwrap_or(in_place);
    }
    Ok(best)
}

/// A plan of that one layout.
fn isolate(plan: &Plan, layout: &Layout) -> PlanFile {
    let entry = |region: &Region| FrontEndEntry {
        region: region.clone(),
        delegate: layout.delegate(region).map(|site| plan.region(site).clone()),
    };
    PlanFile {
        faults: layout.faults,
        sites: layout.sites.iter().map(|site| plan.region(*site).clone()).collect(),
        data_splits: layout.data_splits,
        quorums: layout.quorums,
        front_ends: plan.front_ends().map(entry).collect(),
        shards: plan.file().shards,
        keyspaces: Vec::new(),
        addresses: <_>::default(),
    }
}

/// Puts `found` in place of one layout. A keyspace that inherits all of its placement goes on doing so.
fn replace(plan: &Plan, index: usize, found: &PlanFile) -> Result<Plan> {
    let pin = |space: &mut KeyspaceEntry, to: &PlanFile| {
        space.faults = Some(to.faults);
        space.data_splits = Some(to.data_splits);
        space.sites = Some(to.sites.clone());
        space.quorums = Some(to.quorums);
        space.front_ends = Some(to.front_ends.clone());
    };
    let mut file = PlanFile { addresses: <_>::default(), ..plan.file().clone() };
    let old = isolate(plan, &plan.layouts()[index]);
    let stays = PlanFile { front_ends: old.front_ends.clone(), ..found.clone() } == old;
    match index.checked_sub(1) {
        Some(space) if stays => file.keyspaces[space].front_ends = Some(found.front_ends.clone()),
        Some(space) => pin(&mut file.keyspaces[space], found),
        None => {
            for (space, layout) in file.keyspaces.iter_mut().zip(&plan.layouts()[1..]) {
                let KeyspaceEntry { faults, sites, data_splits, quorums, front_ends, .. } = &space;
                let has_own = faults.is_some()
                    || sites.is_some()
                    || data_splits.is_some()
                    || quorums.is_some()
                    || front_ends.is_some();
                if has_own && !stays {
                    pin(space, &isolate(plan, layout));
                }
            }
            file = PlanFile { shards: file.shards, keyspaces: file.keyspaces, ..found.clone() };
        }
    }
    Plan::new(file)
}

fn with_best_delegates(plan: &Plan, index: usize, scorer: &PlanScorer) -> Result<Plan> {
    let old = isolate(plan, &plan.layouts()[index]);
    let mut new = old.clone();
    for (position, entry) in new.front_ends.iter_mut().enumerate() {
        let write_ms = |delegate: &Option<Region>| {
            let mut file = old.clone();
            file.front_ends[position].delegate = delegate.clone();
            Plan::new(file).map(|it| scorer.latency(&it, &it.layouts()[0], &entry.region, 0)[1])
        };
        let mut least = write_ms(&entry.delegate)? - DELEGATE_MARGIN_MS;
        let mut best = entry.delegate.clone();
        let others = old.sites.iter().filter(|site| **site != entry.region).cloned().map(Some);
        for delegate in [None].into_iter().chain(others) {
            let ms = write_ms(&delegate)?;
            if ms < least {
                least = ms;
                best = delegate;
            }
        }
        entry.delegate = best;
    }
    if new == old { Ok(plan.clone()) } else { replace(plan, index, &new) }
}

/// The planner's optima for reads and for writes, with the other held to its SLO or to today's.
fn placements(
    plan: &Plan,
    index: usize,
    table: &RttTable,
    scorer: &PlanScorer,
) -> Result<Vec<PlanFile>> {
    let layout = &plan.layouts()[index];
    let front_ends = Vec::from_iter(plan.front_ends().cloned());
    let own_sites = index.checked_sub(1).and_then(|it| plan.file().keyspaces[it].sites.as_ref());
    // The table only guesses at the links of a front-end that has no site.
    let is_known = |region: &Region| {
        front_ends
            .iter()
            .all(|it| it == region || scorer.measured.smoothed_ms(it, region, 0).is_some())
    };
    let only = table
        .regions()
        .iter()
        .filter(|it| is_known(it) && own_sites.is_none_or(|own| own.contains(it)));
    let only: Vec<String> = only.map(|region| region.as_str().replace('*', "")).collect();
    anyhow::ensure!(
        !only.is_empty(),
        "no site has a round trip to every front-end; are their sidecars running?"
    );
    let network = Topology::new(table, &front_ends, &SiteRules { only, ..SiteRules::default() })?;
    let model = Model {
        network: &network,
        protocol: ConsensusProtocol::Pando,
        faults: layout.faults,
        costs: None,
    };
    let limits = Scores::UNLIMITED
        .with(Axis::Storage, layout.sites.len() as f64 / layout.data_splits as f64)
        .with(Axis::Sites, layout.sites.len().max(2 * layout.faults + 5) as f64);
    let mut solver = Solver::new(model);
    let mut found = Vec::new();
    for (goal, held, class) in [(Axis::Read, Axis::Write, 1), (Axis::Write, Axis::Read, 0)] {
        let deadline = front_ends
            .iter()
            .map(|it| scorer.deadlines_ms(it)[class])
            .fold(f64::INFINITY, f64::min);
        let today = front_ends
            .iter()
            .map(|it| scorer.latency(plan, layout, it, 0)[class])
            .fold(0.0, f64::max);
        for limit in [deadline, today] {
            let outcome = solver.optimize(
                goal,
                limits.with(held, limit),
                &Budget::new(TIME_FOR_EACH_SEARCH, |_, _| ()),
            );
            found.extend(outcome.best.map(|best| model.plan_file(&best)));
        }
    }
    Ok(found)
}
