//! The solver against a search of every plan, which shares none of its code.

use super::*;
use crate::plan::Plan;
use crate::plan::latency::predict;
use crate::plan::quorums::Quorums;

const MAX_REGIONS: usize = 9;

struct Case {
    table: RttTable,
    one_way_ms: Vec<Vec<f64>>,
    front_ends: Vec<Region>,
    rules: SiteRules,
    /// Dollars per GB, by position in the table.
    prices: Vec<Vec<f64>>,
    protocol: ConsensusProtocol,
    faults: usize,
    goal: Axis,
    limits: Scores,
}

fn nth(times: impl Iterator<Item = f64>, nth: usize) -> f64 {
    let mut times: Vec<f64> = times.collect();
    times.sort_by(f64::total_cmp);
    times[nth - 1]
}

fn is_safe(protocol: ConsensusProtocol, f: usize, n: usize, [k, read, write]: [usize; 3]) -> bool {
    let classic = read + write >= n + k
        && 2 * write >= n + k
        && read > f
        && write >= f + k
        && read.max(write) + f <= n;
    match protocol {
        ConsensusProtocol::Pando => (1..=n).any(|phase1b| {
            Quorums { phase1a: read, phase1b, phase2: write }.violations(n, k, f).is_empty()
        }),
        ConsensusProtocol::RsPaxos => classic,
        ConsensusProtocol::EPaxos | ConsensusProtocol::MultiPaxos => classic && k == 1,
    }
}

