//! Where a region is, judged by the names that the large clouds use.

use super::network::fold;
use crate::plan::region::Region;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continent {
    NorthAmerica,
    SouthAmerica,
    Europe,
    Asia,
    Oceania,
    AfricaOrMiddleEast,
}

/// Parts of names, and then their beginnings. The first continent that matches wins.
const CLUES: [(Continent, &str, &str); 6] = [
    (Continent::Oceania, "australia newzealand apsoutheast2 apsoutheast4 apsoutheast6 sydney", ""),
    (Continent::SouthAmerica, "southamerica brazil chile saopaulo", "saeast"),
    (
        Continent::AfricaOrMiddleEast,
        "africa uae qatar israel",
        "afsouth mesouth mecentral mewest ilcentral",
    ),
    (
        Continent::Asia,
        "asia japan korea india indonesia malaysia china taiwan tokyo singapore",
        "apeast apnortheast apsouth cnnorth",
    ),
    (
        Continent::Europe,
        "europe france germany norway sweden switzerland poland italy spain austria belgium \
         denmark london frankfurt",
        "eucentral eunorth eusouth euwest uksouth ukwest",
    ),
    (
        Continent::NorthAmerica,
        "northamerica canada mexico eastus westus centralus",
        "useast uswest uscentral ussouth usgov cacentral cawest mxcentral",
    ),
];

/// The name less any cloud before a colon, as in `aws:us-east-1`.
pub(super) fn without_cloud(region: &Region) -> &str {
    region.as_str().split_once(':').map_or(region.as_str(), |(_, name)| name)
}

impl Continent {
    pub fn of(region: &Region) -> Option<Self> {
        let name = fold(without_cloud(region));
        let name =
            ["aws", "gcp"].iter().find_map(|cloud| name.strip_prefix(cloud)).unwrap_or(&name);
        let fits = |(_, parts, beginnings): &&(Self, &str, &str)| {
            parts.split_whitespace().any(|part| name.contains(part))
                || beginnings.split_whitespace().any(|beginning| name.starts_with(beginning))
        };
        CLUES.iter().find(fits).map(|(continent, ..)| *continent)
    }
}
