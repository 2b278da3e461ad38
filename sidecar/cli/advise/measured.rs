//! What the nodes of a running deployment report of their links and requests.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use pando::plan::Plan;
use pando::plan::region::Region;
use pando::protocol::ids::Key;
use pando::rtt::RttTable;
use pando::rtt::pairs::PairTable;
use pando::transport::network::Network;
use pando::usage::{RoundTripSeries, Slo, Usage};

use crate::cli::probe::probe_sites;
use crate::cli::terminal::warn;

/// A link is judged by the median of this many seconds.
const SMOOTHING_SECONDS: usize = 5;

#[derive(Default)]
pub struct Measured {
    pub seconds: usize,
    /// From the sidecars of each region.
    pub slos: BTreeMap<Region, Slo>,
    /// By region and prefix: reads, then writes.
    pub rates: BTreeMap<(Region, String), [Rate; 2]>,
    /// Commands a second.
    pub hottest: BTreeMap<Key, f64>,
    pub most_contended: BTreeMap<Key, f64>,
    /// By pair of regions, the lower first.
    series: BTreeMap<[Region; 2], Vec<RoundTripSeries>>,
    /// Stands in for the pairs that no node measures.
    given: Option<RttTable>,
}

/// Commands a second.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    pub total: f64,
    pub good: f64,
}

fn pair(a: &Region, b: &Region) -> [Region; 2] {
    [a.min(b).clone(), a.max(b).clone()]
}

impl Measured {
    pub async fn gather(network: &Network, seconds: u32, given: Option<RttTable>) -> Result<Self> {
        let measured = RefCell::new(Self { seconds: seconds as usize, given, ..Self::default() });
        let heard = RefCell::new(BTreeSet::new());
        let hear = |usage: Usage| {
            if heard.borrow_mut().insert(usage.number) {
                measured.borrow_mut().add(usage);
            }
        };
        let (_, probes) = probe_sites(network).await;
        let asks = probes.into_iter().map(async |probe| {
            let member = probe.member();
            let ask = async { probe.answer?.0.measure(seconds, hear).await };
            ask.await.unwrap_or_else(|error| {
                warn(format_args!("no measurements from {member}: {error:#}"))
            });
        });
        join_all(asks).await;
        let measured = measured.into_inner();
        ensure!(
            !measured.slos.is_empty(),
            "no sidecar has reported; advice needs at least one that is running"
        );
        Ok(measured)
    }

    fn add(&mut self, Usage { region, round_trips, traffic, .. }: Usage) {
        for (site, series) in round_trips.into_iter().filter(|(site, _)| *site != region) {
            self.series.entry(pair(&region, &site)).or_default().push(series);
        }
        let Some(traffic) = traffic else { return };
        let per_second = |count: u64| count as f64 / traffic.span.as_secs_f64().max(1.0);
        for (prefix, counts) in &traffic.commands {
            let rates = self.rates.entry((region.clone(), prefix.clone())).or_default();
            for (rate, count) in rates.iter_mut().zip(counts) {
                rate.total += per_second(count.total);
                rate.good += per_second(count.good);
            }
        }
        for (all, own) in [
            (&mut self.hottest, &traffic.hottest),
            (&mut self.most_contended, &traffic.most_contended),
        ] {
            for (key, count) in own {
                *all.entry(key.clone()).or_default() += per_second(*count);
            }
        }
        self.slos.insert(region, traffic.slo);
    }

    /// How many seconds back every link that is up now has been measured.
    pub fn depth(&self) -> usize {
        let up = self.series.values().filter(|all| all.iter().any(|it| it.first() > Some(&0)));
        up.filter_map(|all| all.iter().map(Vec::len).max()).min().unwrap_or(0)
    }

    /// The median over those ages, in seconds. `None` if the link was down or is not known.
    pub fn one_way_ms(&self, a: &Region, b: &Region, ages: std::ops::Range<usize>) -> Option<f64> {
        let Some(all) = self.series.get(&pair(a, b)) else {
            return self.given.as_ref()?.one_way_ms(a, b);
        };
        let samples = all.iter().flat_map(|series| series.iter().take(ages.end).skip(ages.start));
        let mut micros: Vec<u32> = samples.copied().filter(|it| *it > 0).collect();
        micros.sort();
        micros.get(micros.len() / 2).map(|it| f64::from(*it) / 2000.0)
    }

    pub fn smoothed_ms(&self, a: &Region, b: &Region, age: usize) -> Option<f64> {
        self.one_way_ms(a, b, age..age + SMOOTHING_SECONDS)
    }

    /// Today's round trips. Two front-ends without sites never talk, so theirs is that through a site.
    pub fn table(&self, plan: &Plan) -> RttTable {
        let given = self.given.iter().flat_map(|table| table.regions().to_vec());
        let regions = BTreeSet::from_iter(plan.regions().into_iter().chain(given));
        let is_bare =
            |region| plan.front_ends().any(|it| it == region) && plan.site_id(region).is_none();
        let pairs = regions.iter().flat_map(|a| regions.range(..a).map(move |b| (a, b)));
        RttTable::new(PairTable::of(pairs.filter_map(|(a, b)| {
            let relayed = || {
                let through =
                    |site| Some(self.smoothed_ms(a, site, 0)? + self.smoothed_ms(site, b, 0)?);
                let shortest = plan.sites().iter().filter_map(through).min_by(f64::total_cmp)?;
                warn(format_args!(
                    "no node measures {b} to {a}; the way through a site stands in for it"
                ));
                Some(shortest)
            };
            let ms = self
                .smoothed_ms(a, b, 0)
                .or_else(|| (is_bare(a) && is_bare(b)).then(relayed)?)?;
            Some((a, b, 2.0 * ms))
        })))
    }
}
