//! Random sets of front-ends, of the four kinds that the paper studies.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use rand::prelude::*;

use super::continent::Continent::{self, Asia, Europe, NorthAmerica};
use crate::plan::region::Region;
use crate::rtt::RttTable;

const FRONT_ENDS: RangeInclusive<usize> = 2..=5;
const DRAWS_PER_SET: usize = 100;

pub struct AccessKind {
    pub name: &'static str,
    /// A set has a front-end in each and none elsewhere. Empty means any two continents or more.
    continents: &'static [Continent],
    min_round_trip_ms: f64,
}

impl AccessKind {
    pub const ALL: [Self; 4] = [
        Self { name: "NA", continents: &[NorthAmerica], min_round_trip_ms: 0.0 },
        Self { name: "NA-EU", continents: &[NorthAmerica, Europe], min_round_trip_ms: 0.0 },
        Self { name: "NA-AS", continents: &[NorthAmerica, Asia], min_round_trip_ms: 20.0 },
        Self { name: "global", continents: &[], min_round_trip_ms: 20.0 },
    ];

    /// Up to `count` different sets of `regions`, the same on every run.
    pub fn sample(&self, table: &RttTable, regions: &[Region], count: usize) -> Vec<Vec<Region>> {
        let belongs = |region: &&Region| {
            let place = Continent::of(region);
            place.is_some_and(|it| self.continents.is_empty() || self.continents.contains(&it))
        };
        let mut pool: Vec<Region> = regions.iter().filter(belongs).cloned().collect();
        pool.sort();
        let mut rng = StdRng::seed_from_u64(2020);
        let draws = (0..count * DRAWS_PER_SET).map(|_| {
            let size = rng.random_range(FRONT_ENDS);
            let mut set: Vec<Region> = pool.sample(&mut rng, size).cloned().collect();
            set.sort();
            set
        });
        let mut seen = BTreeSet::new();
        draws.filter(|set| self.fits(table, set) && seen.insert(set.clone())).take(count).collect()
    }

    fn fits(&self, table: &RttTable, set: &[Region]) -> bool {
        let places: Vec<Continent> = set.iter().filter_map(Continent::of).collect();
        let spans = match self.continents {
            [] => places.iter().any(|place| *place != places[0]),
            wanted => wanted.iter().all(|place| places.contains(place)),
        };
        let apart =
            |a, b| table.one_way_ms(a, b).is_some_and(|ms| 2.0 * ms >= self.min_round_trip_ms);
        FRONT_ENDS.contains(&set.len())
            && spans
            && set.iter().enumerate().all(|(at, a)| set[..at].iter().all(|b| apart(a, b)))
    }
}