impl Case {
    fn random(seed: u64, protocol: ConsensusProtocol, faults: usize) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let size = rng.random_range(6..=MAX_REGIONS);
        let table = random_table(rng, size, if seed.is_multiple_of(3) { 0.2 } else { 0.0 });
        let all = table.regions().to_vec();
        let mut limits = Scores::UNLIMITED.with(Axis::Sites, rng.random_range(5..=8).into());
        for (axis, stretch) in [(Axis::Read, 3.0), (Axis::Write, 5.0)] {
            let typical = table.one_way_ms(&all[0], &all[size - 1]).unwrap();
            if rng.random_bool(0.5) {
                limits = limits.with(axis, (typical * stretch).round());
            }
        }
        let mut rules = SiteRules::default();
        rules.require.extend(rng.random_bool(0.2).then(|| all[3].clone()));
        rules.exclude.extend(rng.random_bool(0.3).then(|| "r0".to_owned()));
        let mut price =
            |from, to| if from == to { 0.0 } else { rng.random_range(1..5) as f64 / 50.0 };
        let hop = |a, b| table.one_way_ms(a, b).unwrap_or(f64::INFINITY);
        Self {
            one_way_ms: all.iter().map(|a| all.iter().map(|b| hop(a, b)).collect()).collect(),
            prices: (0..size).map(|from| (0..size).map(|to| price(from, to)).collect()).collect(),
            front_ends: all[..rng.random_range(1..=4)].to_vec(),
            goal: [Axis::Read, Axis::Write, Axis::Storage, Axis::Cost][seed as usize % 4],
            limits: limits.with(Axis::Storage, *[2.0, 3.0, 5.0, 9.0].choose(rng).unwrap()),
            table,
            rules,
            protocol,
            faults,
        }
    }

    fn hop(&self, a: usize, b: usize) -> f64 {
        self.one_way_ms[a][b]
    }

    fn write_ms(
        &self,
        sites: &[usize],
        [_, read, write]: [usize; 3],
        from: usize,
        by: usize,
    ) -> f64 {
        let via = |a, b, size| nth(sites.iter().map(|s| self.hop(a, *s) + self.hop(*s, b)), size);
        match self.protocol {
            ConsensusProtocol::Pando => {
                self.hop(from, by).max(via(from, by, read)) + via(by, from, write)
            }
            ConsensusProtocol::RsPaxos => 2.0 * self.hop(from, by) + 2.0 * via(by, by, write),
            _ => 2.0 * self.hop(from, by) + via(by, by, write),
        }
    }

    fn score(&self, sites: &[usize], sizes: [usize; 3], leader: Option<usize>) -> Option<Scores> {
        let (k, n) = (sizes[0] as f64, sites.len() as f64);
        let gb = |rate: f64| rate * 2628.0 / 1000.0 / self.front_ends.len() as f64;
        let (mut read_ms, mut write_ms, mut dollars) = (0.0_f64, 0.0_f64, 50.0 * 0.08 * n / k);
        for from in 0..self.front_ends.len() {
            let mut replies: Vec<_> =
                sites.iter().map(|s| (2.0 * self.hop(from, *s), self.prices[*s][from])).collect();
            replies.sort_by(|a, b| a.partial_cmp(b).unwrap());
            let delegates = match self.protocol {
                ConsensusProtocol::EPaxos => vec![from],
                _ => leader.map_or([sites, &[from]].concat(), |leader| vec![leader]),
            };
            let writes = delegates.into_iter().map(|by| {
                let splits: f64 = sites.iter().map(|s| self.prices[by][*s] / k).sum();
                let price = ((self.prices[from][by] + splits) * 1e9).round() / 1e9;
                (price * f64::from(self.goal == Axis::Cost), self.write_ms(sites, sizes, from, by))
            });
            let writes = writes.filter(|(_, ms)| *ms <= self.limits[Axis::Write]);
            let (price, ms) = writes.min_by(|a, b| a.partial_cmp(b).unwrap())?;
            let read_price: f64 = replies[..sizes[1]].iter().map(|(_, price)| price / k).sum();
            dollars += price * gb(100.0) + read_price * gb(400.0);
            (read_ms, write_ms) = (read_ms.max(replies[sizes[1] - 1].0), write_ms.max(ms));
        }
        let scores = Scores::UNLIMITED.with(Axis::Read, read_ms).with(Axis::Write, write_ms);
        Some(scores.with(Axis::Storage, n / k).with(Axis::Sites, n).with(Axis::Cost, dollars))
    }

    fn rank(&self, scores: Scores) -> Vec<i64> {
        self.goal.with_tie_breaks().iter().map(|axis| (scores[*axis] * 1e4 + 0.37) as i64).collect()
    }

    fn brute_force(&self, safe: &[Vec<[usize; 3]>]) -> Option<Vec<i64>> {
        let size = self.table.regions().len();
        let mut all = Vec::new();
        for mask in 1..1_u32 << size {
            let sites: Vec<usize> = (0..size).filter(|site| mask >> site & 1 == 1).collect();
            if (!self.rules.exclude.is_empty() && sites.contains(&0))
                || (!self.rules.require.is_empty() && !sites.contains(&3))
                || sites.iter().any(|a| sites.iter().any(|b| self.hop(*a, *b).is_infinite()))
            {
                continue;
            }
            let leaders = match self.protocol {
                ConsensusProtocol::MultiPaxos => sites.iter().copied().map(Some).collect(),
                _ => vec![None],
            };
            for sizes in &safe[sites.len()] {
                all.extend(leaders.iter().filter_map(|leader| self.score(&sites, *sizes, *leader)));
            }
        }
        all.into_iter().filter(|it| it.within(&self.limits)).map(|it| self.rank(it)).min()
    }

    /// Also checks that the plan is valid, performs as claimed and respects the lower bound.
    fn solve(&self) -> Option<Vec<i64>> {
        let network = Topology::new(&self.table, &self.front_ends, &self.rules).unwrap();
        let rows = self.prices.iter().enumerate().flat_map(|(from, row)| {
            row.iter().enumerate().map(move |(to, price)| format!("r{from},r{to},{price}\n"))
        });
        let prices = Prices::new(0.08).parse_transfer(&rows.collect::<String>()).unwrap();
        let costs = Costs::new(&network, WORKLOAD, &prices);
        let costs = (self.goal == Axis::Cost).then_some(&costs);
        let model = Model { protocol: self.protocol, costs, ..pando(&network, self.faults) };
        let placement = best(model, self.goal, self.limits)?;
        assert!(LowerBound::new(&network, self.faults).allows(&placement.scores));
        if self.protocol == ConsensusProtocol::Pando {
            let plan = Plan::new(model.plan_file(&placement)).unwrap();
            for (at, region) in self.front_ends.iter().enumerate() {
                let predicted =
                    predict(&plan, plan.layout(b""), region, |a, b| self.table.one_way_ms(a, b));
                assert_eq!(predicted, Some(model.latency(&placement, at)));
            }
        }
        Some(self.rank(placement.scores))
    }
}

fn agree(protocol: ConsensusProtocol, faults: usize, cases: u64) {
    let safe_sizes = |n: usize| {
        let all = (0..n.pow(3)).map(|i| [i % n + 1, i / n % n + 1, i / n / n + 1]);
        all.filter(|sizes| is_safe(protocol, faults, n, *sizes)).collect()
    };
    let safe: Vec<_> = (0..=MAX_REGIONS).map(safe_sizes).collect();
    let mut solved = 0;
    for seed in 0..cases {
        let case = Case::random(seed + 1000 * faults as u64, protocol, faults);
        let expected = case.brute_force(&safe);
        assert_eq!(case.solve(), expected, "{protocol:?}, {faults} faults, case {seed}");
        solved += u64::from(expected.is_some());
    }
    assert!(solved > cases / 8, "only {solved} of {cases} cases have a plan");
}

#[test]
fn pando_agrees_with_one_fault() {
    agree(ConsensusProtocol::Pando, 1, 200);
}

#[test]
fn pando_agrees_with_two_faults() {
    agree(ConsensusProtocol::Pando, 2, 200);
}

#[test]
fn pando_agrees_with_no_fault() {
    agree(ConsensusProtocol::Pando, 0, 40);
}

#[test]
fn the_baselines_agree() {
    for protocol in ConsensusProtocol::BASELINES {
        agree(protocol, 1, 60);
        agree(protocol, 2, 60);
    }
}
