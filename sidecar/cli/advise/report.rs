//! The advice, as JSON and as text.

use std::collections::BTreeMap;

use pando::plan::Plan;
use pando::plan::file::PlanFile;
use pando::plan::region::Region;
use pando::protocol::ids::Key;
use pando::usage::LISTED_KEYS;
use serde::Serialize;

use super::args::Args;
use super::measured::Measured;
use super::scoring::{Expectation, PlanScorer, Score};
use crate::cli::estimate::Estimate;
use crate::cli::terminal::table;
use crate::cli::{describe, in_ms};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Apply,
    SmallGain,
    RecentGain,
}

#[derive(Serialize)]
pub struct Advice {
    verdict: Verdict,
    /// If not, the advice rests on round trips alone.
    saw_requests: bool,
    current: PlanTotals,
    best: PlanTotals,
    gain_ms: f64,
    gain_dollars_per_month: f64,
    requests: Vec<Requests>,
    moving: Estimate,
    hottest_keys: Vec<BusyKey>,
    most_contended_keys: Vec<BusyKey>,
    pub plan: PlanFile,
}

#[derive(Serialize)]
struct PlanTotals {
    #[serde(flatten)]
    score: Score,
    dollars_per_month: f64,
}

#[derive(Serialize)]
struct Requests {
    keyspace: String,
    region: Region,
    class: &'static str,
    per_second: f64,
    deadline_ms: f64,
    measured_attainment: Option<f64>,
    current: Expectation,
    best: Expectation,
}

#[derive(Serialize)]
struct BusyKey {
    database: u16,
    /// With all but printable ASCII escaped.
    key: String,
    per_second: f64,
}

fn busiest(rates: &BTreeMap<Key, f64>) -> Vec<BusyKey> {
    let mut rates = Vec::from_iter(rates);
    rates.sort_by(|a, b| b.1.total_cmp(a.1));
    let busy = rates.into_iter().take(LISTED_KEYS).map(|(key, rate)| BusyKey {
        database: key.database(),
        key: key.name().escape_ascii().to_string(),
        per_second: *rate,
    });
    busy.collect()
}

fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
}

impl Advice {
    /// `plans` are the current one and the best.
    pub fn new(
        verdict: Verdict,
        scorer: &PlanScorer,
        plans: [&Plan; 2],
        moving: Estimate,
        measured: &Measured,
    ) -> Self {
        let mut requests = Vec::new();
        for (index, layout) in plans[0].layouts().iter().enumerate() {
            for region in plans[0].front_ends() {
                let [current, best] =
                    plans.map(|plan| scorer.expect(plan, &plan.layouts()[index], region));
                for (class, (current, best)) in current.into_iter().zip(best).enumerate() {
                    let rate = scorer.rates(region, layout)[class];
                    requests.push(Requests {
                        keyspace: layout.prefix.clone(),
                        region: region.clone(),
                        class: ["read", "write"][class],
                        per_second: rate.total,
                        deadline_ms: scorer.deadlines_ms(region)[class],
                        measured_attainment: (rate.total > 0.0).then(|| rate.good / rate.total),
                        current,
                        best,
                    });
                }
            }
        }
        let [current, best] = plans.map(|plan| PlanTotals {
            score: scorer.score(plan, plan.layouts(), 0),
            dollars_per_month: scorer.dollars_per_month(plan),
        });
        Self {
            verdict,
            saw_requests: requests.iter().any(|it| it.per_second > 0.0),
            gain_ms: current.score.mean_ms - best.score.mean_ms,
            gain_dollars_per_month: current.dollars_per_month - best.dollars_per_month,
            current,
            best,
            requests,
            moving,
            hottest_keys: busiest(&measured.hottest),
            most_contended_keys: busiest(&measured.most_contended),
            plan: plans[1].file().clone(),
        }
    }

    pub fn text(&self, best: &Plan, args: &Args) -> String {
        let rows = self.requests.iter().map(|it| {
            let keyspace =
                if it.keyspace.is_empty() { "-".into() } else { format!("{:?}", it.keyspace) };
            let labels = [keyspace, it.region.to_string(), it.class.into()];
            let measured = [
                format!("{:.1}", it.per_second),
                in_ms(Some(it.deadline_ms)),
                percent(it.measured_attainment),
            ];
            let expected =
                [&it.current, &it.best].map(|it| [in_ms(it.ms), percent(Some(it.attainment))]);
            [&labels[..], &measured, expected.as_flattened()].concat()
        });
        let heading = [
            "KEYSPACE",
            "REGION",
            "CLASS",
            "A SECOND",
            "DEADLINE",
            "MET",
            "THIS PLAN",
            "EXPECTS",
            "BEST PLAN",
            "EXPECTS",
        ];
        let keys = [
            ("HOTTEST KEYS", &self.hottest_keys),
            ("MOST CONTENDED KEYS", &self.most_contended_keys),
        ];
        let keys = keys.into_iter().filter(|(_, keys)| !keys.is_empty()).map(|(title, keys)| {
            let rows = keys.iter().map(|it| {
                vec![it.key.clone(), it.database.to_string(), format!("{:.1}", it.per_second)]
            });
            table(1, &[title, "DATABASE", "A SECOND"], rows)
        });
        let comparison = format!(
            "The best plan: {}The mean latency would go from {:.1} to {:.1} ms, and the monthly cost from ${:.2} to ${:.2}.\n{}\n",
            describe(best),
            self.current.score.mean_ms,
            self.best.score.mean_ms,
            self.current.dollars_per_month,
            self.best.dollars_per_month,
            self.moving.summary(),
        );
        let verdict = match (self.verdict, &args.out) {
            (Verdict::SmallGain, _) => "Keep the plan: no other gains enough.".into(),
            (Verdict::RecentGain, _) => format!(
                "Keep the plan for now: the gain has not been seen to hold for {} s.",
                args.lasted
            ),
            (Verdict::Apply, Some(out)) => format!(
                "Change the plan: pando apply --config {} --plan {}",
                args.config.display(),
                out.display()
            ),
            (Verdict::Apply, None) => {
                "Change the plan: run this again with --out FILE, and pass that to `pando apply`."
                    .into()
            }
        };
        let caveat = (!self.saw_requests).then(|| {
            format!(
                "No requests reached the sites in these {} s, so this advice weighs all regions, \
                 reads and writes alike. Run it again under the usual load.",
                args.seconds
            )
        });
        let conclusion = [comparison].into_iter().chain(caveat).chain([verdict]);
        let parts = [table(3, &heading, rows)].into_iter().chain(keys).chain(conclusion);
        parts.collect::<Vec<_>>().join("\n")
    }
}
